//! Random changes to one file's bytes, against a vector.

use proptest::prelude::*;

use super::*;

const MIB: usize = 1 << 20;

#[derive(Clone, Debug)]
enum Step {
    Write(usize, usize),
    /// Enough small writes in one chunk to have it repacked.
    Scatter(usize),
    Append(usize),
    Truncate(usize),
    Allocate(usize, usize, Allocation),
    Copy(usize, usize, usize),
    Read(usize, usize),
    Sync,
    /// Closes, and goes on through the other mount.
    Move,
}

/// Near the limit of inline data, the ends of chunks and the end of a leaf.
fn offset() -> impl Strategy<Value = usize> {
    let edge = prop::sample::select(&[0, 0, 8 << 10, 16 << 10, MIB, 2 * MIB, 8 * MIB][..]);
    (edge, prop_oneof![Just(0), -5000..5000isize])
        .prop_map(|(edge, by)| edge.saturating_add_signed(by))
}

fn step() -> impl Strategy<Value = Step> {
    let len = || prop_oneof![4 => 1..10_000usize, 1 => Just(MIB), 1 => 1..3 * MIB];
    let how = prop::sample::select(&[Allocation::Extend, Allocation::Punch, Allocation::Zero][..]);
    prop_oneof![
        6 => (offset(), len()).prop_map(|(at, len)| Step::Write(at, len)),
        1 => offset().prop_map(Step::Scatter),
        2 => len().prop_map(Step::Append),
        3 => offset().prop_map(Step::Truncate),
        2 => (offset(), len(), how).prop_map(|(at, len, how)| Step::Allocate(at, len, how)),
        2 => (offset(), offset(), len()).prop_map(|(from, to, len)| Step::Copy(from, to, len)),
        3 => (offset(), len()).prop_map(|(at, len)| Step::Read(at, len)),
        2 => Just(Step::Sync),
        2 => Just(Step::Move),
    ]
}

fn noise(seed: usize, len: usize) -> Vec<u8> {
    let mut bytes = vec![0; len];
    blake3::Hasher::new().update(&seed.to_le_bytes()).finalize_xof().fill(&mut bytes);
    bytes
}

#[derive(Default)]
struct Model(Vec<u8>);

impl Model {
    fn resize(&mut self, size: usize) {
        self.0.extend_from_slice(&vec![0; size.saturating_sub(self.0.len())]);
        self.0.truncate(size);
    }

    fn write(&mut self, at: usize, data: &[u8]) {
        if !data.is_empty() {
            self.resize(self.0.len().max(at + data.len()));
            self.0[at..at + data.len()].copy_from_slice(data);
        }
    }

    fn read(&self, at: usize, len: usize) -> Vec<u8> {
        self.0[at.min(self.0.len())..(at + len).min(self.0.len())].to_vec()
    }
}

async fn follow(steps: Vec<Step>, close_to_open: bool) {
    let [mut mount, mut other] = mounts(close_to_open).await;
    let ino = mount.file("f", "").await;
    let (mut handle, mut model) = (mount.writer(ino).await, Model::default());
    for (seed, step) in steps.into_iter().enumerate() {
        match step {
            Step::Write(at, len) => {
                model.write(at, &noise(seed, len));
                mount.put(handle, at as u64, noise(seed, len)).await;
            }
            Step::Scatter(first) => {
                for at in (first..).step_by(700).take(140) {
                    model.write(at, &noise(seed + at, 300));
                    mount.put(handle, at as u64, noise(seed + at, 300)).await;
                }
            }
            Step::Append(len) => {
                let at = mount.write(handle, Position::End, noise(seed, len).into(), false).await;
                assert_eq!(at, Ok(model.0.len() as u64));
                model.write(model.0.len(), &noise(seed, len));
            }
            Step::Truncate(size) => {
                model.resize(size);
                let changes = AttrChanges { size: Some(size as u64), ..AttrChanges::default() };
                mount.setattr(ino, Some(handle).filter(|_| seed % 2 == 0), changes).await.unwrap();
            }
            Step::Allocate(at, len, how) => {
                match how {
                    Allocation::Extend => model.resize(model.0.len().max(at + len)),
                    Allocation::Punch => model.write(at, &vec![0; model.read(at, len).len()]),
                    Allocation::Zero => model.write(at, &vec![0; len]),
                }
                mount.allocate(handle, at as u64, len as u64, how).await.unwrap();
            }
            Step::Copy(from, to, len) => {
                let copied = mount.copy(handle, from as u64, handle, to as u64, len as u64).await;
                assert_eq!(copied, Ok(model.read(from, len).len() as u64));
                model.write(to, &model.read(from, len));
            }
            Step::Read(at, len) => {
                assert!(
                    mount.read(handle, at as u64, len as u32).await.unwrap() == model.read(at, len)
                );
            }
            Step::Sync => _ = mount.fsync(handle).await.unwrap(),
            Step::Move => {
                mount.shut(handle).await;
                std::mem::swap(&mut mount, &mut other);
                handle = mount.writer(ino).await;
            }
        }
        assert_eq!(mount.getattr(ino).await.unwrap().size, model.0.len() as u64);
    }
    assert!(mount.all(handle).await == model.0);

    // Whatever is reported as a hole is zeros.
    let mut from = 0;
    while let Some(hole) = mount.seek(handle, from, Seek::Hole).await.unwrap() {
        from = mount.seek(handle, hole, Seek::Data).await.unwrap().unwrap_or(model.0.len() as u64);
        assert!(model.0[hole as usize..from as usize] == vec![0; (from - hole) as usize]);
    }
    mount.shut(handle).await;
    assert!(other.content(ino).await == model.0);
}

