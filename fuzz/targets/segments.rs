//! Segment files and the Raft log.

#![no_main]

use weftfs_kvstore::fuzz::segments::{check, samples};

libfuzzer_sys::fuzz_target!(init: weftfs_fuzz::seed("segments", samples()), |input: &[u8]| check(input));
