//! The cluster file.

#![no_main]

use weftfs_kvstore::fuzz::cluster_file::{check, samples};

libfuzzer_sys::fuzz_target!(init: weftfs_fuzz::seed("cluster_file", samples()), |input: &[u8]| check(input));
