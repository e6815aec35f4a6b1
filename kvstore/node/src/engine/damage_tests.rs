//! Damages each file of each disk engine. The engine must report it, or still have every synced write.

use std::collections::BTreeMap;
use std::fs;
use std::os::unix::fs::FileExt;
use std::path::{Path, PathBuf};

use tempfile::TempDir;
use weftfs_kv_core::{EngineKind, NodeError};

use super::{Checked, Engine};
use crate::marks::Marks;
use crate::progress::ProgressLog;

type Pairs = BTreeMap<Vec<u8>, Vec<u8>>;

/// In memory if possible, where a sync costs nothing.
fn scratch() -> TempDir {
    TempDir::new_in("/dev/shm").or_else(|_| TempDir::new()).unwrap()
}

fn open(kind: EngineKind, folder: &Path) -> Result<Checked, NodeError> {
    Checked::open(kind, &folder.join("engine"), Marks::open(folder)?.0.engine)
}

fn read(kind: EngineKind, folder: &Path) -> Result<Pairs, NodeError> {
    open(kind, folder)?.scan(b"k".to_vec()..b"l".to_vec()).collect()
}

/// A folder whose engine has synced batches that rewrite each other's keys, some with sectors of zeros.
fn written(kind: EngineKind, large_batches: u8) -> (TempDir, Pairs) {
    let (folder, mut pairs) = (scratch(), Pairs::new());
    Marks::create(folder.path(), Some(0), &ProgressLog::default()).unwrap();
    let engine = open(kind, folder.path()).unwrap();
    for round in 0..large_batches + 24 {
        let len = if round < large_batches { 1 << 20 } else { [9, 1500][usize::from(round % 2)] };
        let value = [&[round][..], b"FJL\x03", &vec![0; len]].concat();
        let changes = [(vec![b'k', round], value), (vec![b'k', 99, round % 3], vec![round])];
        engine.write(changes.clone().map(|(key, value)| (key, Some(value))).into()).unwrap();
        engine.sync().unwrap();
        pairs.extend(changes);
    }
    (folder, pairs)
}

fn copy_of(folder: &Path) -> TempDir {
    let (copy, mut cp) = (scratch(), std::process::Command::new("cp"));
    assert!(cp.arg("-rT").arg(folder).arg(copy.path()).status().unwrap().success());
    copy
}

fn files(path: &Path) -> Vec<PathBuf> {
    match fs::read_dir(path) {
        Ok(entries) => entries.flat_map(|entry| files(&entry.unwrap().path())).collect(),
        Err(_) => vec![path.to_owned()],
    }
}

fn used_bytes(path: &Path) -> Vec<u8> {
    let mut bytes = fs::read(path).unwrap();
    bytes.truncate(bytes.iter().rposition(|byte| *byte != 0).map_or(0, |last| last + 1));
    bytes
}

#[derive(Clone, Copy, Debug)]
enum Damage {
    Flip(u64, u8),
    ZeroSector(u64),
    Truncate(u64),
    Remove,
}

impl Damage {
    fn apply(self, path: &Path) {
        let file = fs::File::options().read(true).write(true).open(path).unwrap();
        match self {
            Self::Flip(at, bits) => {
                let mut byte = [0];
                file.read_exact_at(&mut byte, at).unwrap();
                file.write_all_at(&[byte[0] ^ bits], at)
            }
            Self::ZeroSector(at) => file.write_all_at(&[0; 512], at / 512 * 512),
            Self::Truncate(len) => file.set_len(len),
            Self::Remove => fs::remove_file(path),
        }
        .unwrap();
    }
}

/// Whether the damage was noticed. If it was not, it must have done no harm.
fn is_noticed(
    kind: EngineKind,
    (folder, pairs): &(TempDir, Pairs),
    file: &Path,
    it: Damage,
) -> bool {
    let copy = copy_of(folder.path());
    it.apply(&copy.path().join(file.strip_prefix(folder.path()).unwrap()));
    match read(kind, copy.path()) {
        Ok(found) => assert!(found == *pairs, "{it:?} of {file:?} went unnoticed"),
        Err(error) if error.loss().is_some() => return true,
        Err(error) => panic!("{it:?} of {file:?} is not taken for damage: {error}"),
    }
    false
}

