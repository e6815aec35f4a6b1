//! The clients. Each runs several workers at once, which write down what they asked and were told.
//!
//! A call that fails, or whose client crashes, is unknown: it may take effect at any later time, or
//! never. In the calm each worker goes on until it has succeeded once more.

mod archive;
mod files;
mod held;
mod history;
mod keys;
mod tree;
mod values;
mod view;

use std::fmt::Display;
use std::rc::Rc;
use std::time::Duration;

use rand::random_range;
use weftfs_kvstore::{Client, Protocol};
use weftfs_proxy::{Features, Options, Proxy, Upkeep};

pub use self::history::{Archived, History, Keepsake, Ledger, Who};
pub use self::values::{REGISTERS, content, value_of};
#[cfg(test)]
pub use self::view::Found;
pub use self::view::{View, look, walk};
use crate::plan::{Plan, Subject};
use crate::run::{JANITOR, NAME, Phase, Run};
use crate::world::{Host, note, sleep};

const RETRY_PAUSE: Duration = Duration::from_millis(300);
const LOOK_PAUSE: Duration = Duration::from_millis(100);

/// One life of a client.
struct Worker<'a> {
    run: &'a Run,
    who: Who,
}

/// What a client has open.
pub enum Opened {
    Volume(Proxy),
    Keyspace(weftfs_kvstore::Keyspace),
}

type Setback = Box<dyn std::error::Error>;

/// `through` is a node that is to run the proxy.
pub async fn open(run: &Run, through: Option<Host>) -> Result<Opened, Setback> {
    let mut options = Options::default();
    (options.close_to_open, options.timeout) = (run.plan.close_to_open, run.plan.timeout);
    let cluster = &run.cluster;
    Ok(match (run.plan.subject, through) {
        (Subject::Volume(..), None) => {
            Opened::Volume(Proxy::connect(cluster, NAME, options).await?)
        }
        (Subject::Volume(..), Some(node)) => {
            Opened::Volume(Proxy::connect_through(node.address(), cluster, NAME, options).await?)
        }
        (Subject::Keyspace(_), _) => {
            Opened::Keyspace(Client::connect(cluster, options.timeout).await?.keyspace(NAME).await?)
        }
    })
}

/// Makes what the workers count on.
pub async fn prepare(run: &Run, client: &Client) -> Result<(), Setback> {
    let Plan { subject, versions, compresses, .. } = run.plan;
    match subject {
        Subject::Volume(..) => {
            let set = |it: &mut Features| (it.versions, it.compresses) = (versions, compresses);
            Features::change(&client.volume(NAME).await?, set).await?;
        }
        Subject::Keyspace(Protocol::Raft(_)) => {
            client.keyspace(NAME).await?.set_retention(versions).await?
        }
        Subject::Keyspace(_) => {}
    }
    if let Opened::Volume(proxy) = open(run, None).await? {
        files::prepare(&proxy).await?;
        proxy.close().await?;
    }
    Ok(())
}

/// Collects garbage with no grace at all.
pub async fn collect(run: &Run, client: &Client) -> Result<u64, Setback> {
    let swept = match run.plan.subject {
        Subject::Keyspace(_) => client.keyspace(NAME).await?.collect(Duration::ZERO).await?,
        Subject::Volume(..) => {
            let upkeep = Upkeep::open(client, NAME).await?.ok_or("the volume seems new")?;
            let swept = upkeep.collect(Duration::ZERO, &|_| {}).await;
            upkeep.close().await;
            swept?
        }
    };
    note(format_args!("collected {} bytes", swept.freed_bytes));
    Ok(swept.freed_bytes)
}

impl Worker<'_> {
    async fn repeat<E: Display>(&self, what: &str, mut step: impl AsyncFnMut() -> Result<(), E>) {
        loop {
            sleep(random_range(Duration::ZERO..=self.run.plan.pace)).await;
            let is_calm = self.run.phase.get() == Phase::Calm;
            let outcome = step().await.map_err(|error| format!("{what}: {error}"));
            self.run.history.count(self.who, &outcome);
            if is_calm && outcome.is_ok() {
                return;
            }
        }
    }
}

fn is_thin(run: &Run, host: Host) -> bool {
    run.plan.clients[usize::from(host.0 - JANITOR.0 - 1)]
}

/// The process of a client's host.
pub async fn client(run: Rc<Run>, host: Host) {
    let worker = Worker { run: &run, who: run.history.enter(host) };
    if host == JANITOR {
        let round =
            async || collect(&run, &Client::connect(&run.cluster, run.plan.timeout).await?).await;
        let archive = async {
            if run.plan.archives && matches!(run.plan.subject, Subject::Volume(..)) {
                worker.repeat("archiving", async || worker.archive().await).await;
            }
        };
        tokio::join!(worker.repeat("collecting", async || round().await.map(drop)), archive);
        run.history.finish(host);
        return std::future::pending().await;
    }
    let is_thin = is_thin(&run, host);
    let opened = loop {
        match open(&run, is_thin.then(|| Host(random_range(1..=run.plan.nodes)))).await {
            Ok(opened) => break opened,
            Err(error) => run.history.count(worker.who, &Err(format!("opening: {error}"))),
        }
        sleep(RETRY_PAUSE).await;
    };
    let held = match &opened {
        Opened::Volume(proxy) => {
            let hold = |ledger| worker.hold_open(proxy, ledger);
            let (files, tree) = (worker.on_files(proxy), worker.on_tree(proxy));
            let (.., logged, striped) =
                tokio::join!(files, tree, hold(Ledger::Logged), hold(Ledger::Striped));
            vec![(proxy, logged), (proxy, striped)]
        }
        Opened::Keyspace(keyspace) => {
            worker.on_keys(keyspace).await;
            Vec::new()
        }
    };
    run.history.finish(host);
    loop {
        if run.history.views.borrow().get(&host).is_some_and(Option::is_none) {
            let mut view = look(&opened).await;
            for (proxy, held) in &held {
                view = worker.vouch_for(proxy, held).await.and(view);
            }
            run.history.views.borrow_mut().insert(host, Some(view));
        }
        sleep(LOOK_PAUSE).await;
    }
}
