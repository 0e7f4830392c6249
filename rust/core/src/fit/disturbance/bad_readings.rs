//! Runs of bad readings, as from a loose sensor: the residual jumps away, and later jumps back.

use crate::fit::disturbance::search::{Search, Trial};
use crate::fit::disturbance::{LeftOut, spans};
use crate::fit::model::Model;
use crate::fit::select::multistart::Effort;
use crate::fit::trace::trace_of;
use crate::statistics::{changes, deviation, median, resolution};

/// A jump exceeds so many deviations of the residual's changes, plus so many steps of the sensor,
/// plus this share of the measurement's range.
const JUMP_DEVIATIONS: f64 = 5.0;
const JUMP_STEPS: f64 = 1.5;
const JUMP_SHARE: f64 = 0.005;
/// The reading is back when the jumps add up to less than this share of the first.
const RETURNED: f64 = 0.2;
/// Of the record. A reading that stays away for longer has a new offset, like a load.
const LONGEST_SHARE: f64 = 0.15;

pub fn propose(search: &Search, base: &Trial) -> Option<Trial> {
    let model = Model::of(base.fits.best(), base.samples.units, base.fits.grid.step);
    let trace = trace_of(&base.samples, &model, base.fits.assumed.opening)?;
    let measured = changes(search.signals.measured);
    let by_model = changes(&trace)
        .into_iter()
        .map(|g| if g.is_nan() { 0.0 } else { g });
    // Bad readings may have bent the model itself, so the usual slope nearby stands in for it too.
    let slope =
        |k: usize| median(measured[k.saturating_sub(3)..measured.len().min(k + 4)].to_vec());
    let responses: [Vec<f64>; 2] = [by_model.collect(), (0..measured.len()).map(slope).collect()];

    let floor =
        JUMP_STEPS * resolution(search.signals.measured) + JUMP_SHARE * base.samples.units.measured;
    let is_spike = |k| base.samples.spikes.binary_search(&k).is_ok();
    let mut proposed = vec![spans(&base.allowances.disturbances.bad_readings)];
    let try_out = |response: &Vec<f64>| {
        let mut runs = runs(&measured, response, floor);
        // Short spikes are left out already. Each run has a margin of one sample.
        runs.retain(|run| !(run.samples.start + 1..run.samples.end - 1).all(is_spike));
        if proposed.contains(&spans(&runs)) {
            return None;
        }
        proposed.push(spans(&runs));
        let mut allowances = base.allowances.clone();
        allowances.disturbances.bad_readings = runs;
        search.fit(allowances, &base.fits.shapes(), Effort::Scan)
    };
    search.best_of(responses.iter().filter_map(try_out), base)
}

/// From the changes of the measurement and of the model's response, and a `floor` for jumps.
fn runs(measured: &[f64], response: &[f64], floor: f64) -> Vec<LeftOut> {
    let moves: Vec<f64> = measured.iter().zip(response).map(|(y, g)| y - g).collect();
    let least = JUMP_DEVIATIONS * deviation(&moves) + floor;
    // A model that is a little early or late leaves jumps too, but none larger than its own.
    let is_jump = |&k: &usize| {
        let near = &response[k.saturating_sub(2)..response.len().min(k + 3)];
        let own = near.iter().fold(0.0, |most: f64, g| most.max(g.abs()));
        moves[k].abs().min(measured[k].abs()) > least + own
    };
    let jumps: Vec<usize> = (0..moves.len()).filter(is_jump).collect();
    let longest = (LONGEST_SHARE * moves.len() as f64) as usize;
    let (mut found, mut next) = (Vec::new(), 0);
    while let Some(&first) = jumps.get(next) {
        let (mut offset, mut size, mut counted) = (0.0, 0.0f64, first);
        let is_back = |&k: &usize| {
            // A jump may take two samples, and the smaller part pass for noise.
            let around = k.saturating_sub(1).max(counted)..moves.len().min(k + 2);
            counted = around.end;
            offset += moves[around].iter().sum::<f64>();
            size = size.max(offset.abs());
            k > first && offset.abs() < least.max(RETURNED * moves[first].abs())
        };
        let later = jumps[next..].iter().take_while(|&&k| k <= first + longest);
        let Some(count) = later.copied().collect::<Vec<_>>().iter().position(is_back) else {
            next += 1;
            continue;
        };
        let samples = first..(jumps[next + count] + 2).min(moves.len());
        found.push(LeftOut { samples, size });
        next += count + 1;
    }
    found
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn finds_nested_dips_and_keeps_a_lasting_offset() {
        let level = |k: usize| match k {
            100..105 | 108..120 => -3.0,
            105..108 => -18.0,
            300.. => 5.0,
            _ => 0.0,
        };
        let measured: Vec<f64> = (0..600).map(level).collect();
        let found = runs(&changes(&measured), &[0.0; 599], 0.1);
        assert_eq!(found.len(), 1);
        assert_eq!((found[0].samples.clone(), found[0].size), (99..121, 18.0));
    }
}
