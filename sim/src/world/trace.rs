//! The record of a run: every event goes into one hash, and may be printed.

use std::cell::{Cell, RefCell};
use std::fmt::{self, Display};
use std::io::Write;

use tracing_subscriber::fmt::format::Writer;

/// How much of a run is printed.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord, clap::ValueEnum)]
pub enum Detail {
    /// Nothing.
    #[default]
    None,
    /// Faults, calls, and what the processes log.
    Calls,
    /// Also every delivery of a packet and every use of a disk.
    All,
}

thread_local! {
    static HASHER: RefCell<blake3::Hasher> = RefCell::default();
    static DETAIL: Cell<Detail> = const { Cell::new(Detail::None) };
}

fn stamp() -> String {
    format!("{:10.6} {}", super::now().as_secs_f64(), super::current().host)
}

pub(super) fn print(detail: Detail) {
    DETAIL.set(detail);
    if detail > Detail::None {
        let stamp: fn(&mut Writer<'_>) -> fmt::Result = |line| line.write_str(&stamp());
        let log = tracing_subscriber::fmt().with_timer(stamp).with_target(false);
        log.with_max_level(tracing::Level::DEBUG).init();
    }
}

/// Prints a line, or ends the process if nobody reads any more.
pub fn say(line: impl Display) {
    if writeln!(std::io::stdout(), "{line}").is_err() {
        std::process::exit(1);
    }
}

/// Records an event. Its text goes into the hash, and is printed from [`Detail::Calls`] on.
pub fn note(what: impl Display) {
    let line = format!("{} {what}", stamp());
    HASHER.with_borrow_mut(|hasher| _ = hasher.update(line.as_bytes()));
    if DETAIL.get() >= Detail::Calls {
        say(line);
    }
}

/// Records a packet or a use of a disk. `what` is only printed, and `facts` are hashed.
pub(super) fn note_detail(facts: &[u8], what: fmt::Arguments<'_>) {
    let now = super::now().as_nanos() as u64;
    HASHER.with_borrow_mut(|hasher| _ = hasher.update(&now.to_le_bytes()).update(facts));
    if DETAIL.get() == Detail::All {
        say(format_args!("{} {what}", stamp()));
    }
}

pub(super) fn hash() -> blake3::Hash {
    HASHER.with_borrow(blake3::Hasher::finalize)
}
