//! A record made ready for fitting: scaled, without spikes, and on even grids.

pub mod excitation;
pub mod grid;
pub mod held;
pub mod quantisation;
pub mod rest;
pub mod samples;
