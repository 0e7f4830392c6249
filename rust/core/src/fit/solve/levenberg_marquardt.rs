//! Levenberg–Marquardt descent inside bounds.

use nalgebra::DMatrix;

use crate::fit::solve::gram::Projection;

/// A sum of squares to be minimised.
pub trait Objective {
    /// The lowest and highest value of each parameter.
    fn bounds(&self) -> Vec<(f64, f64)>;

    /// The sum of squares; infinite where the parameters are not allowed.
    fn cost(&mut self, parameters: &[f64]) -> f64;

    /// The Gram matrix of the model's derivatives and, last, the residual (data less model), at
    /// the parameters most recently given to `cost`.
    fn linearise(&mut self) -> DMatrix<f64>;
}

/// When to stop.
#[derive(Clone, Copy)]
pub struct Convergence {
    pub iterations: usize,
    /// A step must gain this share of the cost, and `absolute` on top.
    pub relative: f64,
    pub absolute: f64,
}

/// Moves `parameters` to a local minimum and returns the cost there.
pub fn descend(
    objective: &mut impl Objective,
    parameters: &mut [f64],
    convergence: Convergence,
) -> f64 {
    let bounds = objective.bounds();
    for (value, (low, high)) in parameters.iter_mut().zip(&bounds) {
        *value = value.max(*low).min(*high);
    }
    let mut cost = objective.cost(parameters);
    let mut damping = 1e-4;
    for _ in 0..convergence.iterations {
        if !cost.is_finite() {
            return f64::INFINITY;
        }
        let normal = objective.linearise();
        let enough = convergence.relative * cost + convergence.absolute;
        if step(&normal, parameters, &bounds, 1e-9).1 <= enough {
            break;
        }
        let before = cost;
        let mut retreats = 0;
        while cost >= before {
            let trial = step(&normal, parameters, &bounds, damping).0;
            let trial_cost = objective.cost(&trial);
            if trial_cost < before {
                parameters.copy_from_slice(&trial);
                cost = trial_cost;
                damping *= 0.1;
            } else if retreats == 6 {
                return cost;
            } else {
                retreats += 1;
                damping = (damping * 10.0).max(1e-5);
            }
        }
        if retreats > 0 && before - cost <= enough {
            break;
        }
    }
    cost
}

/// The damped Gauss–Newton point and the fall in cost that it promises. A parameter that would
/// cross a bound stops there, and the others are solved for again.
fn step(
    normal: &DMatrix<f64>,
    from: &[f64],
    bounds: &[(f64, f64)],
    damping: f64,
) -> (Vec<f64>, f64) {
    let count = from.len();
    let mut system = normal.clone();
    for i in 0..count {
        system[(i, i)] *= 1.0 + damping;
    }
    let mut to = from.to_vec();
    let mut free = vec![true; count];
    loop {
        let change = Projection::new(system.clone(), count).coefficients(&[1.0]);
        let mut first_stopped = None;
        let mut least_share = 1.0;
        for i in (0..count).filter(|&i| free[i]) {
            to[i] = (from[i] + change[i]).max(bounds[i].0).min(bounds[i].1);
            let share = (to[i] - from[i]) / change[i];
            if to[i] != from[i] + change[i] && share <= least_share {
                (first_stopped, least_share) = (Some(i), share);
            }
        }
        let Some(stopped) = first_stopped else { break };
        free[stopped] = false;
        for j in 0..count {
            system[(count, j)] -= system[(stopped, j)] * (to[stopped] - from[stopped]);
        }
        system.row_mut(stopped).fill(0.0);
        system.column_mut(stopped).fill(0.0);
    }
    let moved = |i: usize| to[i] - from[i];
    let curvature = |i: usize| (0..count).map(|j| normal[(i, j)] * moved(j)).sum::<f64>();
    let promise = (0..count)
        .map(|i| moved(i) * (2.0 * normal[(count, i)] - curvature(i)))
        .sum();
    (to, promise)
}