fn damage_every_file(kind: EngineKind, large_batches: u8, places: u64) {
    let (stored, mut noticed) = (written(kind, large_batches), 0);
    for file in files(&stored.0.path().join("engine")) {
        let len = used_bytes(&file).len() as u64;
        let spread = (0..places.min(len)).map(|place| place * len / places.min(len));
        // A table's index and a log's last batch are at the end.
        let ends = (1..=places / 2).filter_map(|back| len.checked_sub(back * back));
        let damages = spread.chain(ends).zip(0..).map(|(at, turn)| match turn % 8 {
            3 => Damage::ZeroSector(at),
            7 => Damage::Truncate(at),
            _ => Damage::Flip(at, 1 << (turn / 2 % 8)),
        });
        let all = damages.chain([Damage::Remove]);
        noticed += all.filter(|it| is_noticed(kind, &stored, &file, *it)).count() as u64;
    }
    assert!(noticed > places / 2);
}

#[test]
fn damage_to_any_file_of_fjall_is_noticed_or_harmless() {
    damage_every_file(EngineKind::Fjall, 10, 16);
}

#[test]
fn damage_to_any_file_of_sled_is_noticed_or_harmless() {
    damage_every_file(EngineKind::Sled, 0, 64);
}

/// The header of a batch is not covered by the batch's checksum.
#[test]
fn no_bit_between_two_batches_of_fjall_can_make_an_old_value_win() {
    let stored = written(EngineKind::Fjall, 0);
    let journal = stored.0.path().join("engine/0.jnl");
    let bytes = used_bytes(&journal);
    fs::write(&journal, &bytes).unwrap();
    let starts: Vec<_> = memchr::memmem::find_iter(&bytes, b"FJL\x03\x01").collect();
    let start = starts[starts.len() - 4] as u64 + 4;
    let flips = (start - 13..start + 13).flat_map(|at| [1, 2, 128].map(|it| Damage::Flip(at, it)));
    assert!(flips.filter(|it| is_noticed(EngineKind::Fjall, &stored, &journal, *it)).count() > 60);
}

#[test]
fn a_hole_in_the_journal_is_cut_off_only_past_the_mark() {
    let (folder, pairs) = written(EngineKind::Fjall, 0);
    let [journal, marks] = ["engine/0.jnl", "marks"].map(|name| folder.path().join(name));
    let (synced_len, earlier_marks) =
        (used_bytes(&journal).len() as u64, fs::read(&marks).unwrap());
    let engine = open(EngineKind::Fjall, folder.path()).unwrap();
    [1, 2].into_iter().for_each(|it| {
        engine.write(vec![(vec![b'k', 200, it], Some(vec![7; 4000]))]).unwrap();
    });
    engine.sync().unwrap();
    drop(engine);
    Damage::ZeroSector(synced_len + 2000).apply(&journal);

    let damaged = fs::read(&journal).unwrap();
    assert!(matches!(read(EngineKind::Fjall, folder.path()), Err(NodeError::Damaged(_))));
    assert!(fs::read(&journal).unwrap() == damaged);
    // With the mark from before those writes, the same bytes count as a torn write.
    fs::write(&marks, earlier_marks).unwrap();
    assert!(read(EngineKind::Fjall, folder.path()).unwrap() == pairs);
}

#[test]
fn damage_to_the_first_batch_leaves_the_journal_as_it_is_until_the_loss_is_accepted() {
    let (folder, _) = written(EngineKind::Fjall, 0);
    let journal = folder.path().join("engine/0.jnl");
    Damage::Flip(20, 1).apply(&journal);
    let damaged = used_bytes(&journal);
    assert!(matches!(read(EngineKind::Fjall, folder.path()), Err(NodeError::Damaged(_))));
    assert!(used_bytes(&journal) == damaged);
    Marks::create(folder.path(), Some(0), &ProgressLog::default()).unwrap();
    assert_eq!(read(EngineKind::Fjall, folder.path()).unwrap(), Pairs::new());
    assert!(used_bytes(&journal.with_added_extension("cut")) == damaged);
}

#[test]
fn a_writer_fails_when_fjall_cannot_flush() {
    let (folder, _) = written(EngineKind::Fjall, 0);
    let engine = open(EngineKind::Fjall, folder.path()).unwrap();
    fs::remove_dir_all(folder.path().join("engine/keyspaces/1/tables")).unwrap();
    let write = |round| engine.write(vec![(vec![b'k', round], Some(vec![round; 9 << 20]))]);
    assert!((0..20).map(write).any(|outcome| outcome.is_err()));
}