proptest! {
    #![proptest_config(ProptestConfig::with_cases(100))]

    #[test]
    fn a_file_follows_the_model(steps in prop::collection::vec(step(), 1..30), close_to_open: bool) {
        block_on(follow(steps, close_to_open));
    }
}

#[tokio::test(start_paused = true)]
async fn a_sparse_file_of_the_largest_size_takes_almost_no_space() {
    let [a, b] = mounts(true).await;
    let (ino, last) = (a.file("f", "head").await, MAX_FILE_BYTES - 4);
    let handle = a.writer(ino).await;
    a.put(handle, last, "tail").await;
    let past = a.write(handle, Position::End, "x".into(), false).await;
    assert_eq!(past, Err(Error::FileTooLarge));
    a.shut(handle).await;

    let handle = b.writer(ino).await;
    assert_eq!(b.read(handle, last - 1, 9).await.unwrap(), "\0tail");
    assert_eq!(b.seek(handle, 0, Seek::Hole).await, Ok(Some(4)));
    assert_eq!(b.seek(handle, 4, Seek::Data).await, Ok(Some(last)));
    assert_eq!(b.getattr(ino).await.unwrap().allocated, 8);
    assert!(b.usage().await.unwrap().used_bytes < 1000);
}

#[tokio::test(start_paused = true)]
async fn equal_files_share_their_dblocks_however_they_were_written() {
    let [a, _] = mounts(true).await;
    let data = noise(0, 5 * MIB / 2);
    for (name, piece) in [("large", MIB), ("odd", 70_001)] {
        let handle = a.writer(a.file(name, "").await).await;
        for (number, part) in data.chunks(piece).enumerate() {
            a.put(handle, (number * piece) as u64, part.to_vec()).await;
        }
        a.shut(handle).await;
        assert_eq!(a.usage().await.unwrap().used_bytes, data.len() as u64);
    }
}

#[tokio::test(start_paused = true)]
async fn drafts_past_the_budget_are_uploaded_but_not_committed() {
    let [a, b] = mounts(true).await;
    let mut files = Vec::new();
    for number in 0..40 {
        let opened =
            a.create(Ino::ROOT, Some(number.to_string().into()), new(Kind::File)).await.unwrap();
        a.put(opened.handle, 0, noise(number, MIB / 2)).await;
        files.push(opened.attr.ino);
    }
    tokio::time::sleep(std::time::Duration::from_secs(1)).await;
    let in_memory = 20 * MIB as u64 - a.usage().await.unwrap().used_bytes;
    assert!(in_memory <= BUDGET_BYTES as u64 / 4);
    assert_eq!(b.content(files[0]).await, b"");
    a.sync().await.unwrap();
    for (number, ino) in files.into_iter().enumerate() {
        assert!(b.content(ino).await == noise(number, MIB / 2));
    }
}

#[tokio::test(start_paused = true)]
async fn small_synced_appends_share_a_dblock_and_are_seen_at_once() {
    let [a, b] = mounts(true).await;
    let ino = a.file("log", "").await;
    let (handle, data) = (a.writer(ino).await, noise(0, 50 * 4096));
    for page in data.chunks(4096) {
        let at = a.write(handle, Position::End, page.to_vec().into(), false).await.unwrap();
        a.fsync(handle).await.unwrap();
        assert!(b.content(ino).await == data[..at as usize + 4096]);
    }
    assert_eq!(a.link.cluster.blocks.lock().len(), 10);
}

#[tokio::test(start_paused = true)]
async fn the_mode_of_a_new_file_is_committed_with_its_bytes() {
    let [a, b] = mounts(true).await;
    let Opened { handle, attr, .. } =
        a.create(Ino::ROOT, Some("f".into()), new(Kind::File)).await.unwrap();
    let before = a.link.cluster.commits();
    a.put(handle, 0, "text").await;
    let changes = AttrChanges { mode: Some(0o600), ..AttrChanges::default() };
    assert_eq!(a.setattr(attr.ino, None, changes).await.unwrap().mode, 0o600);
    assert_eq!(b.getattr(attr.ino).await.unwrap().mode, 0o600);
    a.shut(handle).await;
    assert_eq!(a.link.cluster.commits(), before + 1);
    assert_eq!(b.content(attr.ino).await, b"text");
}

#[tokio::test(start_paused = true)]
async fn a_write_takes_a_files_capabilities() {
    let [a, _] = mounts(true).await;
    let ino = a.file("f", "").await;
    for name in ["security.capability", "user.kept"] {
        a.set_xattr(ino, name.into(), "x".into(), XattrMode::Any).await.unwrap();
    }
    a.put(a.writer(ino).await, 0, "text").await;
    assert_eq!(a.list_xattrs(ino).await.unwrap(), ["user.kept"]);
}
