//! The exact response of s^i/den(s) to a held and delayed input, and its sensitivity to den.

use std::array::from_fn;

use nalgebra::{SMatrix, SVector};

use crate::fit::solve::gram::add_scaled;
use crate::fit::solve::shape::Shape;

/// Added to inputs so that decaying states never reach the slow subnormal numbers.
const TRICKLE: f64 = 1e-40;

/// One signal for each power of s.
pub type States = [Vec<f64>; 3];

/// The states s^i/den(s), for i below the number of poles, under the input and on their own.
#[derive(Default)]
pub struct Responses {
    pub forced: States,
    /// The response to an impulse. Its states span every initial condition.
    pub free: States,
}

/// Simulates an `input` that is zero before its first sample, and an impulse at step `release`.
pub fn simulate(shape: &Shape, input: &[f64], release: usize, responses: &mut Responses) {
    match shape.order.poles {
        1 => run::<1>(shape, input, release, responses),
        2 => run::<2>(shape, input, release, responses),
        _ => run::<3>(shape, input, release, responses),
    }
}

/// Writes s^i/den(s), applied to the sum of the forced and the free states under their `weights`,
/// into `states[i]`.
pub fn refilter(
    shape: &Shape,
    input: &[f64],
    responses: &Responses,
    weights: [&[f64]; 2],
    states: &mut States,
) {
    match shape.order.poles {
        1 => rerun::<1>(shape, input, responses, weights, states),
        2 => rerun::<2>(shape, input, responses, weights, states),
        _ => rerun::<3>(shape, input, responses, weights, states),
    }
}

/// The passage of some time for x' = F x + g u in series with z' = F z + g (num · x).
#[derive(Clone, Copy)]
struct Passage<const N: usize> {
    carry: SMatrix<f64, N, N>,
    x_to_z: SMatrix<f64, N, N>,
    u_to_x: SVector<f64, N>,
    u_to_z: SVector<f64, N>,
}

impl<const N: usize> Passage<N> {
    /// The matrix exponential, by a Taylor series over a short time that is then doubled.
    /// Unless `LINKED`, z is left out.
    fn over<const LINKED: bool>(time: f64, den: &[f64; 4], num: &[f64]) -> Self {
        let root_bound = |i: usize| match (den[i] / den[N]).abs() {
            ratio if N - i == 1 => ratio,
            ratio if N - i == 2 => ratio.sqrt(),
            ratio => ratio.cbrt(),
        };
        let speed = (0..N).map(root_bound).fold(0.0, f64::max);
        let doublings = (8.0 * speed * time).log2().ceil().clamp(0.0, 60.0) as i32;
        let short = time / 2f64.powi(doublings);
        let companion = |i, j: usize| {
            if i + 1 == N {
                -den[j] / den[N]
            } else {
                f64::from(j == i + 1)
            }
        };
        let f = SMatrix::<f64, N, N>::from_fn(companion);
        let g = SVector::<f64, N>::from_fn(|i, _| f64::from(i + 1 == N) / den[N]);
        let link = g * SMatrix::<f64, 1, N>::from_fn(|_, j| *num.get(j).unwrap_or(&0.0));
        let identity = SMatrix::identity();
        let mut sum = Self {
            carry: identity,
            x_to_z: f * 0.0,
            u_to_x: g * 0.0,
            u_to_z: g * 0.0,
        };
        for term in (1..=10).rev() {
            let h = short / f64::from(term);
            if LINKED {
                sum.x_to_z = (link * sum.carry + f * sum.x_to_z) * h;
                sum.u_to_z = (link * sum.u_to_x + f * sum.u_to_z) * h;
            }
            sum.carry = identity + f * sum.carry * h;
            sum.u_to_x = (f * sum.u_to_x + g) * h;
        }
        (0..doublings).fold(sum, |half, _| half.then::<LINKED>(&half))
    }

    fn then<const LINKED: bool>(mut self, next: &Self) -> Self {
        if LINKED {
            self.x_to_z = next.x_to_z * self.carry + next.carry * self.x_to_z;
            self.u_to_z = next.x_to_z * self.u_to_x + next.carry * self.u_to_z + next.u_to_z;
        }
        self.carry = next.carry * self.carry;
        self.u_to_x = next.carry * self.u_to_x + next.u_to_x;
        self
    }

    /// A whole step under the older input, and its last part, in which the input has changed.
    fn step<const LINKED: bool>(shape: &Shape, num: &[f64]) -> (Self, Self) {
        let share = shape.delay.fract();
        let late = Self::over::<LINKED>(1.0 - share, &shape.den, num);
        (
            Self::over::<LINKED>(share, &shape.den, num).then::<LINKED>(&late),
            late,
        )
    }
}

