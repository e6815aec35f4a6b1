//! Passes the library's log on to `tracing`, under the target `raft`.
//!
//! Each level is lowered by one. The library reports every election as information and every lost
//! quorum as a warning, and a node may have a thousand groups.

use std::fmt::{self, Write};

use slog::{Drain, KV, Level, Logger, OwnedKVList, Record};
use weftfs_kv_core::ids::GroupId;

pub(super) fn logger(group: GroupId) -> Logger {
    Logger::root(ToTracing(group), slog::o!())
}

struct ToTracing(GroupId);

impl Drain for ToTracing {
    type Ok = ();
    type Err = slog::Never;

    fn log(&self, record: &Record<'_>, _: &OwnedKVList) -> Result<(), slog::Never> {
        let (group, line) = (self.0, Line(record));
        match record.level() {
            Level::Critical | Level::Error => tracing::warn!(target: "raft", %group, "{line}"),
            Level::Warning => tracing::info!(target: "raft", %group, "{line}"),
            Level::Info => tracing::debug!(target: "raft", %group, "{line}"),
            Level::Debug | Level::Trace => tracing::trace!(target: "raft", %group, "{line}"),
        }
        Ok(())
    }
}

/// A record's message with its fields. It is formatted only if its level is enabled.
struct Line<'a>(&'a Record<'a>);

impl fmt::Display for Line<'_> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let mut fields = Fields(String::new());
        self.0.kv().serialize(self.0, &mut fields).map_err(|_| fmt::Error)?;
        write!(f, "{}{}", self.0.msg(), fields.0)
    }
}

struct Fields(String);

impl slog::Serializer for Fields {
    fn emit_arguments(&mut self, key: slog::Key, value: &fmt::Arguments<'_>) -> slog::Result {
        Ok(write!(self.0, " {key}={value}")?)
    }
}
