//! Immutable and append-only files and directories.

use std::path::Path;

use super::*;

const IMMUTABLE: InodeFlags = InodeFlags { is_immutable: true, is_append_only: false };
const APPEND_ONLY: InodeFlags = InodeFlags { is_immutable: false, is_append_only: true };
const ROOT: Ino = Ino::ROOT;

async fn rename(
    mount: &Mount,
    from: (Ino, &'static str),
    to: (Ino, &'static str),
) -> Result<(), Error> {
    mount.rename(from.0, from.1.into(), to.0, to.1.into(), RenameMode::Replace).await
}

#[tokio::test(start_paused = true)]
async fn either_flag_keeps_a_file_from_every_change_but_an_append() {
    for flags in [IMMUTABLE, APPEND_ONLY] {
        let [a, b] = mounts(true).await;
        let ino = a.file("f", "kept").await;
        b.file("other", "").await;
        a.set_flags(ino, flags).await.unwrap();
        assert_eq!((b.flags(ino).await, b.getattr(ino).await.unwrap().device), (Ok(flags), 0));
        let set = async |changes| b.setattr(ino, None, changes).await.err();
        let (none, then) = (AttrChanges::default(), Some(Timestamp::default()));
        let refusals = [
            b.open(ino, OpenMode::Write).await.err(),
            b.open(ino, OpenMode::Truncate).await.err(),
            set(AttrChanges { size: Some(0), ..none }).await,
            set(AttrChanges { mode: Some(0), ..none }).await,
            set(AttrChanges { atime: then, mtime: then, ..none }).await,
            b.set_xattr(ino, "user.a".into(), "".into(), XattrMode::Any).await.err(),
            b.link(ino, ROOT, "g".into()).await.err(),
            b.unlink(ROOT, "f".into()).await.err(),
            rename(&b, (ROOT, "f"), (ROOT, "g")).await.err(),
            rename(&b, (ROOT, "other"), (ROOT, "f")).await.err(),
        ];
        assert!(refusals.iter().all(|it| *it == Some(Error::Protected)), "{refusals:?}");
        let now = Some(Timestamp::now());
        assert_eq!(
            set(AttrChanges { atime: now, mtime: now, ..none }).await.is_some(),
            flags.is_immutable
        );
        if let Ok(Opened { handle, .. }) = b.open(ino, OpenMode::Append).await {
            b.write(handle, Position::End, "!".into(), false).await.unwrap();
            let overwrite = b.write(handle, Position::At(0), "?".into(), false).await;
            assert_eq!(overwrite, Err(Error::Protected));
            b.shut(handle).await;
        }
        assert_eq!(a.content(ino).await, &b"kept!"[..4 + usize::from(flags.is_append_only)]);

        a.maintenance().await.clone_path(Path::new("f"), Path::new("copy")).await.unwrap();
        b.unlink(ROOT, "copy".into()).await.unwrap();
        a.set_flags(ino, InodeFlags::default()).await.unwrap();
        b.unlink(ROOT, "f".into()).await.unwrap();
    }
}

#[tokio::test(start_paused = true)]
async fn a_directory_keeps_its_entries_even_from_a_mount_that_remembers_it_without_flags() {
    for flags in [IMMUTABLE, APPEND_ONLY] {
        let [a, b] = mounts(true).await;
        let dir = b.mkdir(ROOT, "d").await;
        b.mkdir(dir, "inner").await;
        b.mkdir(ROOT, "outer").await;
        a.set_flags(dir, flags).await.unwrap();
        assert_eq!(b.rmdir(dir, "inner".into()).await, Err(Error::Protected));
        assert_eq!(rename(&b, (dir, "inner"), (ROOT, "x")).await, Err(Error::Protected));
        assert_eq!(rename(&b, (ROOT, "outer"), (dir, "inner")).await, Err(Error::Protected));
        let additions = [
            b.make(dir, "new".into(), new(Kind::Fifo)).await.is_ok(),
            rename(&b, (ROOT, "outer"), (dir, "moved")).await.is_ok(),
        ];
        assert_eq!(additions, [flags.is_append_only; 2]);
        a.set_flags(dir, InodeFlags::default()).await.unwrap();
        b.rmdir(dir, "inner".into()).await.unwrap();
    }
}

#[tokio::test(start_paused = true)]
async fn the_setting_mount_commits_its_writes_and_another_mount_reports_its_own_as_lost() {
    let [a, b] = mounts(true).await;
    let ino = a.file("f", "..").await;
    let handles = [a.writer(ino).await, b.writer(ino).await];
    a.put(handles[0], 0, "a").await;
    b.put(handles[1], 1, "b").await;
    a.set_flags(ino, IMMUTABLE).await.unwrap();
    assert_eq!(b.fsync(handles[1]).await, Err(Error::Protected));
    assert_eq!(b.content(ino).await, b"a.");

    a.set_flags(ino, InodeFlags::default()).await.unwrap();
    b.put(handles[1], 1, "c").await;
    b.shut(handles[1]).await;
    assert_eq!(a.content(ino).await, b"ac");
}
