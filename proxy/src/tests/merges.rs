//! Two mounts that write one file at once.

use proptest::prelude::*;
use tokio::time::sleep;

use super::*;

const PAGE: usize = 4096;

impl Mount {
    async fn resize(&self, ino: Ino, handle: Handle, size: u64) {
        let changes = AttrChanges { size: Some(size), ..AttrChanges::default() };
        self.setattr(ino, Some(handle), changes).await.unwrap();
    }
}

/// A page as the kernel caches it for a mapping.
struct Page<'a>(&'a Mount, Handle, Vec<u8>);

impl<'a> Page<'a> {
    async fn map(mount: &'a Mount, ino: Ino) -> Self {
        let handle = mount.writer(ino).await;
        Self(mount, handle, mount.read_pages(handle, 0, PAGE as u32).await.unwrap().into())
    }

    async fn store(&mut self, at: usize, byte: u8) {
        self.2[at] = byte;
        self.0.write_pages(self.1, 0, self.2.clone().into()).await.unwrap();
    }

    async fn sync(&self) {
        self.0.fsync(self.1).await.unwrap();
    }
}

#[derive(Clone, Copy, Debug)]
enum Edit {
    Write,
    Punch,
    Zero,
    Copy,
    Grow,
    Sync,
}

/// Each edit is within one stripe, and the mounts own every other one.
async fn stripes(width: usize, edits: Vec<(usize, Edit, usize, usize)>, close_to_open: bool) {
    let all = mounts(close_to_open).await;
    let (ino, source) = (all[0].file("f", "").await, all[0].file("source", "").await);
    let (mut model, pattern) = (vec![1; 2 * width], Vec::from_iter((0..width).map(|it| it as u8)));
    for (ino, bytes) in [(ino, &model), (source, &pattern)] {
        let handle = all[0].writer(ino).await;
        all[0].put(handle, 0, bytes.clone()).await;
        all[0].shut(handle).await;
    }
    let handles = [all[0].writer(ino).await, all[1].writer(ino).await];
    for (number, (stripe, edit, from, len)) in edits.into_iter().enumerate() {
        let (mount, handle) = (&all[stripe % 2], handles[stripe % 2]);
        let (start, len) = (stripe * width + from % width, 1 + len % (width - from % width));
        let (at, end, mut bytes) = (start as u64, start + len, vec![0; len]);
        match edit {
            Edit::Write => {
                bytes.fill(number as u8 + 2);
                mount.put(handle, at, bytes.clone()).await;
            }
            Edit::Copy => {
                bytes.copy_from_slice(&pattern[..len]);
                let source = mount.writer(source).await;
                assert_eq!(mount.copy(source, 0, handle, at, len as u64).await, Ok(len as u64));
            }
            Edit::Punch => mount.allocate(handle, at, len as u64, Allocation::Punch).await.unwrap(),
            Edit::Zero => mount.allocate(handle, at, len as u64, Allocation::Zero).await.unwrap(),
            Edit::Grow => mount.allocate(handle, at, len as u64, Allocation::Extend).await.unwrap(),
            Edit::Sync => _ = mount.fsync(handle).await.unwrap(),
        }
        if !matches!(edit, Edit::Punch | Edit::Sync) {
            model.resize(model.len().max(end), 0);
        }
        if !matches!(edit, Edit::Grow | Edit::Sync) {
            model.iter_mut().skip(start).zip(bytes).for_each(|(old, new)| *old = new);
        }
    }
    tokio::join!(all[0].shut(handles[0]), all[1].shut(handles[1]));
    assert!(all[0].content(ino).await == model && all[1].content(ino).await == model);
}

proptest! {
    #![proptest_config(ProptestConfig::with_cases(60))]

    /// The widths make files that are inline, patched, of small extents, and of several leaves.
    #[test]
    fn changes_to_different_parts_all_land(
        width in prop::sample::select(&[7, 3000, 40_000, 1_500_000][..]),
        edits in prop::collection::vec(
            (0..6usize, prop::sample::select(&[Edit::Write, Edit::Write, Edit::Punch, Edit::Zero, Edit::Copy, Edit::Grow, Edit::Sync][..]), any::<usize>(), any::<usize>()),
            1..14,
        ),
        close_to_open: bool,
    ) {
        block_on(stripes(width, edits, close_to_open));
    }
}

