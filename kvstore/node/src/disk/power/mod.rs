//! Loss of power under the real storage code and the real engines.
//!
//! A script of steps runs once, on a filesystem that records every write and sync. The folder is then rebuilt
//! as a power loss just before each sync would leave it. Each time it must open, hold everything that was
//! acknowledged, accept new writes, and keep those over a restart.
//!
//! `WEFTFS_TEARS` is the number of ways in which the unsynced writes are torn at each point.

mod recorder;
mod script;
mod storage;
mod tape;

use std::panic::{AssertUnwindSafe, catch_unwind};

use tempfile::TempDir;
use weftfs_kv_core::{ClusterFile, EngineKind};

use self::recorder::{BY_MARK, Recorder};
use self::script::Step::*;
use self::script::{Script, Step};
use self::storage::{Checked, PIECES, Storage};
use self::tape::{Loss, Tape};

const NODE: &str = "node";
/// An element size that is too large to be stored inline in the engine.
const LARGE: usize = 40_000;

struct Recording {
    cluster: ClusterFile,
    script: Script,
    tape: Tape,
    /// The position on the tape after the folder was created, and then after each step returned.
    acknowledged: Vec<usize>,
}

impl Recording {
    fn of(engine: EngineKind, steps: Vec<Step>) -> Self {
        let cluster = ClusterFile::generate(&[([127, 0, 0, 1], 1).into()]).unwrap();
        let (recorder, script) = (Recorder::mount(), Script::new(steps));
        let (path, mut storage) = (recorder.path().join(NODE), None);
        Storage::create(&path, &cluster, engine);
        let mut acknowledged = vec![recorder.now()];
        for step in &script.steps {
            if let Restart = step {
                drop(storage.take());
                storage = Some(Storage::open(&path, &cluster).unwrap());
            } else {
                storage.as_mut().unwrap().take(step).unwrap();
            }
            acknowledged.push(recorder.now());
        }
        drop(storage);
        Self { cluster, script, tape: recorder.into_tape(), acknowledged }
    }

    fn survives(&self, tape: &Tape, point: usize, loss: Loss, done: usize) -> Checked<()> {
        // In memory if possible, where a sync costs nothing.
        let folder = TempDir::new_in("/dev/shm").or_else(|_| TempDir::new())?;
        tape.restore(point, loss, folder.path());
        let open = || Storage::open(&folder.path().join(NODE), &self.cluster);
        let mut storage = open()?;
        let mut expected = storage.contents()?;
        self.script.allows(done, &expected)?;
        for step in [Commit(99), Put(PIECES - 2..PIECES), Write(99, 9), Element("a", 99, LARGE)] {
            storage.take(&step)?;
            expected = expected.after(&step);
        }
        drop(storage);
        if open()?.contents()? == expected { Ok(()) } else { Err("a restart changed it".into()) }
    }

    /// The outcome of a power loss at each point of `tape`, latest first.
    fn outcomes(&self, tape: &Tape, tears: u64) -> impl Iterator<Item = Result<(), String>> {
        let points = tape.points().into_iter().filter(|point| *point >= self.acknowledged[0]);
        let losses = move || [Loss::All].into_iter().chain((0..tears).map(Loss::Torn));
        let cases = points.rev().flat_map(move |point| losses().map(move |loss| (point, loss)));
        cases.map(move |(point, loss)| {
            let done = self.acknowledged[1..].partition_point(|at| *at <= point);
            let outcome = catch_unwind(AssertUnwindSafe(|| self.survives(tape, point, loss, done)));
            outcome.unwrap_or_else(|_| Err("it panicked".into())).map_err(|error| {
                let step = self.script.steps.get(done);
                format!("{loss:?} at event {point}, in step {done}, {step:?}: {error}")
            })
        })
    }

    fn assert_survives(&self, usual_tears: u64) {
        let tears = std::env::var("WEFTFS_TEARS").map_or(usual_tears, |it| it.parse().unwrap());
        let outcomes: Vec<_> = self.outcomes(&self.tape, tears).collect();
        println!("{} losses of power in {} events", outcomes.len(), self.tape.events.len());
        let failures: Vec<_> = outcomes.into_iter().filter_map(Result::err).collect();
        assert!(failures.is_empty(), "{}", failures.join("\n"));
    }
}

