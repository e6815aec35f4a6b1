//! The `weftfs` binary, with real node processes and real mounts.

mod browser;
mod commands;
mod compare;
mod eventual;
mod faults;
mod histories;
mod kv;
mod locks;
mod posix;
mod registers;
mod rig;
mod sequential;
mod sessions;
