//! Joins a target's body, which is in the crate that it tests, to libFuzzer.

use std::alloc::System;
use std::fs;
use std::path::Path;

/// A target that asks for more than this in all, even without touching it, has crashed. libFuzzer's
/// `-malloc_limit_mb` works only under a sanitizer, and those need a nightly toolchain.
#[global_allocator]
static HEAP: cap::Cap<System> = cap::Cap::new(System, 128 << 20);

/// Adds valid inputs to the corpus of `target`, before libFuzzer reads it.
pub fn seed(target: &str, samples: impl IntoIterator<Item = Vec<u8>>) {
    let corpus = Path::new(env!("CARGO_MANIFEST_DIR")).join("corpus").join(target);
    fs::create_dir_all(&corpus).expect("the corpus can be made");
    for (number, sample) in samples.into_iter().enumerate() {
        fs::write(corpus.join(format!("sample-{number}")), sample).expect("the corpus is writable");
    }
}
