//! What a user sees of a loop: a step of the setpoint through the output's limits, a step of the
//! load, and the noise on the output.

use std::collections::VecDeque;

use crate::linear::{self, Held, Pid, Plant, Sampling, Transfer};

/// A finely sampled loop is run at a longer step, in which its ultimate frequency turns so far.
const STEP_ANGLE: f64 = 0.05;
/// In radians of the gain crossover: the time that shows any overshoot, and that for settling.
const TO_PEAK: f64 = 14.0;
const TO_SETTLE: f64 = 40.0;
/// A slow integral creeps for so many of its own times.
const CREEP: f64 = 8.0;
const MOST_STEPS: usize = 300_000;
/// Later samples of an impulse add nothing to the noise of a loop that is sampled so finely.
const NOISE_SAMPLES: usize = 2000;
/// Of the step, and of the load's peak.
const SETTLED: f64 = 0.02;
const RECOVERED: f64 = 0.1;
/// The share of the P term that a dead band takes away.
const DEADENED: f64 = 0.9;

#[derive(Clone, Copy, Debug, PartialEq)]
pub enum AntiWindup {
    /// The integral stays within its limits.
    Clamp,
    /// It also stops while the output is at a limit and the error would push it further.
    Conditional,
    None,
}

/// The user's step, and what the controller does with it. Outputs count from that before the step.
#[derive(Clone, Copy, Debug)]
pub struct Setting {
    pub step: f64,
    pub output_limits: (f64, f64),
    pub integral_limits: (f64, f64),
    pub anti_windup: AntiWindup,
    pub setpoint_weight: f64,
    /// Output for one unit of setpoint.
    pub feed_forward: f64,
    pub derivative_on_error: bool,
    pub setpoint_filter: f64,
    /// In units a second.
    pub setpoint_ramp: f64,
    /// Within this error, only a tenth of the P term acts, as by ESPHome's defaults.
    pub dead_band: f64,
}

impl Default for Setting {
    /// A small step of a textbook controller.
    fn default() -> Self {
        Self {
            step: 1.0,
            output_limits: (f64::NEG_INFINITY, f64::INFINITY),
            integral_limits: (f64::NEG_INFINITY, f64::INFINITY),
            anti_windup: AntiWindup::Clamp,
            setpoint_weight: 1.0,
            feed_forward: 0.0,
            derivative_on_error: false,
            setpoint_filter: 0.0,
            setpoint_ramp: f64::INFINITY,
            dead_band: 0.0,
        }
    }
}

/// The measurement from a step on, at even times.
#[derive(Clone, Debug, Default)]
pub struct Trace {
    pub period: f64,
    pub pv: Vec<f64>,
    pub saturates: bool,
}

impl Trace {
    /// The time after which the measurement stays within `band` of `level`, if it does.
    fn time_to_stay(&self, level: f64, band: f64) -> Option<f64> {
        let outside = self.pv.iter().rposition(|pv| (pv - level).abs() > band);
        let count = outside.map_or(0, |last| last + 1);
        (count < self.pv.len()).then_some(count as f64 * self.period)
    }
}

/// The figures of a stable loop. Times are `None` where it does not get there.
#[derive(Clone, Debug)]
pub struct Response {
    /// A share of the step.
    pub overshoot: f64,
    pub settling_time: Option<f64>,
    /// For one unit of output.
    pub load_peak: f64,
    pub load_recovery: Option<f64>,
    /// The output's standard deviation for one unit of white noise on the measurement.
    pub noise_gain: f64,
    pub setpoint: Trace,
    pub load: Trace,
}

/// One plant in one setting, ready for many controllers.
pub struct Predictor {
    setting: Setting,
    transfer: Transfer,
    /// The sampling of the real controller; a continuous one has a period of 0.
    sampling: Sampling,
    coarse: Stepper,
    exact: Option<Stepper>,
}

impl Predictor {
    pub fn new(plant: &Plant, sampling: Option<Sampling>, setting: Setting) -> Option<Self> {
        let transfer = plant.transfer(sampling)?;
        let real = sampling.unwrap_or(Sampling {
            period: 0.0,
            integration: 0.5,
        });
        let fastest = linear::ultimate(&transfer, plant.sign())
            .map(|(_, frequency)| frequency)
            .filter(|frequency| frequency.is_normal())
            .or_else(|| Some(10.0 * transfer.corners()?.1))?;
        let period = real.period.max(STEP_ANGLE / fastest);
        // A hold delays by half a step, which the plant's own delay makes room for.
        let earlier = plant.delayed((real.period - period) / 2.0);
        Some(Self {
            setting,
            transfer,
            sampling: real,
            coarse: Stepper::new(&earlier, period)?,
            exact: sampling.and_then(|each| Stepper::new(plant, each.period)),
        })
    }

