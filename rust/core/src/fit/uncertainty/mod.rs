//! How far the record leaves the model open.

pub mod agreement;
pub mod plausible;
pub mod posterior;
pub mod random;
