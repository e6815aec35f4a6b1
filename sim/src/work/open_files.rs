//! The workers of a mount that keep a file open, through any outage, and seldom sync it.
//!
//! A line whose write was accepted must be in the file in the end, unless its client crashed, its
//! `close` failed or its handle reported a loss. The last lines are left for the mount's timer.

use rand::{random_bool, random_range};
use weftfs_proxy::{Error, Handle, Ino, OpenMode, Position, Proxy};

use super::Worker;
use super::files::close;
use crate::history::Ledger;
use crate::values::content;

/// Enough long lines for a dblock.
const BURST_LINES: usize = 30;

/// A ledger that a client keeps open.
pub(super) struct OpenLedger {
    ledger: Ledger,
    handle: Option<Handle>,
    /// The lines that were accepted through the handle since its last `fsync`.
    unsynced: Vec<u64>,
}

/// Whether a collection took the blocks of a mount that was cut off, or a thin mount lost its node.
fn is_loss(error: &Error) -> bool {
    matches!(error, Error::Lost(_) | Error::BadHandle)
}

impl Worker<'_> {
    pub(super) async fn hold_open(&self, proxy: &Proxy, ledger: Ledger) -> OpenLedger {
        let mut held = OpenLedger { ledger, handle: None, unsynced: Vec::new() };
        let step = async || {
            let outcome = self.add_lines(proxy, &mut held).await;
            if let Some(handle) = held.handle.take_if(|_| outcome.as_ref().is_err_and(is_loss)) {
                held.unsynced.clear();
                let _ = close(proxy, handle, Ok(())).await;
            }
            outcome
        };
        self.repeat("an open file", step).await;
        held
    }

    async fn add_lines(&self, proxy: &Proxy, held: &mut OpenLedger) -> Result<(), Error> {
        let (history, len) = (&self.run.history, self.run.plan.line_bytes);
        let handle = match held.handle {
            Some(handle) => handle,
            None => {
                let ino = proxy.lookup(Ino::ROOT, held.ledger.name().into()).await?.ino;
                *held.handle.insert(proxy.open(ino, OpenMode::Write).await?.handle)
            }
        };
        let count = if random_bool(0.1) { BURST_LINES } else { 1 };
        let position = match held.ledger {
            Ledger::Striped => Position::At((history.lines_of(Ledger::Striped) * len) as u64),
            _ => Position::End,
        };
        let lines: Vec<_> = (0..count).map(|_| history.begin_line(self.id, held.ledger)).collect();
        let bytes = lines.iter().flat_map(|value| content(*value, len)).collect();
        proxy.write(handle, position, bytes, false).await?;
        held.unsynced.extend(lines);
        match random_range(0..10) {
            0..2 => _ = proxy.fsync(handle).await?,
            2 => {
                held.handle = None;
                close(proxy, handle, Ok(())).await.inspect_err(|_| held.unsynced.clear())?;
            }
            _ => return Ok(()),
        }
        held.unsynced.drain(..).for_each(|value| history.promise_line(value, true));
        Ok(())
    }

    /// Requires the lines that were never synced, unless the mount now reports them as lost.
    pub async fn promise_rest(&self, proxy: &Proxy, held: &OpenLedger) -> Result<(), String> {
        let Some(handle) = held.handle else { return Ok(()) };
        let is_kept = match proxy.read(handle, 0, 0).await {
            Err(error) if !is_loss(&error) => return Err(error.to_string()),
            outcome => outcome.is_ok(),
        };
        held.unsynced.iter().for_each(|value| self.run.history.promise_line(*value, is_kept));
        Ok(())
    }
}
