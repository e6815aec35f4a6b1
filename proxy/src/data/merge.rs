//! A three-way merge of bytes, for pages that are written whole though only a part was changed.

use std::ops::Range;

use bytes::Bytes;

use super::view::assemble;
use super::{Dblocks, View};
use crate::Error;
use crate::error::Result;

/// One range of a file as a writer read it, and as it is now that others have written it.
pub(crate) struct Divergence {
    start: u64,
    origin: Bytes,
    theirs: Bytes,
}

impl Divergence {
    /// Both views are of `range`, and count as zeros past their ends. Returns `None`, without
    /// reading a dblock, if both take the range from the same places.
    pub async fn between(
        dblocks: &Dblocks,
        range: Range<u64>,
        [mut origin, mut theirs]: [View; 2],
    ) -> Result<Option<Self>> {
        let compare = async {
            let origin = origin.data(dblocks, usize::MAX).await?;
            let theirs = theirs.data(dblocks, usize::MAX).await?;
            if origin == theirs {
                return Ok(None);
            }
            let origin = assemble(dblocks, origin, range.clone(), false).await?;
            let theirs = assemble(dblocks, theirs, range.clone(), false).await?;
            Ok(Some(Self { start: range.start, origin, theirs }))
        };
        match compare.await {
            // With nothing left to compare with, every byte of the writer's counts as changed.
            Err(Error::Lost(_)) => Ok(None),
            outcome => outcome,
        }
    }

    pub fn differs(&self) -> bool {
        self.origin != self.theirs
    }

    /// Puts their bytes wherever `ours` still has the origin's. Returns the runs of such bytes in
    /// which that made a difference.
    pub fn merge_into(&self, ours: &mut [u8]) -> Vec<Range<u64>> {
        let (mut runs, mut at) = (Vec::new(), 0);
        while at < ours.len() {
            let same = ours[at..].iter().zip(&self.origin[at..]).take_while(|(a, b)| a == b);
            let run = at..at + same.count();
            if ours[run.clone()] != self.theirs[run.clone()] {
                ours[run.clone()].copy_from_slice(&self.theirs[run.clone()]);
                runs.push(self.start + run.start as u64..self.start + run.end as u64);
            }
            at = run.end + 1;
        }
        runs
    }
}
