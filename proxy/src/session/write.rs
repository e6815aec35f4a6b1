//! Everything that changes a file's bytes, as edits of its session's draft.

use std::ops::Range;
use std::sync::atomic::Ordering;

use bytes::Bytes;

use super::read::{MAX_REQUEST_BYTES, Sight};
use super::state::Pending;
use super::{Guard, Session};
use crate::content::{Draft, Span};
use crate::error::Result;
use crate::local::Local;
use crate::{
    Allocation, Attr, AttrChanges, Error, Handle, Ino, MAX_FILE_BYTES, Position, Timestamp,
};

/// One copy shares at most this much, or about this many extents.
const COPY_BYTES: u64 = 1 << 30;
const COPY_SPANS: usize = 1024;

pub(super) enum Change {
    Write(u64, Bytes),
    Append(Bytes),
    Truncate(u64),
    Allocate(Range<u64>, Allocation),
    /// The range becomes the spans, with holes between them. They are vouched for up to this epoch.
    Replace(Range<u64>, Vec<Span>, u64),
}

pub(super) struct Edit {
    change: Change,
    unprivileged: bool,
    /// Now, unless it is given.
    mtime: Option<Timestamp>,
}

impl Edit {
    pub fn new(change: Change) -> Self {
        Self { change, unprivileged: false, mtime: None }
    }
}

/// `len` bytes from `offset`, if a file can have them.
fn range(offset: u64, len: u64) -> Result<Range<u64>> {
    let end = offset.checked_add(len).filter(|end| *end <= MAX_FILE_BYTES);
    Ok(offset..end.ok_or(Error::FileTooLarge)?)
}

impl Local {
    pub async fn write(
        &self,
        handle: Handle,
        position: Position,
        data: Bytes,
        unprivileged: bool,
    ) -> Result<u64> {
        let len = data.len() as u64;
        if len > MAX_REQUEST_BYTES.into() {
            return Err(Error::RequestTooLarge);
        }
        let change = match position {
            Position::At(offset) if len == 0 => return self.file(handle).map(|_| offset),
            Position::At(offset) => Change::Write(range(offset, len)?.start, data),
            Position::End => Change::Append(data),
        };
        let size = self.edit(handle, Edit { unprivileged, ..Edit::new(change) }).await?;
        Ok(if let Position::At(offset) = position { offset } else { size - len })
    }

    pub async fn allocate(
        &self,
        handle: Handle,
        offset: u64,
        len: u64,
        allocation: Allocation,
    ) -> Result<()> {
        let range = match allocation {
            Allocation::Punch => offset..offset.saturating_add(len).min(MAX_FILE_BYTES),
            Allocation::Extend | Allocation::Zero => range(offset, len)?,
        };
        self.edit(handle, Edit::new(Change::Allocate(range, allocation))).await.map(drop)
    }

    pub async fn copy(
        &self,
        source: Handle,
        from: u64,
        target: Handle,
        to: u64,
        len: u64,
    ) -> Result<u64> {
        let source = self.file(source)?;
        let wanted = from..from.saturating_add(len.min(COPY_BYTES));
        let _unpinned = self.fences.copies.read().await;
        let vouched = || source.session.vouched.load(Ordering::SeqCst);
        let (before, mut sight) = (vouched(), self.sight(&source).await?);
        let vouched = before.min(vouched());
        if let Sight::Session(state) = &mut sight {
            // The target's commit won't wait for these.
            let uploaded = source.session.uploads.finish().await;
            self.or_fail(state, uploaded)?;
        }
        let mut view = sight.view(wanted, COPY_SPANS);
        drop(sight);
        let spans = view.data(&self.dblocks, COPY_SPANS).await?;
        let copied = view.range.end - from;
        if copied > 0 {
            let range = range(to, copied)?;
            let spans = spans.into_iter().map(|span| span.moved(from, to)).collect();
            self.edit(target, Edit::new(Change::Replace(range, spans, vouched))).await?;
        }
        Ok(copied)
    }

