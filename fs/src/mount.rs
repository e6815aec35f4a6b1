//! Starts a mount's FUSE session, serves it, and ends it with a last commit.

use std::io;
use std::os::fd::AsFd;
use std::path::PathBuf;
use std::time::Duration;

use fuser::{Session, SessionUnmounter};
use tokio::sync::oneshot;
use tokio::task::spawn_blocking;
use tokio::time::timeout;
use weftfs_proxy::{DBLOCK_BYTES, Proxy};

use crate::error::{MountError, one_line};
use crate::mountpoint::{Mounted, Mountpoint};
use crate::requests::{Requests, Settings};

/// How long programs get to close their files once the mount is told to stop.
const GRACE: Duration = Duration::from_secs(2);

/// A mounted volume. It needs a tokio runtime, and [`serve`](Self::serve) ends it in good order.
pub struct Mount {
    proxy: Proxy,
    path: PathBuf,
    device: Option<String>,
    unmounter: SessionUnmounter,
    ended: oneshot::Receiver<io::Result<()>>,
}

impl Mount {
    /// Returns once the mount works. `volume` is what `df` shows. On failure the proxy is closed.
    pub async fn start(proxy: Proxy, volume: &str, at: Mountpoint) -> Result<Self, MountError> {
        let requests = Requests::new(
            proxy.clone(),
            at.origin.clone(),
            Settings { root: weftfs_proxy::Ino::ROOT, hard: false },
        );
        let (parts, config) = (requests.parts.clone(), at.options.config(volume));
        let (path, (end, ended)) = (at.path.clone(), oneshot::channel());
        let mount = move || {
            let mut session = Session::new(requests, &at.path, &config)?;
            parts.pages.notifier.get_or_init(|| session.notifier());
            parts.grants.revoke_through(session.as_fd().try_clone_to_owned()?);
            let unmounter = session.unmount_callable();
            std::thread::Builder::new().spawn(move || end.send(session.run()))?;
            let device = Mounted::at(&at.path).map(|mounted| mounted.device);
            if let Some(device) = &device {
                // Only root may set the read-ahead, which is otherwise 128 KiB.
                let setting = format!("/sys/class/bdi/{device}/read_ahead_kb");
                let _ = std::fs::write(setting, (DBLOCK_BYTES >> 10).to_string());
            }
            io::Result::Ok((unmounter, device))
        };
        match spawn_blocking(mount).await.unwrap_or_else(|error| Err(error.into())) {
            Ok((unmounter, device)) => Ok(Self { proxy, path, device, unmounter, ended }),
            Err(error) => {
                let _ = proxy.close().await;
                Err(MountError::Refused { path, reason: one_line(&error.to_string()) })
            }
        }
    }

    /// Serves until it is unmounted or `stop` completes, and then commits what is left.
    pub async fn serve(self, stop: impl Future<Output = ()>) -> Result<(), MountError> {
        let Self { proxy, path, device, mut unmounter, mut ended } = self;
        let outcome = tokio::select! {
            outcome = &mut ended => outcome.unwrap_or(Ok(())),
            () = stop => {
                // After a lazy unmount the path has no mount, or has another one.
                let is_ours = Mounted::at(&path).map(|mounted| mounted.device) == device;
                let unmount = move || if is_ours { unmounter.unmount() } else { Ok(()) };
                let unmounted = spawn_blocking(unmount).await;
                let _ = timeout(GRACE, ended).await;
                unmounted.unwrap_or_else(|error| Err(error.into()))
            }
        };
        proxy.close().await.map_err(|error| MountError::WritesLost(error.to_string()))?;
        outcome.map_err(MountError::Kernel)
    }
}
