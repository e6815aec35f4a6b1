//! A draft that is sent again on an eventual volume, where no receipt tells whether it has been applied.
//!
//! Another mount may have read the first sending and written over it. So a repeat keeps the first one's place
//! in the order of contents, and it is left out if it has been *overtaken*: a later content has changed bytes
//! that it writes. Either that content was made from the draft's, or the two are concurrent and the later wins.

use std::sync::Arc;

use super::Guard;
use super::state::Pending;
use crate::AttrChanges;
use crate::data::{Dblocks, Divergence, View};
use crate::error::Result;
use crate::format::{CHUNK, Content};

/// Whether `latest` has overtaken the session's draft. An append undoes nothing, and so never is.
pub(super) async fn is_overtaken(
    dblocks: &Dblocks,
    state: &Guard<'_>,
    latest: &Arc<Content>,
) -> Result<bool> {
    let may_be =
        |it: &&Pending| it.is_repeat && !it.appends && it.changes == AttrChanges::default();
    let Some(pending) = state.pending.as_ref().filter(may_be) else { return Ok(false) };
    if latest.stamp <= state.sent_stamp || latest.stamp == state.base.stamp {
        return Ok(false);
    }
    if pending.replaces {
        return Ok(true);
    }
    let ranges: Vec<_> = pending.draft.ranges(0..state.base.size.max(latest.size)).collect();
    for range in ranges {
        for start in range.clone().step_by(CHUNK as usize) {
            let part = start..range.end.min(start + CHUNK);
            let views = [&state.base, latest].map(|it| View::of(it.clone(), part.clone()));
            if Divergence::between(dblocks, part, views).await?.is_some_and(|it| it.differs()) {
                return Ok(true);
            }
        }
    }
    Ok(false)
}
