//! Committing a draft: its blocks first, and then the swap of the iblock.

use std::cmp::Reverse;
use std::sync::Arc;
use std::sync::atomic::Ordering;
use std::time::{SystemTime, UNIX_EPOCH};

use weftfs_kvstore::{Batch, Version};

use super::Guard;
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
    /// Any failure of a session's writes goes through here.
    pub(super) fn or_fail<T>(&self, state: &mut Guard<'_>, outcome: Result<T>) -> Result<T> {
        outcome.inspect_err(|error| {
            state.fail(error, self.unique());
            state.session.uploads.abandon();
            if state.locks.reservation.is_held {
                // The commit may still arrive, and only a swap of the table keeps it from the next lock's holder.
                state.locks.reservation.end();
                self.mark_stale(state);
            }
        })
    }

    pub(super) fn catch_up(&self, state: &mut Guard<'_>, iblock: Versioned<Iblock>) -> Result<()> {
        let latest = state.session.observe(iblock);
        let outcome = state.catch_up(&latest, self.unique());
        self.or_fail(state, outcome)
    }

    /// Leaves the session without a draft, whether it succeeds or not.
    pub(super) async fn commit(&self, state: &mut Guard<'_>) -> Result<()> {
        self.commit_merging(state, false).await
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
        self.commit(state).await
    }

    /// For a writer that is done. On a volume with versions it leaves the one with that number, also if all
    /// has been committed already.
    pub(super) async fn commit_last(
        &self,
        state: &mut Guard<'_>,
        version: Option<u64>,
        merge: bool,
    ) -> Result<()> {
        let version = version.filter(|_| self.keeps_versions());
        if let Some((number, latest)) =
            version.zip(state.session.latest()).filter(|_| !state.is_dirty())
        {
            return self.leave_version(state.session.ino, latest, number).await;
        }
        state.expect_no_more(version);
        self.commit_merging(state, merge).await
    }

    /// If another mount has committed meanwhile, the draft is laid over its content when `merge`
    /// is set, when every write is to land, under a lock, and for appends. Otherwise this
    /// session's content replaces it.
    async fn commit_merging(&self, state: &mut Guard<'_>, merge: bool) -> Result<()> {
        let Some(pending) = &state.pending else { return Ok(()) };
        let merge =
            merge || pending.appends || !self.options.close_to_open || !state.locks.own.is_empty();
        let outcome = Box::pin(self.swap_content(state, merge)).await;
        self.or_fail(state, outcome)
    }

    async fn swap_content(&self, state: &mut Guard<'_>, merge: bool) -> Result<()> {
        let (session, ino) = (state.session, state.session.ino);
        let mut attempts = Attempts::new(self);
        // With the stamp of what it was made from.
        let mut made: Option<(u64, Arc<Content>)> = None;
        loop {
            let old = session.latest().ok_or(Error::Stale)?;
            if merge {
                state.catch_up(&old, self.unique())?;
            }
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
                Arc::make_mut(&mut content).stamp = self.stamp_after(old.content.stamp);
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
            if !(state.locks.own.is_empty() || self.is_eventual) {
                batch.expect(Part::Locks.of(ino), state.locks.version);
            }
            let vouched = session.vouched.load(Ordering::SeqCst);
            let vouched =
                self.pass_fence(&mut batch, ino, [&old.content, &new.content], vouched).await?;
            if let Some(version) = attempts.commit(batch, &[ino]).await? {
                session.vouched.fetch_max(vouched, Ordering::SeqCst);
                let new = Versioned { version, value: new };
                state.pending = None;
                state.stand_on(&new);
                state.publish();
                session.observe(new);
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

    /// Brings the mount's drafts back within their budget, the heaviest first. The caller holds no
    /// session's lock. A failure is left for the handles of the session that met it.
    pub(super) async fn relieve(&self) {
        let budget_bytes = self.dblocks.budget.draft_bytes();
        let weight_bytes = || self.sessions.draft_bytes.load(Ordering::Relaxed);
        if weight_bytes() <= budget_bytes {
            return;
        }
        let mut sessions = self.sessions.dirty();
        sessions.sort_by_cached_key(|session| Reverse(session.weight_bytes()));
        // Sealing leaves only the names of blocks. If those are too many, they are committed.
        for commit in [false, true] {
            for session in &sessions {
                if weight_bytes() <= budget_bytes / 4 * 3 {
                    return;
                }
                let mut state = session.lock().await;
                if commit {
                    let _ = self.commit(&mut state).await;
                } else if let Some(pending) = &mut state.pending {
                    let sealed = pending.draft.seal(&self.dblocks, &session.uploads).await;
                    let _ = self.or_fail(&mut state, sealed);
                }
            }
        }
    }
}
