//! The earlier values of a key, for `weftfs kv get` and `weftfs kv versions`.

use std::ops::Bound;

use clap::Args;
use weftfs_kvstore::{Change, Error, Keyspace, Version};

use super::values::escaped;
use crate::error::Result;
use crate::output::emit;

const PAGE_VERSIONS: usize = 1000;

#[derive(Args)]
#[group(multiple = false)]
pub struct WhenArgs {
    /// Print the value that the key had at this version
    #[arg(long, value_name = "VERSION")]
    at: Option<u64>,
    /// Print the value of the key's last write before this version
    #[arg(long, value_name = "VERSION")]
    before: Option<u64>,
    /// Print the value of the key's first write after this version
    #[arg(long, value_name = "VERSION")]
    after: Option<u64>,
}

#[derive(Args)]
pub struct SpanArgs {
    /// The lowest version to print
    #[arg(long, value_name = "VERSION", default_value = "0", hide_default_value = true)]
    from: u64,
    /// The highest version to print
    #[arg(long, value_name = "VERSION")]
    to: Option<u64>,
    /// Stop after this many versions
    #[arg(long, value_name = "COUNT")]
    limit: Option<usize>,
}

impl WhenArgs {
    pub fn is_now(&self) -> bool {
        self.at.or(self.before).or(self.after).is_none()
    }

    pub async fn find(
        &self,
        keyspace: &Keyspace,
        key: &[u8],
    ) -> std::result::Result<Option<Change>, Error> {
        match (self.before, self.after) {
            (Some(version), _) => keyspace.predecessor(key, Version(version)).await,
            (_, Some(version)) => keyspace.successor(key, Version(version)).await,
            _ => keyspace.get_at(key, Version(self.at.unwrap_or(u64::MAX))).await,
        }
    }
}

pub async fn list(keyspace: &Keyspace, key: &[u8], span: &SpanArgs) -> Result<()> {
    let (mut from, mut left) =
        (Bound::Included(Version(span.from)), span.limit.unwrap_or(usize::MAX));
    let to = span.to.map_or(Bound::Unbounded, |it| Bound::Included(Version(it)));
    while let page @ [.., last] =
        &keyspace.versions(key, (from, to), left.min(PAGE_VERSIONS)).await?[..]
    {
        let line = |it: &Change| match &it.value {
            Some(value) => format!("put\t{}\t{}\n", it.version.0, escaped(value)),
            None => format!("delete\t{}\n", it.version.0),
        };
        if !emit(page.iter().map(line).collect::<String>().as_bytes())? {
            break;
        }
        (from, left) = (Bound::Excluded(last.version), left - page.len());
    }
    Ok(())
}
