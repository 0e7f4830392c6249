//! The part of a model on which its response depends nonlinearly: poles and delay.

use std::f64::consts::TAU;

use num_complex::Complex64;

/// No lag is shorter than this share of a step: the samples could not tell it from delay.
const SHORTEST_LAG: f64 = 0.1;
/// An unstable mode may grow by e to this power over a stretch before precision is lost.
pub const GROWTH: f64 = 8.0;

/// How many poles and zeros a model has. There are always fewer zeros than poles.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Order {
    pub poles: usize,
    pub zeros: usize,
    /// The slowest pole is held, at or near the origin.
    pub held: bool,
}

impl Order {
    pub const fn new(poles: usize, zeros: usize) -> Self {
        Self {
            poles,
            zeros,
            held: false,
        }
    }
}

/// e^(−delay·s) / (den[0] + s + den[2]·s² + den[3]·s³), with time counted in steps of the grid.
///
/// With the coefficient of s fixed, an integrator and a needless lag are both ordinary points
/// (a coefficient of zero), and real poles turn into complex ones smoothly.
#[derive(Clone, Copy, Debug, PartialEq)]
pub struct Shape {
    pub order: Order,
    pub den: [f64; 4],
    pub delay: f64,
}

impl Shape {
    /// A single lag.
    pub fn lag(lag: f64, delay: f64) -> Self {
        Self {
            order: Order::new(1, 0),
            den: [1.0 / lag, 1.0, 0.0, 0.0],
            delay,
        }
    }

    /// A pair of poles.
    pub fn pair(frequency: f64, damping: f64, delay: f64) -> Self {
        let den = [
            frequency / (2.0 * damping),
            1.0,
            0.5 / (damping * frequency),
            0.0,
        ];
        Self {
            order: Order::new(2, 0),
            den,
            delay,
        }
    }

    /// This shape with one more pole, at −1/`lag`.
    pub fn with_lag(self, lag: f64) -> Self {
        let a = [self.den[0].max(0.0), 1.0, self.den[2]];
        let den = [a[0], a[1] + lag * a[0], a[2] + lag * a[1], lag * a[2]];
        let order = Order::new(self.order.poles + 1, self.order.zeros);
        Self {
            order,
            den: den.map(|c| c / den[1]),
            ..self
        }
    }

    pub fn with_zeros(self, zeros: usize) -> Self {
        Self {
            order: Order {
                zeros,
                ..self.order
            },
            ..self
        }
    }

    /// This shape with the constant term of its denominator fixed. Zero makes an integrator.
    pub fn held_at(mut self, constant: f64) -> Self {
        (self.den[0], self.order.held) = (constant, true);
        self
    }

    /// This shape with all its poles free to move.
    pub fn released(self) -> Self {
        Self {
            order: Order {
                held: false,
                ..self.order
            },
            ..self
        }
    }

    pub fn with_delay(self, delay: f64) -> Self {
        Self { delay, ..self }
    }

    /// The same shape when each step becomes `factor` steps.
    pub fn stretched(self, factor: f64) -> Self {
        let [a0, a1, a2, a3] = self.den;
        let den = [a0 / factor, a1, a2 * factor, a3 * factor * factor];
        Self {
            den,
            delay: self.delay * factor,
            ..self
        }
    }

    /// The powers of s whose coefficients are fitted.
    pub fn free_powers(&self) -> impl Iterator<Item = usize> + use<> {
        let Order { poles, held, .. } = self.order;
        (usize::from(held)..=poles).filter(|&power| power != 1)
    }

    /// The free coefficients, then the delay.
    pub fn parameters(&self) -> Vec<f64> {
        self.free_powers()
            .map(|power| self.den[power])
            .chain([self.delay])
            .collect()
    }

    /// The inverse of `parameters`. Further values are ignored.
    pub fn with_parameters(mut self, parameters: &[f64]) -> Self {
        let mut values = parameters.iter().copied();
        for (power, value) in self.free_powers().zip(&mut values) {
            self.den[power] = value;
        }
        self.with_delay(values.next().unwrap_or(self.delay))
    }

    /// The range of each parameter for a stretch of this many steps.
    pub fn bounds(&self, length: f64) -> Vec<(f64, f64)> {
        let range = |power| match power {
            0 => (-GROWTH / length, 1.0 / SHORTEST_LAG),
            2 => (SHORTEST_LAG, 10.0 * length),
            _ => (SHORTEST_LAG * SHORTEST_LAG, length * length),
        };
        self.free_powers()
            .map(range)
            .chain([(0.0, 0.6 * length)])
            .collect()
    }

    /// The squared frequency and the decay rate of the pair of poles that may oscillate.
    fn pair_of_poles(&self) -> Option<(f64, f64)> {
        let [a0, _, a2, a3] = self.den;
        let (square, rate) = match self.order.poles {
            1 => return None,
            2 => (a0 / a2, 0.5 / a2),
            _ => {
                let root = real_root(a2 / a3, 1.0 / a3, a0 / a3);
                let sum = a2 / a3 + root;
                (1.0 / a3 + root * sum, 0.5 * sum)
            }
        };
        (square > 0.0).then_some((square, rate))
    }

    /// The damping ratio, which is 1 or more without an oscillation.
    pub fn damping(&self) -> f64 {
        self.pair_of_poles()
            .map_or(1.0, |(square, rate)| rate / square.sqrt())
    }

    /// The undamped period of the pair of poles, or zero without one.
    pub fn ringing_period(&self) -> f64 {
        self.pair_of_poles()
            .map_or(0.0, |(square, _)| TAU / square.sqrt())
    }

    /// Whether any oscillation is damped, and slow enough not to be an alias.
    pub fn is_admissible(&self) -> bool {
        let tame =
            |(square, rate): (f64, f64)| rate > 0.005 * square.sqrt() && square - rate * rate < 6.0;
        self.den.iter().all(|c| c.is_finite())
            && self.delay.is_finite()
            && self.pair_of_poles().is_none_or(tame)
    }
}

/// A real root of s³ + a·s² + b·s + c: the largest, if there are three.
fn real_root(a: f64, b: f64, c: f64) -> f64 {
    let (q, r) = (
        (a * a - 3.0 * b) / 9.0,
        (a * (2.0 * a * a - 9.0 * b) + 27.0 * c) / 54.0,
    );
    if r * r < q * q * q {
        return -2.0 * q.sqrt() * (((r / (q * q.sqrt())).acos() + TAU) / 3.0).cos() - a / 3.0;
    }
    let first = -r.signum() * (r.abs() + (r * r - q * q * q).sqrt()).cbrt();
    first + if first == 0.0 { 0.0 } else { q / first } - a / 3.0
}

/// A polynomial, lowest power first, at s = j·`frequency`.
pub fn on_axis(coefficients: &[f64], frequency: f64) -> Complex64 {
    let horner =
        |sum: Complex64, c: &f64| Complex64::new(c - sum.im * frequency, sum.re * frequency);
    coefficients.iter().rev().fold(Complex64::ZERO, horner)
}