#[tokio::test(start_paused = true)]
async fn where_writes_overlap_the_last_commit_wins() {
    let [a, b] = mounts(true).await;
    let ino = a.file("f", ".....").await;
    let (first, second) = (a.writer(ino).await, b.writer(ino).await);
    a.put(first, 0, "AAA").await;
    b.put(second, 2, "BB").await;
    b.shut(second).await;
    a.shut(first).await;
    assert_eq!(b.content(ino).await, b"AAAB.");
}

#[tokio::test(start_paused = true)]
async fn only_a_truncation_that_shortens_or_empties_replaces_the_file() {
    let sizes = [(0, &b"A"[..]), (3, b"A.."), (4, b"AB..\0\0B"), (9, b"AB..\0\0B\0\0")];
    for (size, expected) in sizes {
        let [a, b] = mounts(true).await;
        let ino = a.file("f", "....").await;
        let (first, second) = (a.writer(ino).await, b.writer(ino).await);
        b.put(second, 1, "B").await;
        b.put(second, 6, "B").await;
        b.shut(second).await;
        a.resize(ino, first, size).await;
        a.put(first, 0, "A").await;
        a.shut(first).await;
        assert_eq!(b.content(ino).await, expected);
    }
}

#[tokio::test(start_paused = true)]
async fn a_truncation_replaces_the_file_only_once() {
    let [a, b] = mounts(true).await;
    let ino = a.file("f", "old").await;
    let first = a.open(ino, OpenMode::Truncate).await.unwrap().handle;
    a.fsync(first).await.unwrap();
    let second = b.writer(ino).await;
    b.put(second, 1, "B").await;
    b.shut(second).await;
    a.put(first, 0, "A").await;
    a.shut(first).await;
    assert_eq!(b.content(ino).await, b"AB");
}

#[tokio::test(start_paused = true)]
async fn stores_to_one_page_merge_however_often_it_is_written_back() {
    for close_to_open in [true, false] {
        let [a, b] = mounts(close_to_open).await;
        let ino = a.file("f", "......").await;
        let (mut first, mut second) = (Page::map(&a, ino).await, Page::map(&b, ino).await);
        first.store(0, b'A').await;
        second.store(5, b'B').await;
        second.sync().await;
        // The timer merges, and neither page is read again.
        sleep(std::time::Duration::from_secs(6)).await;
        assert_eq!(mount(&a.link.cluster, true).await.content(ino).await, b"A....B");
        first.store(1, b'A').await;
        first.sync().await;
        second.store(4, b'B').await;
        second.store(5, b'.').await;
        second.sync().await;
        first.store(0, b'.').await;
        first.sync().await;
        assert_eq!(b.content(ino).await, b".A..B.");
    }
}

#[tokio::test(start_paused = true)]
async fn a_page_is_compared_with_what_it_was_read_from() {
    for close_to_open in [true, false] {
        let [a, b] = mounts(close_to_open).await;
        let ino = a.file("f", "...").await;
        let (mut page, other) = (Page::map(&a, ino).await, b.writer(ino).await);
        b.put(other, 2, "B").await;
        b.shut(other).await;
        // This moves the session on, and doesn't renew the page.
        assert_eq!(a.content(ino).await, b"..B");
        page.store(0, b'A').await;
        page.sync().await;
        assert_eq!(b.content(ino).await, b"A.B");

        let mut page = Page::map(&a, ino).await;
        page.store(2, b'.').await;
        page.sync().await;
        assert_eq!(b.content(ino).await, b"A..");
    }
}

#[tokio::test(start_paused = true)]
async fn a_write_of_unchanged_bytes_still_replaces_those_of_another_mount() {
    let [a, b] = mounts(true).await;
    let ino = a.file("f", "...").await;
    let (mut page, other) = (Page::map(&a, ino).await, b.writer(ino).await);
    b.put(other, 1, "BB").await;
    b.shut(other).await;
    a.put(page.1, 1, ".").await;
    page.store(0, b'A').await;
    page.sync().await;
    assert_eq!(b.content(ino).await, b"A.B");
}
