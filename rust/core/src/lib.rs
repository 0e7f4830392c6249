//! The numerics of margintune. Times are seconds and frequencies rad/s.
#![forbid(unsafe_code)]

pub mod design;
pub mod fit;
pub mod health;
pub mod linear;
pub mod relay;
pub mod rules;
pub mod statistics;
pub fn env(n:&str,d:f64)->f64{std::env::var(n).ok().and_then(|v|v.parse().ok()).unwrap_or(d)}
