//! The earlier versions of files, on a volume that keeps them.
//!
//! Each handle that writes saves a *version*, a copy of the iblock, when it is closed. Taking a name
//! from an inode saves a *former name*, with the iblock as it was then. So the versions of a path outlive
//! its file and its directories, and continue across a program that saves by renaming.

mod history;
mod trim;

pub use self::history::FileVersion;
pub(crate) use self::history::History;
pub(crate) use self::trim::trim_versions;
