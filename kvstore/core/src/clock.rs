//! The wall clock, and the tick of a node's timers.

use std::time::{SystemTime, UNIX_EPOCH};

/// The wall-clock time in microseconds since 1970.
pub fn now_micros() -> u64 {
    SystemTime::now().duration_since(UNIX_EPOCH).unwrap_or_default().as_micros() as u64
}

/// The period of a node's timers. Its protocols count time in these ticks.
pub const TICK: std::time::Duration = std::time::Duration::from_millis(100);