    /// `None` for a loop that is unstable.
    pub fn response(&self, pid: &Pid) -> Option<Response> {
        let span = TO_SETTLE * self.time_scale(pid)?;
        let setpoint = self.trace(pid, &self.setting, 0.0, span);
        let at_rest = Setting {
            step: 0.0,
            ..Setting::default()
        };
        let load = self.trace(pid, &at_rest, 1.0, span);
        let step = self.setting.step;
        let level = match pid.ti {
            Some(_) => step,
            None => *setpoint.pv.last()?,
        };
        let beyond = setpoint.pv.iter().map(|pv| (pv - level) / step);
        let load_peak = load.pv.iter().fold(0.0, |most: f64, pv| most.max(pv.abs()));
        Some(Response {
            overshoot: beyond.fold(0.0, f64::max),
            settling_time: setpoint.time_to_stay(level, SETTLED * step.abs()),
            load_peak,
            load_recovery: load.time_to_stay(0.0, RECOVERED * load_peak),
            noise_gain: self.noise_gain(pid),
            setpoint,
            load,
        })
    }

    /// As in `Response`, but quicker, and only until it is above `enough`. Infinite if unstable.
    pub fn overshoot(&self, pid: &Pid, enough: f64) -> f64 {
        let Some(scale) = self.time_scale(pid) else {
            return f64::INFINITY;
        };
        if pid.ti.is_none() {
            return self
                .response(pid)
                .map_or(f64::INFINITY, |all| all.overshoot);
        }
        let (per_step, mut most) = (self.setting.step.recip(), 0.0f64);
        self.run(pid, &self.setting, 0.0, TO_PEAK * scale, |pv| {
            most = most.max(pv * per_step - 1.0);
            most <= enough
        });
        most
    }

    /// As in `Response`. A continuous controller has none.
    pub fn noise_gain(&self, pid: &Pid) -> f64 {
        let Some(stepper) = &self.exact else {
            return f64::NAN;
        };
        let mut plant = stepper.at_rest();
        let mut controller = Controller::new(*pid, self.sampling, Setting::default());
        let (mut pv, mut energy) = (1.0, 0.0);
        for _ in 0..NOISE_SAMPLES {
            let output = controller.step(0.0, pv).0;
            energy += output * output;
            pv = plant.step(output);
        }
        energy.sqrt()
    }

    /// The noise gain of the P and D terms without feedback, which is about the least.
    pub fn direct_noise_gain(&self, pid: &Pid) -> f64 {
        let period = self.sampling.period;
        let (kick, kept) = (pid.td / (pid.tf + period), pid.tf / (pid.tf + period));
        let tail = kick * kick * (1.0 - kept) / (1.0 + kept);
        pid.kc.abs() * ((1.0 + kick).powi(2) + tail).sqrt()
    }

    /// One radian of the gain crossover, in seconds.
    fn time_scale(&self, pid: &Pid) -> Option<f64> {
        let found = linear::margins(&self.transfer, pid).filter(|found| found.stable)?;
        let slowest = || Some(self.transfer.corners()?.0);
        Some(found.gain_crossover.or_else(slowest)?.recip())
    }

    /// For `span`, and on while a slow integral still has far to go.
    fn trace(&self, pid: &Pid, setting: &Setting, load: f64, span: f64) -> Trace {
        let (mut pv, mut peak, mut calm_for) = (Vec::new(), 0.0f64, 0.0);
        let longest = span + CREEP * pid.ti.unwrap_or(0.0);
        let band = if load == 0.0 { SETTLED } else { RECOVERED };
        let saturates = self.run(pid, setting, load, longest, |value| {
            pv.push(value);
            let error = (value - setting.step).abs();
            peak = peak.max(error);
            calm_for = f64::from(error < band * peak) * (calm_for + self.coarse.period);
            calm_for < span
        });
        Trace {
            period: self.coarse.period,
            pv,
            saturates,
        }
    }

    /// Shows each measurement to `watch` until that is false, or for `span` after the output last
    /// was at a limit and the setpoint last moved. Returns whether the output was at a limit.
    fn run(
        &self,
        pid: &Pid,
        setting: &Setting,
        load: f64,
        span: f64,
        mut watch: impl FnMut(f64) -> bool,
    ) -> bool {
        let (period, real) = (self.coarse.period, self.sampling);
        let sampling = Sampling {
            period,
            integration: 0.5 + (real.integration - 0.5) * real.period / period,
        };
        let tf = (pid.tf + (real.period - period) / 2.0).max(0.0);
        let mut controller = Controller::new(Pid { tf, ..*pid }, sampling, *setting);
        let mut plant = self.coarse.at_rest();
        let steps = ((span + CREEP * setting.setpoint_filter) / period) as usize + 2 * plant.lag();
        let (most, share) = (
            setting.setpoint_ramp * period,
            period / (setting.setpoint_filter + period),
        );
        let (mut ramped, mut followed, mut pv) = (0.0, 0.0, 0.0);
        let (mut free_for, mut saturates) = (0, false);
        for _ in 0..MOST_STEPS {
            if free_for > steps || !watch(pv) {
                break;
            }
            let gap = setting.step - ramped;
            ramped += gap.clamp(-most, most);
            followed += share * (ramped - followed);
            let (output, is_limited) = controller.step(followed, pv);
            saturates |= is_limited;
            free_for = if is_limited || gap.abs() > most {
                0
            } else {
                free_for + 1
            };
            pv = plant.step(output + load);
        }
        saturates
    }
}

