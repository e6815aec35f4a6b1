//! Committing a draft: its blocks first, and then the swap of the iblock.

use std::cmp::Reverse;
use std::sync::Arc;
use std::sync::atomic::Ordering;
use std::time::{SystemTime, UNIX_EPOCH};

use tokio::time::Instant;
use weftfs_kvstore::{Batch, Version};

use super::Guard;
use super::state::Pending;
use crate::content::Content;
use crate::error::Result;
use crate::format::keys::{self, Part};
use crate::format::{Iblock, encode};
use crate::local::Local;
use crate::namespace::swap;
use crate::records::{Attempts, Versioned, get, parse};
use crate::watch::{Notice, What, announce};
use crate::{AttrChanges, Error};

impl Local {
    /// Moves the session onto `iblock` or a newer one, with its draft on top.
    pub(super) async fn catch_up(
        &self,
        state: &mut Guard<'_>,
        iblock: Versioned<Iblock>,
    ) -> Result<()> {
        self.settle_draft(state).await?;
        let latest = state.session.observe(iblock);
        let outcome = self.rebase(state, &latest).await;
        self.or_fail(state, outcome)
    }

    async fn rebase(&self, state: &mut Guard<'_>, latest: &Versioned<Iblock>) -> Result<()> {
        state.move_onto(latest, self.unique())?;
        if state.is_dirty() { Box::pin(self.merge_pages(state)).await } else { Ok(()) }
    }

    /// Comes before any change to a draft, as its last commit may have been applied after all.
    pub(crate) async fn settle_draft(&self, state: &mut Guard<'_>) -> Result<()> {
        if state.doubt().is_none() {
            return Ok(());
        }
        let outcome = Box::pin(self.resolve_doubt(state)).await;
        self.or_fail(state, outcome)
    }

    /// Sends the draft's blocks again if any upload has failed, and waits for them then.
    pub(super) async fn resend(&self, state: &mut Guard<'_>) -> Result<()> {
        let uploads = &state.session.uploads;
        if !uploads.have_failed().await {
            return Ok(());
        }
        let links = state.pending.iter().flat_map(|pending| pending.draft.links());
        let needed = links.map(|link| link.block).collect();
        let outcome = Box::pin(uploads.resend(&needed)).await;
        self.or_fail(state, outcome)
    }

    /// After a failure the draft is tried again in the background, unless it had to be dropped.
    pub(super) async fn commit(&self, state: &mut Guard<'_>) -> Result<()> {
        let Some(pending) = &mut state.pending else { return Ok(()) };
        pending.due = Some(Instant::now());
        self.settle_draft(state).await?;
        self.resend(state).await?;
        let outcome = Box::pin(self.swap_content(state)).await;
        self.or_fail(state, outcome)
    }

    /// Commits the draft and `changes` at once, for a writer that is about to close.
    pub(crate) async fn commit_with(
        &self,
        state: &mut Guard<'_>,
        changes: AttrChanges,
    ) -> Result<()> {
        state.touch(None);
        state.expect_no_more(None);
        state.pending.iter_mut().for_each(|pending| pending.changes = changes);
        let outcome = self.commit(state).await;
        state.pending.iter_mut().for_each(|pending| pending.changes = AttrChanges::default());
        outcome
    }

    /// For a writer that is done. On a volume with versions it leaves the one with that number, also if all
    /// has been committed already.
    pub(super) async fn commit_last(
        &self,
        state: &mut Guard<'_>,
        version: Option<u64>,
    ) -> Result<()> {
        let version = version.filter(|_| self.keeps_versions());
        // A commit that is in doubt may turn out to have been applied, without this version.
        let is_left = state.is_dirty() && state.doubt().is_none();
        state.expect_no_more(version);
        self.commit(state).await?;
        match version.zip(state.session.latest()).filter(|_| !is_left) {
            Some((number, latest)) => self.leave_version(state.session.ino, latest, number).await,
            None => Ok(()),
        }
    }

