//! The choice of grid step and of model order.

pub mod multistart;
pub mod order_fits;
pub mod ranking;
pub mod step_size;