fn everyday_steps() -> Vec<Step> {
    let rounds = [
        vec![Restart, Commit(1), Put(0..3), Write(1, 300), Write(2, 20_000), Sync],
        vec![Element("a", 1, LARGE), Commit(2), Put(3..9), Write(3, 3000), Checkpoint(3)],
        vec![Commit(4), Delete(1..4), Element("a", 2, LARGE), Element("b", 3, 100), Put(2..5)],
        vec![Write(4, 9), Compact, Put(9..12), Commit(5), Write(5, 5000), Restart],
        vec![Element("a", 4, LARGE), Element("b", 5, LARGE), Commit(6), Checkpoint(7)],
        vec![Element("a", 6, 100), Forget("b"), Delete(5..11), Put(12..15), Commit(8), Compact],
        vec![Write(6, 700), Commit(9), Put(15..17), Write(7, 700), Sync],
    ];
    rounds.concat()
}

/// Enough for fjall to write a table, and for sled to fill and reuse segments.
fn bulky_steps() -> Vec<Step> {
    let round = |at: u32| (0..6).map(move |it| Write(6 * at + it, 200_000)).chain([Sync]);
    [Restart].into_iter().chain((0..5).flat_map(round)).collect()
}

#[test]
fn a_node_on_fjall_keeps_what_it_acknowledged() {
    Recording::of(EngineKind::Fjall, everyday_steps()).assert_survives(2);
}

#[test]
fn a_node_on_sled_keeps_what_it_acknowledged() {
    Recording::of(EngineKind::Sled, everyday_steps()).assert_survives(1);
}

#[test]
fn fjall_keeps_its_batches_while_it_writes_tables() {
    Recording::of(EngineKind::Fjall, bulky_steps()).assert_survives(1);
}

#[test]
fn sled_keeps_its_batches_while_it_fills_segments() {
    Recording::of(EngineKind::Sled, bulky_steps()).assert_survives(1);
}

#[test]
fn sled_needs_its_writes_to_be_synchronous() {
    let recording = Recording::of(EngineKind::Sled, bulky_steps());
    let tape = recording.tape.without_syncs(|path| path == BY_MARK);
    assert!(recording.outcomes(&tape, 10).any(|outcome| outcome.is_err()));
}

#[test]
fn sled_opens_beside_a_snapshot_that_it_had_not_finished() {
    let folder = TempDir::new().unwrap();
    let path = folder.path().join("sled");
    let engine = crate::engine::open(EngineKind::Sled, &path).unwrap();
    engine.write(vec![(vec![1], Some(vec![2]))]).and_then(|()| engine.sync()).unwrap();
    drop(engine);
    std::fs::write(path.join("snap.7000000000000000.generating"), []).unwrap();
    assert_eq!(
        crate::engine::open(EngineKind::Sled, &path).unwrap().get(&[1]).unwrap(),
        Some(vec![2])
    );
}

#[test]
fn each_missing_sync_is_noticed() {
    for (engine, endings) in [
        (EngineKind::Fjall, &["raft.log.new", "/node/", ".seg.new", "segments/1/", ".jnl"][..]),
        (EngineKind::Sled, &["/db", ".0", "elements/1/", "elements/"]),
    ] {
        let recording = Recording::of(engine, everyday_steps());
        for ending in endings {
            // sled's file is synced in two ways, and either is enough here, so both are left out.
            let is_left_out =
                |path: &str| path.ends_with(ending) || (*ending, path) == ("/db", BY_MARK);
            let tape = recording.tape.without_syncs(is_left_out);
            let failure = recording.outcomes(&tape, 0).find_map(Result::err);
            println!(
                "{ending}: {:.150}",
                failure.unwrap_or_else(|| panic!("{ending} needs no sync"))
            );
        }
    }
}
