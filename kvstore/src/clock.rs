//! The time of day.

use std::time::{SystemTime, UNIX_EPOCH};

/// Since 1970.
pub(crate) fn now_micros() -> u64 {
    SystemTime::now().duration_since(UNIX_EPOCH).unwrap_or_default().as_micros() as u64
}