    /// Without a handle there is no close to wait for, so it commits.
    pub async fn resize(
        &self,
        ino: Ino,
        handle: Option<Handle>,
        size: u64,
        mtime: Option<Timestamp>,
    ) -> Result<Attr> {
        let edit = Edit { mtime, ..Edit::new(Change::Truncate(range(0, size)?.end)) };
        if let Some(handle) = handle {
            self.edit(handle, edit).await?;
            return self.session_attr(&self.file(handle)?.session);
        }
        let session = self.hold(ino);
        let iblock = self.file_iblock(ino).await?;
        self.leave_first_version(ino, &iblock).await?;
        let mut state = session.lock().await;
        self.catch_up(&mut state, iblock)?;
        self.apply(&mut state, edit).await?;
        self.commit_last(&mut state, Some(Timestamp::now().nanos()), true).await?;
        drop(state);
        self.session_attr(&session)
    }

    /// Returns the file's size just after it.
    async fn edit(&self, handle: Handle, edit: Edit) -> Result<u64> {
        let file = self.file(handle)?;
        if !file.is_writable {
            return Err(Error::NotWritable);
        }
        let failures = file.session.summary().map_or(0, |summary| summary.failures);
        let mut state = file.session.lock().await;
        if self.options.close_to_open {
            // Going on after lost writes would commit a file with a gap in it.
            file.check_failures(&state)?;
            file.has_written.store(true, Ordering::Relaxed);
        } else {
            file.check_fence(&state)?;
            // Those that queued behind a write that ran out of time don't each wait again.
            state
                .failures
                .last
                .clone()
                .filter(|_| state.failures.count > failures)
                .map_or(Ok(()), Err)?;
        }
        file.owes_version.store(true, Ordering::Relaxed);
        self.apply(&mut state, edit).await?;
        let size = state.size();
        drop(state);
        self.relieve().await;
        Ok(size)
    }

    pub(super) async fn apply(&self, state: &mut Guard<'_>, edit: Edit) -> Result<()> {
        if state.session.latest().is_some_and(|it| it.has_xattrs) {
            Box::pin(self.drop_capabilities(state.session.ino)).await?;
        }
        let appends = matches!(edit.change, Change::Append(_));
        // Appends move with the end of the file and other writes don't, so no draft has both.
        if state.pending.as_ref().is_some_and(|pending| pending.appends != appends) {
            self.commit(state).await?;
        }
        let (session, size, now) = (state.session, state.size(), Timestamp::now());
        if let Change::Append(data) = &edit.change {
            range(size, data.len() as u64)?;
        }
        let has_set_id = || session.latest().is_some_and(|it| it.mode != it.unprivileged_mode());
        let at_once = !self.options.close_to_open || (edit.unprivileged && has_set_id());
        let draft = state.pending.take().map(|pending| pending.draft).unwrap_or_default();
        let pending = state.pending.insert(Pending {
            draft,
            appends,
            unprivileged: edit.unprivileged && at_once,
            mtime: edit.mtime.unwrap_or(now),
            ctime: now,
            changes: AttrChanges::default(),
            version: None,
        });
        let drafted = self.draft(&mut pending.draft, edit.change, size, session).await;
        self.or_fail(state, drafted)?;
        if at_once { self.commit(state).await } else { Ok(()) }
    }

    async fn draft(
        &self,
        draft: &mut Draft,
        change: Change,
        size: u64,
        session: &Session,
    ) -> Result<()> {
        session.uploads.check().await?;
        let mut spans = Vec::new();
        match change {
            Change::Write(offset, data) => spans.push(Span::memory(offset, data)),
            Change::Append(data) => spans.push(Span::memory(size, data)),
            Change::Replace(range, data, vouched) => {
                session.vouched.fetch_min(vouched, Ordering::SeqCst);
                spans.extend([Span::hole(range)].into_iter().chain(data))
            }
            Change::Allocate(range, Allocation::Zero) => spans.push(Span::hole(range)),
            Change::Allocate(range, Allocation::Punch) => draft.punch(range),
            Change::Allocate(range, Allocation::Extend) => draft.extend(range.end),
            Change::Truncate(size) => draft.truncate(size),
        }
        for span in spans {
            draft.put(span, &self.dblocks, &session.uploads).await?;
        }
        Ok(())
    }
}
