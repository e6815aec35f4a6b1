//! Watching a path.

use std::path::{Path, PathBuf};

use super::*;

async fn events(watch: &mut Watch, count: usize) -> Vec<Event> {
    let mut events = Vec::new();
    while events.len() < count {
        let next = tokio::time::timeout(std::time::Duration::from_mins(1), watch.next());
        events.extend(next.await.unwrap().unwrap());
    }
    events
}

#[tokio::test(start_paused = true)]
async fn a_watch_gives_the_changes_under_its_path_in_order_and_resumes_from_a_cursor() {
    let [a, _] = mounts(true).await;
    let (dir, maintenance) = (a.mkdir(Ino::ROOT, "d").await, a.maintenance().await);
    let mut watch = maintenance.watch(Path::new("d"), None).await.unwrap();
    a.file("outside", "text").await;
    let handle = a.create(dir, Some("f".into()), new(Kind::File)).await.unwrap().handle;
    a.put(handle, 0, "text").await;
    a.shut(handle).await;
    a.rename(dir, "f".into(), dir, "g".into(), RenameMode::Replace).await.unwrap();
    a.unlink(dir, "g".into()).await.unwrap();

    let summary = |it: &Event| (it.action.clone(), it.path.clone());
    let [f, g] = ["d/f", "d/g"].map(PathBuf::from);
    let expected = [
        (Action::Create, f.clone()),
        (Action::Write, f.clone()),
        (Action::Rename(f), g.clone()),
        (Action::Delete, g),
    ];
    let all = events(&mut watch, 4).await;
    assert_eq!(Vec::from_iter(all.iter().map(summary)), expected);
    let mut resumed = maintenance.watch(Path::new("d"), Some(all[1].cursor.clone())).await.unwrap();
    assert_eq!(Vec::from_iter(events(&mut resumed, 2).await.iter().map(summary)), expected[2..]);
}