/// A PID that starts at rest at zero.
struct Controller {
    kc: f64,
    /// For each run: of the integral by the error, and of the derivative by a change and by itself.
    growth: f64,
    kick: f64,
    kept: f64,
    /// As `Sampling::integration`.
    newest: f64,
    setting: Setting,
    integral: f64,
    derivative: f64,
    error: f64,
    differenced: f64,
    setpoint: f64,
}

impl Controller {
    fn new(pid: Pid, sampling: Sampling, setting: Setting) -> Self {
        Self {
            kc: pid.kc,
            growth: pid.ti.map_or(0.0, |ti| pid.kc * sampling.period / ti),
            kick: pid.kc * pid.td / (pid.tf + sampling.period),
            kept: pid.tf / (pid.tf + sampling.period),
            newest: sampling.integration,
            setting,
            integral: 0.0,
            derivative: 0.0,
            error: 0.0,
            differenced: 0.0,
            setpoint: 0.0,
        }
    }

    /// The output, and whether that is at a limit.
    fn step(&mut self, setpoint: f64, pv: f64) -> (f64, bool) {
        let (kc, newest, setting) = (self.kc, self.newest, &self.setting);
        let error = setpoint - pv;
        let differenced = f64::from(setting.derivative_on_error) * setpoint - pv;
        self.derivative =
            self.kept * self.derivative + self.kick * (differenced - self.differenced);
        let mean_error = newest * error + (1.0 - newest) * self.error;
        (self.error, self.differenced) = (error, differenced);

        // An integral that is clamped to the output's range must hold what a weight withholds.
        self.integral -= kc * (1.0 - setting.setpoint_weight) * (setpoint - self.setpoint);
        self.setpoint = setpoint;
        let acts = f64::from(error.abs() >= setting.dead_band);
        let mut integral = self.integral + acts * self.growth * mean_error;
        if setting.anti_windup != AntiWindup::None {
            integral = integral.clamp(setting.integral_limits.0, setting.integral_limits.1);
        }
        let deadened = DEADENED * error.clamp(-setting.dead_band, setting.dead_band);
        let direct = kc * (error - deadened) + setting.feed_forward * setpoint;
        let wanted = direct + integral + acts * self.derivative;
        let output = wanted.clamp(setting.output_limits.0, setting.output_limits.1);
        let winds_up = (wanted - output) * (integral - self.integral) > 0.0;
        if !(winds_up && setting.anti_windup == AntiWindup::Conditional) {
            self.integral = integral;
        }
        (output, output != wanted)
    }
}

/// A plant behind a hold, in plain rows for speed.
struct Stepper {
    period: f64,
    /// For each state, its change by the states and the input; then the reading by the same.
    rows: Vec<Vec<f64>>,
    lag: usize,
}

impl Stepper {
    fn new(plant: &Plant, period: f64) -> Option<Self> {
        let held = Held::new(plant, period).filter(|held| held.lag < MOST_STEPS as f64)?;
        let changes = (held.change.row_iter().zip(&held.input))
            .map(|(row, input)| row.iter().chain([input]).copied().collect());
        let reading = held.output.iter().chain([&held.direct]).copied().collect();
        Some(Self {
            period,
            rows: changes.chain([reading]).collect(),
            lag: held.lag as usize,
        })
    }

    fn at_rest(&self) -> Running<'_> {
        Running {
            rows: &self.rows,
            state: vec![0.0; self.rows.len()],
            changes: vec![0.0; self.rows.len()],
            readings: vec![0.0; self.lag - 1].into(),
        }
    }
}

struct Running<'a> {
    rows: &'a [Vec<f64>],
    /// With the input last.
    state: Vec<f64>,
    changes: Vec<f64>,
    /// Those that the delay still holds back.
    readings: VecDeque<f64>,
}

impl Running<'_> {
    fn lag(&self) -> usize {
        self.readings.len() + 1
    }

    /// Holds the input for one period, and returns the next measurement.
    fn step(&mut self, input: f64) -> f64 {
        let last = self.state.len() - 1;
        self.state[last] = input;
        for (change, row) in self.changes.iter_mut().zip(self.rows) {
            *change = row.iter().zip(&self.state).map(|(a, x)| a * x).sum();
        }
        for (state, change) in self.state.iter_mut().zip(&self.changes) {
            *state += change;
        }
        self.readings.push_back(self.changes[last]);
        self.readings.pop_front().unwrap_or(0.0)
    }
}
