//! `weftfs watch`: prints the changes under a path as JSON lines.

use std::os::unix::ffi::OsStrExt;
use std::path::{Path, PathBuf};

use serde_json::json;
use weftfs_fs::Location;
use weftfs_kvstore::Cursor;
use weftfs_proxy::{Action, Event, Kind};

use crate::args::ClusterArg;
use crate::error::{At, Error, Result};
use crate::mounted_path::{MountedPath, about};
use crate::output::{emit, note, rfc3339};

pub async fn run(
    cluster: &ClusterArg,
    path: &Path,
    cursor: Option<Cursor>,
    limit: Option<usize>,
) -> Result<()> {
    let found = MountedPath::find(path)?;
    let (at, mut left, mut last) = (&found.at, limit.unwrap_or(usize::MAX), None);
    if cursor.is_none() {
        path.metadata().at(path)?;
    }
    let follow = async |upkeep: &weftfs_proxy::Upkeep| {
        let mut watch = upkeep.watch(&at.path, cursor).await.map_err(about(path))?;
        note(format_args!("watching from {}", watch.cursor()));
        while left > 0 {
            last = Some(watch.cursor().clone());
            for event in watch.next().await?.iter().take(left) {
                left = if emit(format!("{}\n", line(at, event)).as_bytes())? {
                    left - 1
                } else {
                    return Ok(());
                };
            }
        }
        Ok(())
    };
    match (found.with_volume(cluster, follow).await, last) {
        // Changes under other paths may have advanced the cursor since the last line printed.
        (Err(Error::Interrupted), Some(cursor)) => {
            note(format_args!("stopped at {cursor}"));
            Ok(())
        }
        (outcome, _) => outcome,
    }
}

fn line(at: &Location, event: &Event) -> serde_json::Value {
    let (action, from) = match &event.action {
        Action::Create => ("create", None),
        Action::Write => ("write", None),
        Action::Delete => ("delete", None),
        Action::Rename(from) => ("rename", Some(from)),
        _ => ("attributes", None),
    };
    let kind = match event.kind {
        Kind::File => "file",
        Kind::Directory => "directory",
        Kind::Symlink => "symlink",
        _ => "special",
    };
    let mut line = json!({
        "event": action,
        "type": kind,
        "inode": event.ino.0,
        "time": rfc3339(event.time),
        "cursor": event.cursor.to_string(),
    });
    for (field, path) in [("path", &event.path)].into_iter().chain(from.map(|it| ("from", it))) {
        let shown = path
            .strip_prefix(&at.root)
            .ok()
            .map(|it| PathBuf::from_iter(at.mountpoint.join(it).components()));
        line[field] = json!(shown.as_ref().map(|it| it.to_string_lossy()));
        if let Some(raw) = shown.filter(|it| it.to_str().is_none()) {
            line[format!("{field}_bytes")] = json!(raw.as_os_str().as_bytes());
        }
    }
    line
}