fn sized<const N: usize>(states: &mut States, length: usize) -> [&mut [f64]; N] {
    let mut columns = states.iter_mut();
    from_fn(|_| {
        columns.next().map_or(&mut [][..], |column| {
            column.resize(length, 0.0);
            &mut column[..length]
        })
    })
}

/// The input that acts at the end of step `k`.
#[inline(always)]
fn acting(input: &[f64], k: usize, whole_steps: usize) -> f64 {
    input.get(k.wrapping_sub(whole_steps)).unwrap_or(&0.0) + TRICKLE
}

/// The forced and the free response run side by side, as the two lanes of one vector register.
fn run<const N: usize>(shape: &Shape, input: &[f64], release: usize, responses: &mut Responses) {
    let (whole, late) = Passage::<N>::step::<false>(shape, &[]);
    let (carry, new, old) = (
        whole.carry.data.0,
        late.u_to_x.data.0[0],
        (whole.u_to_x - late.u_to_x).data.0[0],
    );
    let (length, whole_steps) = (input.len(), shape.delay as usize);
    let (forced, free) = (
        sized::<N>(&mut responses.forced, length),
        sized::<N>(&mut responses.free, length),
    );
    let (mut x, mut before) = ([[0.0; 2]; N], TRICKLE);
    for steps in [0..release.min(length), release..length] {
        if steps.start == release {
            x[N - 1][1] = 1.0 / shape.den[N];
        }
        for k in steps {
            let now = acting(input, k, whole_steps);
            let mut next = [[0.0; 2]; N];
            for i in 0..N {
                (forced[i][k], free[i][k]) = x[i].into();
                next[i] = [old[i] * before + new[i] * now, TRICKLE];
                for j in 0..N {
                    next[i][0] += carry[j][i] * x[j][0];
                    next[i][1] += carry[j][i] * x[j][1];
                }
            }
            (x, before) = (next, now);
        }
    }
}

fn rerun<const N: usize>(
    shape: &Shape,
    input: &[f64],
    responses: &Responses,
    weights: [&[f64]; 2],
    states: &mut States,
) {
    let (length, whole_steps) = (input.len(), shape.delay as usize);
    let columns = sized::<N>(states, length);
    let (whole, late) = Passage::<N>::step::<true>(shape, weights[0]);
    let (carry, new, old) = (
        whole.carry.data.0,
        late.u_to_z.data.0[0],
        (whole.u_to_z - late.u_to_z).data.0[0],
    );
    let (by_forced, by_free) = (
        whole.x_to_z.data.0,
        Passage::<N>::over::<true>(1.0, &shape.den, weights[1])
            .x_to_z
            .data
            .0,
    );
    let forced: [&[f64]; N] = from_fn(|i| &responses.forced[i][..length]);
    let free: [&[f64]; N] = from_fn(|i| &responses.free[i][..length]);
    let (mut z, mut before) = ([0.0; N], TRICKLE);
    for k in 0..length {
        let now = acting(input, k, whole_steps);
        let mut next = [0.0; N];
        for i in 0..N {
            columns[i][k] = z[i];
            next[i] = old[i] * before + new[i] * now;
            for j in 0..N {
                next[i] += by_forced[j][i] * forced[j][k] + by_free[j][i] * free[j][k];
            }
            for j in 0..N {
                next[i] += carry[j][i] * z[j];
            }
        }
        (z, before) = (next, now);
    }
}

/// Writes the derivative of the forced response by the delay into `sum`.
pub fn by_delay(shape: &Shape, input: &[f64], forced: &States, num: &[f64], sum: &mut Vec<f64>) {
    let poles = shape.order.poles;
    // The highest derivative is no state, and follows from den/den = 1.
    let top = num.get(poles - 1).map_or(0.0, |c| c / shape.den[poles]);
    let reached = input.len().min(shape.delay as usize + 1);
    sum.clear();
    sum.resize(reached, 0.0);
    sum.extend(input[..input.len() - reached].iter().map(|u| -top * u));
    for (power, states) in forced[..poles].iter().enumerate() {
        let lower = num.get(power.wrapping_sub(1)).unwrap_or(&0.0);
        add_scaled(sum, top * shape.den[power] - lower, states);
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_triple_lag_follows_its_closed_form_step_response() {
        for lag in [0.2, 3.0, 4000.0] {
            let shape = Shape::lag(lag, 2.3).with_lag(lag).with_lag(lag);
            let mut responses = Responses::default();
            simulate(&shape, &[1.0; 9000], 1, &mut responses);
            for (k, value) in responses.forced[0].iter().enumerate() {
                let x = (k as f64 - 2.3).max(0.0) / lag;
                let exact = 1.0 - (-x).exp() * (1.0 + x + x * x / 2.0);
                assert!(
                    (value * shape.den[0] - exact).abs() < 1e-9,
                    "lag {lag}, step {k}"
                );
            }
        }
    }
}
