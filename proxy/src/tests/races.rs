//! Two mounts at once. The store's delays differ from round to round, and so does the order.

use super::*;

const ROUNDS: usize = 60;

#[tokio::test(start_paused = true)]
async fn appends_all_land_whole() {
    for close_to_open in [true, false] {
        let [a, b] = mounts(close_to_open).await;
        let ino = a.file("log", "").await;
        let append = async |mount: &Mount, letter: u8| {
            let handle = mount.writer(ino).await;
            for _ in 0..ROUNDS {
                mount.write(handle, Position::End, vec![letter; 300].into(), false).await.unwrap();
                mount.fsync(handle).await.unwrap();
            }
        };
        tokio::join!(append(&a, b'a'), append(&b, b'b'));
        let log = a.content(ino).await;
        let count = |letter| log.chunks(300).filter(|line| *line == [letter; 300]).count();
        assert_eq!((count(b'a'), count(b'b'), log.len()), (ROUNDS, ROUNDS, 600 * ROUNDS));
    }
}

#[tokio::test(start_paused = true)]
async fn of_two_renames_that_would_close_a_loop_one_fails() {
    let [a, b] = mounts(true).await;
    for round in 0..ROUNDS {
        let top =
            a.make(Ino::ROOT, round.to_string().into(), new(Kind::Directory)).await.unwrap().ino;
        let (x, y) = (a.mkdir(top, "x").await, a.mkdir(top, "y").await);
        let (in_x, in_y) = (a.mkdir(x, "in").await, a.mkdir(y, "in").await);
        let mut outcomes: [_; 2] = tokio::join!(
            a.rename(top, "x".into(), in_y, "x".into(), RenameMode::Replace),
            b.rename(top, "y".into(), in_x, "y".into(), RenameMode::Replace),
        )
        .into();
        outcomes.sort_by_key(Result::is_err);
        assert_eq!(outcomes, [Ok(()), Err(Error::Loop)]);
    }
}

#[tokio::test(start_paused = true)]
async fn of_two_equal_renames_one_finds_the_source_gone() {
    let [a, b] = mounts(true).await;
    for round in 0..4 * ROUNDS as u64 {
        a.file("job", "").await;
        let claim = async |mount: &Mount, after_ms| {
            tokio::time::sleep(std::time::Duration::from_millis(after_ms)).await;
            let mode = if round % 2 == 0 { RenameMode::Replace } else { RenameMode::NoReplace };
            mount.rename(Ino::ROOT, "job".into(), Ino::ROOT, "claimed".into(), mode).await
        };
        let mut outcomes: [_; 2] = tokio::join!(claim(&a, 0), claim(&b, round / 30)).into();
        outcomes.sort_by_key(Result::is_err);
        assert_eq!(outcomes, [Ok(()), Err(Error::NotFound)]);
        a.unlink(Ino::ROOT, "claimed".into()).await.unwrap();
    }
}

#[tokio::test(start_paused = true)]
async fn no_file_is_made_in_a_directory_that_is_removed() {
    let [a, b] = mounts(true).await;
    let mut removals = 0;
    for round in 0..ROUNDS {
        let name = Bytes::from(round.to_string());
        let dir = a.make(Ino::ROOT, name.clone(), new(Kind::Directory)).await.unwrap().ino;
        let make = async {
            tokio::time::sleep(std::time::Duration::from_millis(round as u64 / 4)).await;
            b.make(dir, "f".into(), new(Kind::File)).await.map(drop)
        };
        match tokio::join!(a.rmdir(Ino::ROOT, name), make) {
            (Ok(()), Err(Error::NotFound)) => removals += 1,
            other => assert_eq!(other, (Err(Error::NotEmpty), Ok(()))),
        }
    }
    assert!((1..ROUNDS).contains(&removals), "both orders are met");
}

#[tokio::test(start_paused = true)]
async fn a_name_that_is_being_replaced_is_always_there() {
    let [a, b] = mounts(true).await;
    let dir = a.mkdir(Ino::ROOT, "elsewhere").await;
    a.file("f", "").await;
    let replace = async {
        for _ in 0..ROUNDS {
            a.make(dir, "new".into(), new(Kind::File)).await.unwrap();
            a.rename(dir, "new".into(), Ino::ROOT, "f".into(), RenameMode::Replace).await.unwrap();
        }
    };
    let watch = async {
        for _ in 0..4 * ROUNDS {
            assert_eq!(b.lookup(Ino::ROOT, "f".into()).await.map(|attr| attr.links), Ok(1));
            assert!(
                b.list(Ino::ROOT, 9).await.iter().any(|it| it.name == "f" && it.attr.is_some())
            );
        }
    };
    tokio::join!(replace, watch);
}
