//! A fixed sequence of normal deviates, so that the same record always gives the same answer.

use std::f64::consts::TAU;

/// SplitMix64 (Steele, Lea and Flood) under the Box–Muller transform.
#[derive(Default)]
pub struct Normal {
    state: u64,
}

impl Normal {
    pub fn seeded(seed: u32) -> Self {
        Self {
            state: u64::from(seed),
        }
    }

    fn uniform(&mut self) -> f64 {
        self.state = self.state.wrapping_add(0x9e37_79b9_7f4a_7c15);
        let mut bits = self.state;
        bits = (bits ^ (bits >> 30)).wrapping_mul(0xbf58_476d_1ce4_e5b9);
        bits = (bits ^ (bits >> 27)).wrapping_mul(0x94d0_49bb_1331_11eb);
        (((bits ^ (bits >> 31)) >> 11) as f64 + 0.5) / (1u64 << 53) as f64
    }

    pub fn draw(&mut self) -> f64 {
        (-2.0 * self.uniform().ln()).sqrt() * (TAU * self.uniform()).cos()
    }
}
