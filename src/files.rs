//! The commands that take paths in a mount: `weftfs clone`, `versions`, `restore` and `watch`.
//!
//! Each finds the cluster and the volume by the path, and then works there with a cluster file's credential.

use std::io::Write;
use std::os::unix::ffi::OsStrExt;
use std::path::{Path, PathBuf};
use std::time::{Duration, SystemTime, UNIX_EPOCH};

use serde_json::json;
use weftfs_fs::Location;
use weftfs_kvstore::Cursor;
use weftfs_proxy::{Action, Error as ProxyError, Event, FileVersion, Kind, Timestamp};

use crate::cli::{ClusterArg, Parsed};
use crate::error::{At, Error, Result};
use crate::kv::emit;
use crate::origin::MountedPath;
use crate::say;
use crate::size::size;
use crate::table::table;

/// The last that RFC 3339 can write.
const LAST_TIME: Duration = Duration::from_secs(253_402_300_799);

pub fn moment(time: Timestamp) -> String {
    let time = SystemTime::from(time).clamp(UNIX_EPOCH, UNIX_EPOCH + LAST_TIME);
    humantime::format_rfc3339_millis(time).to_string()
}

pub fn version_id(text: &str) -> Parsed<u32> {
    u32::from_str_radix(text, 16).map_err(|_| "give one that `weftfs versions` shows".to_owned())
}

/// Says which path a refusal is about.
fn about(path: &Path) -> impl Fn(ProxyError) -> Error {
    move |error| match error {
        ProxyError::Exists => Error::Taken(path.to_owned()),
        ProxyError::Loop => Error::WithinSource(path.to_owned()),
        ProxyError::NotFound
        | ProxyError::NotDirectory
        | ProxyError::NameTooLong
        | ProxyError::BadName => {
            Error::Path { path: path.to_owned(), source: std::io::Error::other(error) }
        }
        error => error.into(),
    }
}

pub async fn clone(cluster: &ClusterArg, source: &Path, target: &Path) -> Result<()> {
    source.metadata().at(source)?;
    let (from, to) = (MountedPath::find(source)?, MountedPath::find(target)?);
    if !from.may_share_volume_with(&to) {
        return Err(Error::OtherVolume(target.to_owned()));
    }
    from.with_volume(cluster, async |it| match to.is_in(it).await? {
        true => it.clone_path(&from.at.path, &to.at.path).await.map_err(about(target)),
        false => Err(Error::OtherVolume(target.to_owned())),
    })
    .await
}

pub async fn versions(cluster: &ClusterArg, path: &Path) -> Result<()> {
    let found = MountedPath::find(path)?;
    let list =
        async |it: &weftfs_proxy::Upkeep| it.versions(&found.at.path).await.map_err(about(path));
    let all = found.with_volume(cluster, list).await?;
    if all.is_empty() {
        return Err(Error::NoVersions(path.to_owned()));
    }
    let row = |it: FileVersion| {
        let state = if it.is_current { "current" } else { "" };
        [format!("{:08x}", it.id), moment(it.time), size(it.size), state.to_owned()]
    };
    say(table(["VERSION", "CLOSED", "SIZE", ""], all.into_iter().map(row)));
    Ok(())
}

pub async fn restore(cluster: &ClusterArg, path: &Path, id: Option<u32>) -> Result<()> {
    let found = MountedPath::find(path)?;
    let restore =
        async |it: &weftfs_proxy::Upkeep| it.restore(&found.at.path, id).await.map_err(about(path));
    let version = found.with_volume(cluster, restore).await?;
    say(format_args!("restored version {:08x} of {}", version.id, moment(version.time)));
    Ok(())
}

pub async fn watch(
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
        let _ = writeln!(std::io::stderr(), "watching from {}", watch.cursor());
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
        // Changes elsewhere have moved it on since the last line.
        (Err(Error::Interrupted), Some(cursor)) => {
            let _ = writeln!(std::io::stderr(), "stopped at {cursor}");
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
        "time": moment(event.time),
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
