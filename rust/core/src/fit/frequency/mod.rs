//! The frequency response at a record's cycles, found without the fitted model.

pub mod constrained_fopdt;
pub mod cycles;
pub mod dft;
pub mod evidence;
pub mod periodogram;
