//! The `weftfs` binary, with real node processes and real mounts.

mod browser;
mod commands;
mod compare;
mod credentials;
mod damage;
mod eventual;
mod fault_run;
mod faults;
mod fixtures;
mod growth;
mod histories;
mod kv;
mod leases;
mod locks;
mod monitoring;
mod posix;
mod registers;
mod rig;
mod sequential;
mod sessions;
mod space;
