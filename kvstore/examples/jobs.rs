//! Three workers share out ten jobs by compare-and-swap, while a watch reports who took which.
//!
//! ```sh
//! weftfs local start /tmp/cluster
//! cargo run -p weftfs-kvstore --example jobs -- /tmp/cluster/cluster.toml
//! ```

use std::time::Duration;

use weftfs_kvstore::{Client, ClusterFile, Code, Error, Expected, Keyspace, Outcome, Protocol};

const JOBS: usize = 10;

async fn work(jobs: &Keyspace, worker: &'static str) -> Result<(), Error> {
    for (key, _) in jobs.scan("job/", "", JOBS).await?.entries {
        let free = Expected::Value("free".into());
        if jobs.compare_and_swap(&key, free, worker).await? != Outcome::Conflict {
            jobs.append("log", format!("{worker} did {}\n", key.escape_ascii())).await?;
        }
    }
    Ok(())
}

async fn share_out(jobs: &Keyspace) -> Result<(), Error> {
    for job in 0..JOBS {
        jobs.put(format!("job/{job}"), "free").await?;
    }
    let mut watch = jobs.watch("job/").await?;
    tokio::try_join!(work(jobs, "red"), work(jobs, "green"), work(jobs, "blue"))?;
    for _ in 0..JOBS {
        let change = watch.next().await?;
        println!(
            "{} went to {}",
            change.key.escape_ascii(),
            change.value.unwrap_or_default().escape_ascii()
        );
    }
    let log = jobs.get("log").await?.unwrap_or_default();
    println!("the log has {} lines", String::from_utf8_lossy(&log).lines().count());
    Ok(())
}

#[tokio::main]
async fn main() -> Result<(), Box<dyn std::error::Error>> {
    let path = std::env::args_os().nth(1).ok_or("give the cluster file")?;
    let client =
        Client::connect(&ClusterFile::load(path.as_ref())?, Duration::from_secs(10)).await?;
    let protocol = Protocol::Raft(Code::default_for(client.node_count()));
    let outcome = share_out(&client.create_keyspace("example-jobs", protocol).await?).await;
    client.delete_keyspace("example-jobs").await?;
    Ok(outcome?)
}
