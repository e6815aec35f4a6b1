//! Reading an open file, and finding its holes.

use std::ops::Range;
use std::sync::Arc;

use bytes::Bytes;

use super::Guard;
use super::handles::OpenFile;
use crate::content::{Content, View};
use crate::error::Result;
use crate::local::Local;
use crate::{Error, Handle, Seek};

pub(super) const MAX_REQUEST_BYTES: u32 = 4 << 20;
const SEEK_SPANS: usize = 64;

/// The file as a read is to find it. It is dropped before any block is fetched.
pub(super) enum Sight<'a> {
    Session(Guard<'a>),
    Committed(Arc<Content>),
}

impl Sight<'_> {
    pub fn view(&self, range: Range<u64>, limit: usize) -> View {
        match self {
            Self::Session(state) => state.view(range, limit),
            Self::Committed(content) => View::of(content.clone(), range),
        }
    }
}

impl Local {
    pub(super) async fn sight<'a>(&self, file: &'a OpenFile) -> Result<Sight<'a>> {
        if self.options.close_to_open {
            let state = file.session.lock().await;
            file.check_reads(&state)?;
            return Ok(Sight::Session(state));
        }
        if file.session.summary().is_some_and(|summary| summary.is_dirty) {
            // Only pages from a mapping are left in a draft.
            self.commit(&mut file.session.lock().await).await?;
        }
        let latest = file.session.observe(self.iblock(file.session.ino).await?);
        Ok(Sight::Committed(latest.value.content))
    }

    /// Also notes what the caller's pages of `range` are read from.
    async fn sight_of_pages<'a>(&self, file: &'a OpenFile, range: Range<u64>) -> Result<Sight<'a>> {
        let mut state = match self.sight(file).await? {
            Sight::Session(state) => state,
            Sight::Committed(_) => {
                let mut state = file.session.lock().await;
                self.catch_up(&mut state, file.session.latest().ok_or(Error::Stale)?).await?;
                state.pages.is_tracked = true;
                state
            }
        };
        state.pages.note_current(range);
        Ok(Sight::Session(state))
    }

    pub async fn read(&self, handle: Handle, offset: u64, len: u32) -> Result<Bytes> {
        self.read_range(handle, offset, len, false).await
    }

    pub async fn read_pages(&self, handle: Handle, offset: u64, len: u32) -> Result<Bytes> {
        self.read_range(handle, offset, len, true).await
    }

    async fn read_range(
        &self,
        handle: Handle,
        offset: u64,
        len: u32,
        is_cached: bool,
    ) -> Result<Bytes> {
        if len > MAX_REQUEST_BYTES {
            return Err(Error::RequestTooLarge);
        }
        let (file, range) = (self.file(handle)?, offset..offset.saturating_add(len.into()));
        let ahead = file.stream.lock().note(range.clone(), self.dblocks.budget.window_bytes());
        let sight = match is_cached {
            true => self.sight_of_pages(&file, range.clone()).await?,
            false => self.sight(&file).await?,
        };
        let view = sight.view(range, usize::MAX);
        if let Some(ahead) = ahead.clone().map(|ahead| sight.view(ahead, usize::MAX))
            && !ahead.range.is_empty()
        {
            tokio::spawn(ahead.prefetch(self.dblocks.clone()));
        }
        drop(sight);
        view.read(&self.dblocks, ahead.is_some()).await
    }

    pub async fn seek(&self, handle: Handle, offset: u64, sought: Seek) -> Result<Option<u64>> {
        let (file, mut from) = (self.file(handle)?, offset);
        loop {
            let mut view = self.sight(&file).await?.view(from..u64::MAX, SEEK_SPANS);
            if view.range.is_empty() {
                return Ok((sought == Seek::Hole && from > offset).then_some(from));
            }
            for span in view.data(&self.dblocks, SEEK_SPANS).await? {
                match sought {
                    Seek::Data => return Ok(Some(span.range.start)),
                    Seek::Hole if span.range.start > from => break,
                    Seek::Hole => from = span.range.end,
                }
            }
            if sought == Seek::Hole && from < view.range.end {
                return Ok(Some(from));
            }
            from = view.range.end;
        }
    }
}
