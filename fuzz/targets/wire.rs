//! Frames and what they carry. An input's first byte chooses between the store and the proxy.

#![no_main]

use weftfs_kvstore::fuzz::wire as store;
use weftfs_proxy::fuzz::wire as proxy;

fn samples() -> impl Iterator<Item = Vec<u8>> {
    let each = [store::samples(), proxy::samples()].into_iter().zip(0..);
    each.flat_map(|(all, first)| all.into_iter().map(move |rest| [vec![first], rest].concat()))
}

libfuzzer_sys::fuzz_target!(init: weftfs_fuzz::seed("wire", samples()), |input: &[u8]| {
    match input {
        [1, rest @ ..] => proxy::check(rest),
        [_, rest @ ..] => store::check(rest),
        [] => {}
    }
});
