//! What the kernel is shown of an inode: the node that a name leads to, its attributes and its bytes.
//!
//! Each of these may move an open file onto another mount's commit, and the kernel's pages with it.

use std::sync::Arc;
use std::time::Duration;

use bytes::Bytes;
use fuser::{Errno, INodeNo};
use tokio::time::timeout;
use weftfs_proxy::{Attr, Error, ErrorKind, Followed, Handle, Ino, Proxy};

use crate::errno::Result;
use crate::nodes::{Nodes, is_alias, plain_node};
use crate::pages::Pages;
use crate::tail::Ask;

/// An open file stays readable in an outage, so a `read` waits only this long for other mounts' commits.
const READ_ASK_TIMEOUT: Duration = Duration::from_secs(1);

/// The answer to a lookup.
pub(crate) struct Entry {
    pub node: INodeNo,
    pub attr: Attr,
}

pub(crate) struct Views {
    pub proxy: Proxy,
    pub pages: Arc<Pages>,
    pub nodes: Arc<Nodes>,
}

impl Views {
    pub fn entry(&self, attr: Attr) -> Entry {
        let node = self.nodes.look_up(attr.ino);
        Entry { node, attr: self.pages.shown(node, attr) }
    }

    /// Looks up a name, and brings the file up to date if it is open. Programs carry a size from
    /// `stat` to the `open` that follows, and so does the kernel.
    pub async fn lookup(&self, dir: Ino, name: Bytes) -> Result<Entry> {
        let mut attr = self.proxy.lookup(dir, name).await?;
        let node = self.nodes.node(attr.ino);
        let program = self.pages.program(node);
        let open = || self.pages.any_handle(node).filter(|_| self.proxy.close_to_open());
        if let Some(handle) = program.map(|(source, _)| source).or_else(open) {
            match self.proxy.refresh(handle).await {
                Ok(fresh) => {
                    if program.is_some_and(|(_, generation)| generation != fresh.generation) {
                        self.nodes.replace(attr.ino, node);
                    }
                    self.pages.catch_up(node, fresh.generation).await;
                    attr = fresh.attr;
                }
                Err(_) => attr = self.proxy.getattr(attr.ino).await?,
            }
        }
        Ok(self.entry(attr))
    }

    /// Looks up "." or "..", as the kernel does to open a file handle whose inode it has dropped.
    pub async fn lookup_dot(&self, node: INodeNo, is_parent: bool) -> Result<Entry> {
        let mut ino = self.nodes.ino(node);
        if is_parent && node != INodeNo::ROOT {
            ino = self.proxy.readdir(ino, 1, 1, false).await?.first().ok_or(Errno::ESTALE)?.ino;
        }
        let attr = self.proxy.getattr(ino).await?;
        // A walk up that comes to the volume's top has missed the mounted directory.
        if attr.links == 0 || (ino == Ino::ROOT && ino != self.nodes.root) || is_alias(node) {
            return Err(Errno::ESTALE.into());
        }
        let node = plain_node(self.nodes.root, ino);
        Ok(Entry { node, attr: self.pages.shown(node, attr) })
    }

    /// The kernel gives a handle when it needs the size for a `read`, a `write` or an `lseek`.
    pub async fn getattr(&self, node: INodeNo, handle: Option<Handle>) -> Result<Attr> {
        let attr = match (self.follow(node, handle).await?, handle) {
            (Some(attr), _) => attr,
            (None, Some(handle)) => self.proxy.getattr_open(handle).await?,
            (None, None) => self.proxy.getattr(self.nodes.ino(node)).await?,
        };
        Ok(self.pages.shown(node, attr))
    }

    /// The handle to read through. A node from which a program runs has only that program's bytes.
    fn source(&self, node: INodeNo, handle: Handle) -> Handle {
        self.pages.program(node).map_or(handle, |(source, _)| source)
    }

    fn noted(&self, node: INodeNo, offset: u64, data: Bytes) -> Bytes {
        if !data.is_empty() {
            self.pages.with_tail(node, |tail| tail.note_read(offset + data.len() as u64));
        }
        data
    }

    /// Reads pages for the kernel's cache.
    pub async fn read_pages(
        &self,
        node: INodeNo,
        handle: Handle,
        offset: u64,
        len: u32,
    ) -> Result<Bytes> {
        let data = self.proxy.read_pages(self.source(node, handle), offset, len).await?;
        Ok(self.noted(node, offset, data))
    }

    /// Reads past the kernel's cache. The kernel then doesn't ask for the size, so finding the end is the ask.
    pub async fn read(
        &self,
        node: INodeNo,
        handle: Handle,
        offset: u64,
        len: u32,
    ) -> Result<Bytes> {
        let mut data = self.proxy.read(self.source(node, handle), offset, len).await?;
        if data.is_empty()
            && self.follow(node, Some(handle)).await?.is_some_and(|it| it.size > offset)
        {
            self.pages.bypassed(node, offset).await;
            data = self.proxy.read(handle, offset, len).await?;
        }
        Ok(self.noted(node, offset, data))
    }

    /// Answers an [`Ask`] about an open file. `None` if the session is to answer as it stands.
    async fn follow(&self, node: INodeNo, reader: Option<Handle>) -> Result<Option<Attr>> {
        let ask = if reader.is_some() { Ask::Read } else { Ask::Stat };
        let handle =
            reader.or_else(|| self.pages.any_handle(node)).filter(|_| self.proxy.close_to_open());
        let asked = self.pages.with_tail(node, |tail| (tail.asks_again(ask), tail.is_at_end(ask)));
        let Some((handle, (is_again, is_at_end))) = handle.zip(asked) else { return Ok(None) };
        // Without leases, each look takes a message.
        if !(is_again || self.proxy.grants_caching()) {
            return Ok(None);
        }
        let followed = self.proxy.follow(handle, is_at_end);
        let followed = match ask {
            Ask::Read => timeout(READ_ASK_TIMEOUT, followed).await.ok().and_then(|it| it.ok()),
            Ask::Stat => match followed.await {
                Err(error)
                    if error == Error::BadHandle || error.kind() == ErrorKind::Unsupported =>
                {
                    None
                }
                outcome => Some(outcome?),
            },
        };
        let Some(Followed { attr, generation, is_behind, .. }) = followed else { return Ok(None) };
        let noted = self
            .pages
            .with_tail(node, |tail| (tail.note_size(attr.size), tail.note_answer(ask, is_behind)));
        match noted {
            // The kernel drops the pages when it takes a new size, and would ignore this answer if it were
            // told to drop them now.
            Some((true, _)) | None => {}
            // Without its pages, a reader that is on its way shows itself by its next read.
            Some((_, true)) => self.pages.drop_from(node, 0).await,
            Some(_) => self.pages.catch_up(node, generation).await,
        }
        Ok(Some(attr))
    }
}
