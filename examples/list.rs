//! Lists the top directory of a volume without mounting it.
//!
//!     cargo run --example list -- CLUSTER_FILE VOLUME

use weftfs_kvstore::ClusterFile;
use weftfs_proxy::{Ino, Options, Proxy};

#[tokio::main]
async fn main() -> Result<(), Box<dyn std::error::Error>> {
    let [_, cluster, volume] = &std::env::args().collect::<Vec<_>>()[..] else {
        return Err("usage: list CLUSTER_FILE VOLUME".into());
    };
    let cluster = ClusterFile::load(cluster.as_ref())?;
    let proxy = Proxy::connect(&cluster, volume, Options::default()).await?;

    let mut cursor = 0;
    while let page @ [.., last] = &proxy.readdir(Ino::ROOT, cursor, 256, true).await?[..] {
        for entry in page {
            if let Some(attr) = entry.attr {
                println!("{:04o} {:>12} {}", attr.mode, attr.size, entry.name.escape_ascii());
            }
        }
        cursor = last.cursor;
    }
    Ok(proxy.close().await?)
}
