//! Iblocks, index blocks and the other records of a volume.

#![no_main]

use weftfs_proxy::fuzz::iblocks::{check, samples};

libfuzzer_sys::fuzz_target!(init: weftfs_fuzz::seed("iblocks", samples()), |input: &[u8]| check(input));
