//! Inputs that once broke a target.

use weftfs_kv_core::encoding::encode;
use weftfs_kv_core::ids::VolumeId;
use weftfs_kv_core::map::samples::volume;

use super::harness::input;
use super::map::ALONE;
use super::segments::{FRAME, IS_LAST, IS_LOG};
use super::{map, segments};
use crate::raft::{LogRecord, Recovered};

#[test]
fn the_last_segment_number_has_no_next() {
    segments::check(&input([(IS_LAST, [])]));
}

#[test]
fn a_piece_that_is_replaced_counts_at_its_new_length() {
    let piece = |len: u8, rest: &[u8]| [&[0; 41][..], &[len, 0, 0, 0], &[0; 4], rest].concat();
    segments::check(&input([(0, Vec::new()), (FRAME, piece(0, b"")), (FRAME, piece(1, b"sums1"))]));
}

#[test]
fn a_term_that_would_overflow_is_damage() {
    let vote = LogRecord::Vote { group: ALONE, term: u64::MAX, vote: 1 };
    assert!(Recovered::default().replay(vote).is_err());
}

#[test]
fn billions_of_deleted_volumes_cost_nothing() {
    let mut map = map::sample();
    map.remove_volume(VolumeId(3));
    map.last_volume = VolumeId(u32::MAX);
    let runs: Vec<_> = map.deleted().map(|(first, last)| (first.0, last.0)).collect();
    assert_eq!(runs, [(3, 3), (5, u32::MAX)]);
    assert!(map.is_sound() && map.add_volume(volume("next", "1+0")).is_err());
    let records = encode(&vec![LogRecord::Map(map.into())]);
    segments::check(&input([(IS_LOG, Vec::new()), (FRAME, records)]));
}

#[test]
fn a_map_whose_counters_would_overflow_or_repeat_is_unsound() {
    let mut maps = [map::sample(), map::sample()];
    maps[0].version = u64::MAX;
    maps[1].last_volume = VolumeId(3);
    assert!(maps.iter().all(|map| !map.is_sound()));
}
