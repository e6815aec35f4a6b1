//! What the fuzz targets of `kvstore` and `proxy` share. Both crates include this file.
//!
//! A target is a function of any bytes, with valid samples to start from. libFuzzer runs it for as
//! long as it is left to, and the tests run it on a fixed series of changes to the samples.

/// Divides an input into parts. With lengths in its place, every insertion would shift the rest.
const CUT: &[u8] = b"\xf7cut";
const MAX_PARTS: usize = 96;

/// The parts of an input, each as its first byte, which says what it is, and the rest.
pub fn parts(input: &[u8]) -> impl Iterator<Item = (u8, &[u8])> {
    let mut rest = Some(input);
    let next = move || {
        let all = rest?;
        let end = all.windows(CUT.len()).position(|window| window == CUT);
        rest = end.map(|end| &all[end + CUT.len()..]);
        Some(&all[..end.unwrap_or(all.len())])
    };
    let parts = std::iter::from_fn(next).take(MAX_PARTS);
    parts.filter_map(|part| part.split_first().map(|(kind, bytes)| (*kind, bytes)))
}

/// The input that has these [`parts`].
pub fn input<B: AsRef<[u8]>>(parts: impl IntoIterator<Item = (u8, B)>) -> Vec<u8> {
    let part = |(kind, bytes): (u8, B)| [&[kind], bytes.as_ref()].concat();
    parts.into_iter().map(part).collect::<Vec<_>>().join(CUT)
}

/// Runs `target` on each sample, and on `cases` changed ones, which are the same in every run.
/// `PROPTEST_CASES` asks for more.
#[cfg(test)]
pub fn holds_near(samples: &[Vec<u8>], cases: u32, target: fn(&[u8])) {
    use proptest::collection::vec;
    use proptest::prelude::*;
    use proptest::sample::Index;
    use proptest::test_runner::{Config, RngSeed, TestRunner};

    const LARGEST_U32: &[u8] = b"\xff\xff\xff\xff\x0f";
    const LARGEST_U64: &[u8] = b"\xff\xff\xff\xff\xff\xff\xff\xff\xff\x01";

    samples.iter().for_each(|sample| target(sample));
    // Most replace one number with another, as that leaves the rest readable.
    let change = prop_oneof![
        4 => (Just(1), vec(0..8u8, 1)),
        2 => (Just(1), vec(any::<u8>(), 1)),
        2 => (Just(1), Just(LARGEST_U32.to_vec())),
        2 => (Just(1), Just(LARGEST_U64.to_vec())),
        1 => (0..40usize, vec(any::<u8>(), 0..8)),
    ];
    let changed = (any::<Index>(), vec((any::<Index>(), change), 1..4));
    let changed = changed.prop_map(|(sample, changes)| {
        let mut input = sample.get(samples).clone();
        for (at, (len, bytes)) in changes {
            let at = at.index(input.len() + 1);
            input.splice(at..input.len().min(at + len), bytes);
        }
        input
    });
    let cases = cases.max(Config::default().cases);
    let (rng_seed, failure_persistence) = (RngSeed::Fixed(1), None);
    let config = Config { cases, rng_seed, failure_persistence, ..Config::default() };
    let outcome = TestRunner::new(config).run(&changed, |input| {
        target(&input);
        Ok(())
    });
    outcome.unwrap_or_else(|failure| panic!("{failure}"));
}
