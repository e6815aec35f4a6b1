//! The workers of a mount that share files with other mounts: registers and ledgers.

use std::time::Duration;

use bytes::Bytes;
use rand::{random_bool, random_range};
use weftfs_kvstore::Consistency;
use weftfs_proxy::{
    Error, Handle, Ino, Kind, Lock, LockKind, LockSpace, NewInode, OpenMode, Position, Proxy,
};

use super::locks::{TURNSTILE, take_lock};
use super::{Worker, is_thin};
use crate::history::{ClientId, Ledger};
use crate::plan::Subject;
use crate::values::{REGISTERS, content};
use crate::world::net;

const OWNER: u64 = 1;

pub(super) fn new(kind: Kind) -> NewInode {
    NewInode::new(kind, 0o755, 0, 0)
}

pub(super) async fn prepare(proxy: &Proxy) -> Result<(), Error> {
    for name in REGISTERS.into_iter().chain(Ledger::ALL.map(Ledger::name)).chain([TURNSTILE]) {
        match proxy.make(Ino::ROOT, name.into(), new(Kind::File)).await {
            Ok(_) | Err(Error::Exists) => {}
            Err(error) => return Err(error),
        }
    }
    Ok(())
}

/// Closes the file as the kernel would, whatever `outcome` is.
pub(super) async fn close<T>(
    proxy: &Proxy,
    handle: Handle,
    outcome: Result<T, Error>,
) -> Result<T, Error> {
    let flushed = proxy.flush(handle, OWNER).await;
    let _ = proxy.release(handle).await;
    outcome.and_then(|it| flushed.map(|_| it))
}

/// One session on a file of the top directory.
pub(super) async fn session<T>(
    proxy: &Proxy,
    (name, mode): (impl Into<Bytes>, OpenMode),
    work: impl AsyncFnOnce(Handle) -> Result<T, Error>,
) -> Result<T, Error> {
    let ino = proxy.lookup(Ino::ROOT, name.into()).await?.ino;
    let handle = proxy.open(ino, mode).await?.handle;
    close(proxy, handle, work(handle).await).await
}

impl Worker<'_> {
    pub(super) async fn on_files(&self, proxy: &Proxy) {
        tokio::join!(
            self.repeat("a register", async || self.use_register(proxy).await),
            self.repeat("appending", async || self.append(proxy).await),
            self.repeat("locking", async || self.add_under_lock(proxy).await),
            self.on_turnstile(proxy),
        );
    }

    async fn use_register(&self, proxy: &Proxy) -> Result<(), Error> {
        let (history, file) = (&self.run.history, random_range(0..REGISTERS.len()));
        let (name, len) = (REGISTERS[file], self.run.plan.value_bytes[file]);
        if random_bool(0.5) {
            let write = async |value| {
                let write =
                    async |it| proxy.write(it, Position::At(0), content(value, len), false).await;
                session(proxy, (name, OpenMode::Write), write).await.map(drop)
            };
            self.access(async |id| history.write((id, file), write).await).await?;
        }
        for (file, name) in REGISTERS.into_iter().enumerate().filter(|_| random_bool(0.7)) {
            let read = async |id| {
                let (call, way) = (history.begin(id), random_range(0..8));
                let read = async |it| {
                    if way < 2 {
                        // A node of the first release refuses this.
                        let _ = proxy.follow(it, way == 0).await;
                    }
                    proxy.read(it, 0, 1 << 20).await
                };
                let mode = if way == 2 { OpenMode::Execute } else { OpenMode::Read };
                let bytes = session(proxy, (name, mode), read).await?;
                self.run.end_read(call, file, &bytes);
                Ok::<_, Error>(())
            };
            self.access(read).await?;
        }
        Ok(())
    }

    /// Tells `access` which mount it is. Where a read need not meet a write, a thin mount is a new one
    /// with each connection, and an access that spans two belongs to neither.
    async fn access<T>(&self, access: impl AsyncFnOnce(ClientId) -> T) -> T {
        let ((host, incarnation), plan) = (self.id, &self.run.plan);
        let may_miss = matches!(plan.subject,
            Subject::Volume(_, Consistency::Eventual(it)) if it.r() + it.w() <= it.n());
        let forgets = may_miss && is_thin(self.run, host);
        let now = || (host, incarnation + if forgets { net::connections(host) } else { 0 });
        let id = now();
        let outcome = access(id).await;
        if now() != id {
            self.run.history.reassign_last(id);
        }
        outcome
    }

    async fn append(&self, proxy: &Proxy) -> Result<(), Error> {
        let (ledger, len) = (Ledger::Appended, self.run.plan.line_bytes);
        let add = async |value| {
            let write = async |it| proxy.write(it, Position::End, content(value, len), false).await;
            session(proxy, (ledger.name(), OpenMode::Write), write).await.map(|_| true)
        };
        self.run.history.add_line((self.id, ledger), add).await
    }

    async fn add_under_lock(&self, proxy: &Proxy) -> Result<(), Error> {
        let (ledger, len) = (Ledger::Locked, self.run.plan.line_bytes);
        let add = async |value| {
            let write = async |handle| {
                let lock = |kind| Lock::new(LockSpace::Range, OWNER, kind);
                let taken = take_lock(proxy, handle, lock(LockKind::Exclusive)).await;
                assert_ne!(taken, Err(Error::Deadlock), "this owner holds no lock");
                taken?;
                let end = Position::At(proxy.getattr_open(handle).await?.size);
                proxy.write(handle, end, content(value, len), false).await?;
                proxy.set_lock(handle, lock(LockKind::Unlocked), Duration::ZERO).await
            };
            session(proxy, (ledger.name(), OpenMode::Write), write).await.map(|_| true)
        };
        self.run.history.add_line((self.id, ledger), add).await
    }
}
