//! Adds one to a record by compare-and-swap. Any number of these can run at once.
//!
//!     cargo run --example counter -- CLUSTER_FILE VOLUME

use std::time::Duration;

use weftfs_kvstore::{Batch, Client, ClusterFile, Key, Outcome, RecordStore};

#[tokio::main]
async fn main() -> Result<(), Box<dyn std::error::Error>> {
    let [_, cluster, volume] = &std::env::args().collect::<Vec<_>>()[..] else {
        return Err("usage: counter CLUSTER_FILE VOLUME".into());
    };
    let cluster = ClusterFile::load(cluster.as_ref())?;
    let volume = Client::connect(&cluster, Duration::from_secs(30)).await?.volume(volume).await?;

    // The filesystem's keys all start with a lower-case letter.
    let key = Key::new(0, "Example counter");
    loop {
        let old = volume.get(std::slice::from_ref(&key)).await?.remove(0);
        let count = old.as_ref().map_or(0, |record| record.counter()) + 1;
        let mut batch = Batch::default();
        batch.expect(key.clone(), old.map(|record| record.version));
        batch.put(key.clone(), count.to_le_bytes().to_vec());
        if volume.commit(batch).await? != Outcome::Conflict {
            println!("{count}");
            return Ok(());
        }
    }
}
