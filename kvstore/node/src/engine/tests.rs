//! One suite for every engine.

use std::collections::BTreeMap;
use std::path::Path;
use std::sync::Arc;

use rand::rngs::SmallRng;
use rand::{RngExt, SeedableRng};
use weftfs_kv_core::platform::Pair;

use super::memory::Memory;
use super::snapshots::Snapshots;
use super::*;

type Model = BTreeMap<Vec<u8>, Vec<u8>>;

fn everything(engine: &dyn Engine) -> Model {
    engine.scan(vec![]..vec![u8::MAX; 4]).map(Result::unwrap).collect()
}

/// Random writes, with scans that stay open across them, against a model.
fn conforms(engine: &Arc<dyn Engine>) -> Model {
    let (mut rng, mut model) = (SmallRng::seed_from_u64(1), Model::new());
    let mut scans: Vec<(Pairs, std::vec::IntoIter<Pair>)> = Vec::new();
    let key = |rng: &mut SmallRng| -> Vec<u8> {
        (0..rng.random_range(1..4)).map(|_| [0, 1, 97, 254, 255][rng.random_range(0..5)]).collect()
    };
    for round in 0..600 {
        let mut changes = BTreeMap::new();
        for _ in 0..rng.random_range(0..6) {
            let len = [0, 9, 9, 9, 200, 16 << 10, 70_000][rng.random_range(0..7)];
            changes.insert(key(&mut rng), rng.random_bool(0.7).then(|| vec![round as u8; len]));
        }
        engine.write(changes.clone().into_iter().collect()).unwrap();
        for (key, value) in changes {
            model.remove(&key);
            model.extend(value.map(|value| (key, value)));
        }
        let probe = key(&mut rng);
        assert!(engine.get(&probe).unwrap() == model.get(&probe).cloned(), "round {round}");

        let range = key(&mut rng)..key(&mut rng);
        let inside = model.iter().filter(|(key, _)| range.contains(*key));
        let expected: Vec<_> = inside.map(|(key, value)| (key.clone(), value.clone())).collect();
        scans.push((engine.scan(range), expected.into_iter()));
        scans.retain_mut(|(scan, expected)| {
            let next = scan.next().transpose().unwrap();
            assert!(next == expected.next(), "round {round}");
            next.is_some()
        });
    }
    let rest = engine.purge(vec![1]..vec![255], 2).unwrap().unwrap();
    model.retain(|key, _| !(vec![1]..rest.start.clone()).contains(key));
    assert!(everything(&**engine) == model);
    model
}

fn keeps_what_was_synced(kind: EngineKind, folder: &Path) {
    let engine = crate::engine::open(kind, folder).unwrap();
    let model = conforms(&engine);
    engine.sync().unwrap();
    // A copy taken while the engine is open looks like one after a crash.
    let copy = tempfile::tempdir().unwrap();
    let mut cp = std::process::Command::new("cp");
    assert!(cp.arg("-rT").arg(folder).arg(copy.path()).status().unwrap().success());
    assert!(everything(&*crate::engine::open(kind, copy.path()).unwrap()) == model);
}

#[test]
fn fjall_conforms() {
    keeps_what_was_synced(EngineKind::Fjall, tempfile::tempdir().unwrap().path());
}

#[test]
fn sled_conforms_and_makes_no_file_that_it_would_not_sync() {
    let folder = tempfile::tempdir().unwrap();
    keeps_what_was_synced(EngineKind::Sled, folder.path());
    let folder = tempfile::tempdir().unwrap();
    let engine = crate::engine::open(EngineKind::Sled, folder.path()).unwrap();
    for key in 0..40 {
        engine.write(vec![(vec![key; 1100], Some(vec![key; 600 << 10]))]).unwrap();
    }
    assert_eq!(folder.path().join("blobs").read_dir().unwrap().count(), 0);
}

#[test]
fn memory_conforms_and_keeps_to_its_budget() {
    conforms(&crate::engine::open(EngineKind::Memory, Path::new("")).unwrap());
    let engine = Snapshots::new(Memory::new(10_000));
    let put = |key: u8| engine.write(vec![(vec![key], Some(vec![0; 4000]))]);
    [1, 1, 1, 2, 2, 3].into_iter().for_each(|key| put(key).unwrap());
    assert!(matches!(put(4), Err(NodeError::MemoryFull(10_000))));
}

#[test]
fn the_engine_of_the_protocol_tests_conforms() {
    conforms(&(Arc::new(LossyEngine::default()) as Arc<dyn Engine>));
}

#[test]
fn gathered_writes_conform_and_are_synced() {
    let engine = Arc::new(LossyEngine::default());
    let gathering: Arc<dyn Engine> = Arc::new(Gathering::new(engine.clone()));
    let mut model = conforms(&gathering);
    gathering.write(vec![(vec![7], Some(vec![7]))]).unwrap();
    assert_eq!(engine.get(&[7]).unwrap(), None);
    gathering.sync().unwrap();
    engine.crash();
    model.insert(vec![7], vec![7]);
    assert!(everything(&*engine) == model);
}
