//! The bodies of the fuzz targets, which the tests run too. Each has a `check` that must return for
//! any bytes, and `samples` to start from.

#[cfg(test)]
mod findings;
#[path = "../../../fuzz/harness.rs"]
mod harness;
pub mod iblocks;
mod scene;
#[cfg(not(test))]
#[path = "../tests/store.rs"]
#[expect(dead_code, reason = "no link is cut here")]
mod store;
pub mod wire;

#[cfg(test)]
use crate::tests::store;

#[cfg(test)]
mod tests {
    use super::harness::holds_near;
    use super::*;

    #[test]
    fn any_call_is_refused_or_served() {
        holds_near(&wire::samples(), 1500, wire::check);
    }

    #[test]
    fn any_record_or_index_block_is_refused_or_usable() {
        holds_near(&iblocks::samples(), 1500, iblocks::check);
    }
}
