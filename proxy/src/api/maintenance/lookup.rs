//! Finding an inode by its name, without a mount.

use super::Maintenance;
use crate::error::Result;
use crate::metadata::Committed;
use crate::{Attr, Ino};

impl Maintenance {
    /// The committed attributes of what `name` in `dir` stands for.
    pub async fn lookup(&self, dir: Ino, name: &[u8]) -> Result<Attr> {
        self.mount.metadata.lookup(dir, name, &Committed).await
    }
}
