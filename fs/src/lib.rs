//! A weftfs volume as a FUSE mount: kernel requests become calls of a proxy.
//!
//! The kernel checks permissions, and caches a name or attributes only while the proxy lends them. It
//! keeps a file's pages only while the proxy says that they are still the file's bytes.

mod attrs;
mod control;
mod dispatch;
mod errno;
mod error;
mod files;
mod lifetimes;
mod listing;
mod locks;
mod mount;
mod mountpoint;
mod options;
mod pages;
mod recall;
mod requests;
mod set_id;
mod xattrs;

pub use error::MountError;
pub use mount::Mount;
pub use mountpoint::{Location, Mountpoint, locate, unmount, volume_of};
pub use options::MountOptions;
