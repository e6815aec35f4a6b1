//! Moving an open file onto another mount's commit, without an `open` or a lock.
//!
//! A commit *extends* a content if it leaves all of its bytes as they are and adds others. Any other commit
//! *rewrites* it. A reader can move onto an extension at any time, and never finds a mixture of two contents.

use std::sync::Arc;

use super::Sessions;
use super::table::Hold;
use crate::data::{Dblocks, Divergence, View};
use crate::error::Result;
use crate::format::{CHUNK, Content, Iblock, Versioned};
use crate::{Error, Followed, Handle, Opened};

const SPANS_AT_ONCE: usize = 1024;
/// Content that takes more reading than this to compare counts as rewritten.
const MAX_COMPARED_CHUNKS: usize = 16;

async fn extends(dblocks: &Dblocks, old: &Arc<Content>, new: &Arc<Content>) -> Result<bool> {
    let (mut from, mut compared) = (0, 0);
    while from < old.size && old.size < new.size {
        let mut ours = View::of(old.clone(), from..old.size);
        let ours_spans = ours.data(dblocks, SPANS_AT_ONCE).await?;
        let mut theirs = View::of(new.clone(), ours.range.clone());
        let theirs_spans = theirs.data(dblocks, 2 * SPANS_AT_ONCE).await?;
        let same = ours_spans.iter().zip(&theirs_spans).take_while(|(a, b)| a == b).count();
        let differing = [&ours_spans, &theirs_spans].map(|it| it.get(same));
        let Some(start) = differing.iter().flatten().map(|it| it.range.start).min() else {
            from = theirs.range.end;
            continue;
        };
        let range = start..old.size.min(start + CHUNK);
        let views = [old, new].map(|it| View::of(it.clone(), range.clone()));
        compared += 1;
        if compared > MAX_COMPARED_CHUNKS
            || Divergence::between(dblocks, range.clone(), views)
                .await?
                .is_some_and(|it| it.differs())
        {
            return Ok(false);
        }
        from = range.end;
    }
    Ok(old.size < new.size)
}

/// Whether the session has nothing to commit, and reads other content than `latest` has.
fn is_behind(session: &Hold, latest: &Iblock) -> bool {
    session.summary().is_some_and(|it| !it.is_dirty && it.stamp != latest.content.stamp)
}

impl Sessions {
    async fn move_on(&self, session: &Hold, latest: Versioned<Iblock>) -> Result<()> {
        let mut state = session.lock().await;
        if state.is_dirty() { Ok(()) } else { self.flusher.catch_up(&mut state, latest).await }
    }

    pub async fn refresh(&self, handle: Handle) -> Result<Opened> {
        let session = &self.table.file(handle)?.session;
        let latest = session.latest().ok_or(Error::Stale)?;
        if is_behind(session, &latest) {
            self.move_on(session, latest).await?;
        }
        let generation = session.summary().ok_or(Error::Stale)?.generation;
        Ok(Opened { handle, attr: self.table.session_attr(session)?, generation })
    }

    pub async fn follow(&self, handle: Handle, past_rewrites: bool) -> Result<Followed> {
        let session = &self.table.file(handle)?.session;
        let latest = session.observe(self.metadata.iblock(session.ino).await?);
        let mut is_behind = is_behind(session, &latest);
        if is_behind {
            let base = session.lock().await.base.clone();
            is_behind = !(past_rewrites || extends(&self.dblocks, &base, &latest.content).await?);
            if !is_behind {
                self.move_on(session, latest).await?;
            }
        }
        let generation = session.summary().ok_or(Error::Stale)?.generation;
        Ok(Followed { attr: self.table.session_attr(session)?, generation, is_behind })
    }
}