    /// If another mount has committed meanwhile, the draft is laid over its content. Only one with a
    /// truncation, and under no lock, replaces that.
    async fn swap_content(&self, state: &mut Guard<'_>) -> Result<()> {
        let (session, ino) = (state.session, state.session.ino);
        let Some(pending) = &state.pending else { return Ok(()) };
        let merges = !pending.replaces || state.is_under_lock();
        let quorums = self.volume.as_ref().and_then(|volume| volume.info().quorums());
        if merges && quorums.is_some_and(|it| it.r() > 1) {
            // Only one replica checks the swap, and a read of R brings it what the others have.
            self.reread(state).await?;
        }
        let mut attempts = Attempts::new(self);
        // With the stamp of what it was made from.
        let mut made: Option<(u64, Arc<Content>)> = None;
        loop {
            let old = session.latest().ok_or(Error::Stale)?;
            if merges {
                self.rebase(state, &old).await?;
            }
            let stamp = self.stamp_after(old.content.stamp.max(state.sent_stamp));
            let is_under_lock = state.is_under_lock();
            let base = state.base.clone();
            let Some(pending) = &mut state.pending else { return Ok(()) };
            let mut content = match made.take().filter(|(stamp, _)| *stamp == base.stamp) {
                Some((_, content)) => content,
                None => {
                    let draft = &mut pending.draft;
                    draft.apply(&base, self.unique(), &self.dblocks, &session.uploads).await?.into()
                }
            };
            session.uploads.finish().await?;
            made = Some((base.stamp, content.clone()));
            if self.is_eventual {
                Arc::make_mut(&mut content).stamp = stamp;
            }

            let mode = if pending.unprivileged { old.unprivileged_mode() } else { old.mode };
            let (mtime, ctime) = (pending.mtime, pending.ctime.max(old.ctime));
            let new = Iblock { content, mode, mtime, ctime, ..old.value.clone() };
            let new = new.with(&pending.changes);
            let mut batch = Batch::default();
            swap(&mut batch, ino, &old, &new);
            pending.version.map(|number| batch.put(keys::version(ino, number), encode(&new)));
            announce(&mut batch, ino, &[Notice::of_inode(What::Written, ino, &new)]);
            if !attempts.has_turn() {
                batch.expect(Part::Turn.of(ino), None);
            }
            if is_under_lock && !self.is_eventual {
                batch.expect(Part::Locks.of(ino), state.locks.version);
            }
            let vouched = session.vouched.load(Ordering::SeqCst);
            let vouched =
                self.pass_fence(&mut batch, ino, [&old.content, &new.content], vouched).await?;
            state.sent_stamp = stamp;
            if let Some(pending) = state.pending.as_mut().filter(|pending| pending.is_accepted) {
                pending.doubt = Some(self.doubt(&mut batch, ino, (old, new.clone())));
            }
            let version = attempts.commit(batch, &[ino]).await?;
            self.end_doubt(state);
            if let Some(version) = version {
                session.vouched.fetch_max(vouched, Ordering::SeqCst);
                self.note_commit(state, Versioned { version, value: new });
                return Ok(());
            }
            if let Some(turn) = self.reread(state).await?
                && !attempts.has_turn()
            {
                attempts.stand_back(ino, turn).await?;
                self.reread(state).await?;
            }
        }
    }

    pub(super) fn note_commit(&self, state: &mut Guard<'_>, new: Versioned<Iblock>) {
        self.end_draft(state);
        state.stand_on(&new);
        state.publish();
        state.session.observe(new);
    }

    pub(super) fn end_draft(&self, state: &mut Guard<'_>) -> Option<Pending> {
        self.sessions.kept.lock().remove(&state.session.ino);
        state.pages.end_draft();
        state.pending.take()
    }

    /// Of concurrent contents, the one with the highest stamp wins. So it is the time, and past
    /// that of the content that it replaces.
    pub(crate) fn stamp_after(&self, replaced: u64) -> u64 {
        let now = SystemTime::now().duration_since(UNIX_EPOCH).unwrap_or_default();
        (now.as_nanos() as u64).max(replaced).saturating_add(1 + self.unique() % 1024)
    }

    /// Reads the iblock, the table of locks and the fence, and returns the version of the turn if it is taken.
    pub(super) async fn reread(&self, state: &mut Guard<'_>) -> Result<Option<Version>> {
        let ino = state.session.ino;
        let keys =
            [Part::Iblock.of(ino), Part::Locks.of(ino), Part::Turn.of(ino), self.fence_key(ino)];
        let [iblock, locks, turn, fence] = get(&*self.records, keys).await?;
        self.note_fence(ino, fence)?;
        state.session.observe(parse(iblock)?.ok_or(Error::Stale)?);
        if !self.has_own_locks(state.session.ino) {
            self.adopt_locks(state, parse(locks)?)?;
        }
        Ok(turn.map(|turn| turn.version))
    }

    /// Brings the mount's drafts back within their budget, the heaviest first, or says why it can't.
    /// The caller holds no session's lock.
    pub(super) async fn relieve(&self) -> Result<()> {
        let budget_bytes = self.dblocks.budget.draft_bytes();
        let counters = [&*self.sessions.draft_bytes, &self.dblocks.unsent_bytes];
        let weight_bytes = || counters.iter().map(|it| it.load(Ordering::Relaxed)).sum::<usize>();
        if weight_bytes() <= budget_bytes {
            return Ok(());
        }
        let (mut sessions, mut outcome) = (self.sessions.dirty(), Ok(()));
        sessions.sort_by_cached_key(|session| Reverse(session.weight_bytes()));
        // Sealing leaves only the names of blocks. If those are too many, they are committed.
        for commit in [false, true] {
            for session in &sessions {
                if weight_bytes() <= budget_bytes / 4 * 3 {
                    return Ok(());
                }
                let mut state = session.lock().await;
                let relieved = if commit {
                    self.commit(&mut state).await
                } else {
                    self.seal(&mut state).await
                };
                match relieved {
                    Err(error) if error.is_transient() => return Err(error),
                    // The loss of a draft is for that session's own handles to report.
                    Err(error) if state.is_dirty() => outcome = Err(error),
                    _ => {}
                }
            }
        }
        if weight_bytes() <= budget_bytes { Ok(()) } else { outcome }
    }

    async fn seal(&self, state: &mut Guard<'_>) -> Result<()> {
        self.resend(state).await?;
        let uploads = &state.session.uploads;
        let Some(pending) = &mut state.pending else { return Ok(()) };
        let sealed = pending.draft.seal(&self.dblocks, uploads).await;
        self.or_fail(state, sealed)
    }
}
