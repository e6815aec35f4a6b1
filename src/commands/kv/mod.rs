//! `weftfs kv`: manages keyspaces, and reads and writes their keys.

mod values;
mod versions;

use std::ffi::OsString;
use std::io::IsTerminal;
use std::os::unix::ffi::{OsStrExt, OsStringExt};
use std::path::PathBuf;

use clap::{Args, Subcommand};
use weftfs_gateway::admin::{KeyspaceFlags, VersionRule};
use weftfs_kvstore::{Client, Expected, Keyspace, KeyspaceInfo, Outcome, Protocol, Version};

use self::values::{ValueArgs, escaped, read_file};
use self::versions::{SpanArgs, WhenArgs};
use crate::args::ClusterArg;
use crate::confirm::Confirm;
use crate::error::{Error, Result};
use crate::output::{emit, note, say, table};
use weftfs_kvstore::plural::counted;

const PAGE_KEYS: usize = 1000;

#[derive(Subcommand)]
pub enum KvCommand {
    /// Create an empty keyspace, and print what it costs and tolerates
    Create {
        /// Letters, digits, '.', '_' and '-'
        keyspace: String,
        #[command(flatten)]
        flags: KeyspaceFlags,
    },
    /// Change which old versions of its keys a raft keyspace keeps
    Set {
        /// The keyspace
        keyspace: String,
        /// A count, an age, both as in 10,30d, all, or off
        #[arg(long, value_name = "RULE")]
        versions: VersionRule,
    },
    /// List the keyspaces
    List,
    /// Delete a keyspace and all its values, permanently
    Drop {
        /// The keyspace
        keyspace: String,
        #[command(flatten)]
        confirm: Confirm,
    },
    /// Set a key's value
    Put {
        #[command(flatten)]
        at: KeyArgs,
        #[command(flatten)]
        value: ValueArgs,
    },
    /// Print a key's value, or exit with 3 if it has none
    Get {
        #[command(flatten)]
        at: KeyArgs,
        /// Print its version first, on a line of its own
        #[arg(long)]
        with_version: bool,
        #[command(flatten)]
        when: WhenArgs,
    },
    /// Print a key's retained writes, the oldest first: put or delete, the version and the value
    Versions {
        #[command(flatten)]
        at: KeyArgs,
        #[command(flatten)]
        span: SpanArgs,
    },
    /// Remove a key, if it is there
    Delete(KeyArgs),
    /// Set a key's value if it is as expected and print its new version, or exit with 3
    Cas {
        #[command(flatten)]
        at: KeyArgs,
        #[command(flatten)]
        value: ValueArgs,
        #[command(flatten)]
        expected: ExpectedArgs,
    },
    /// Add to the end of a key's value
    Append {
        #[command(flatten)]
        at: KeyArgs,
        #[command(flatten)]
        value: ValueArgs,
    },
    /// Print keys in order, each with a tab and its value
    Scan {
        #[command(flatten)]
        range: RangeArgs,
        /// Start at this key
        #[arg(long, value_name = "KEY")]
        from: Option<OsString>,
    },
    /// Print each change from now on: put or delete, the version, the key and the value
    Watch(RangeArgs),
}

#[derive(Args)]
pub struct KeyArgs {
    /// The keyspace
    keyspace: String,
    /// 1 to 1,024 bytes
    key: OsString,
}

#[derive(Args)]
pub struct RangeArgs {
    /// The keyspace
    keyspace: String,
    /// Only keys that start with this
    prefix: Option<OsString>,
    /// Stop after this many lines
    #[arg(long, value_name = "COUNT")]
    limit: Option<usize>,
    /// Leave out the values
    #[arg(long)]
    keys_only: bool,
}

#[derive(Args)]
#[group(required = true, multiple = false)]
pub struct ExpectedArgs {
    /// The key must have this value
    #[arg(long, value_name = "VALUE")]
    expect: Option<OsString>,
    /// The key's value must be this file's bytes
    #[arg(long, value_name = "FILE")]
    expect_file: Option<PathBuf>,
    /// The key must have this version
    #[arg(long, value_name = "VERSION")]
    expect_version: Option<u64>,
    /// The key must have no value
    #[arg(long)]
    absent: bool,
}

impl ExpectedArgs {
    fn read(self) -> Result<Expected> {
        Ok(match (self.expect, self.expect_file, self.expect_version) {
            (Some(value), ..) => Expected::Value(value.into_vec().into()),
            (_, Some(path), _) => Expected::Value(read_file(&path)?),
            (.., Some(version)) => Expected::Version(Version(version)),
            _ => Expected::Absent,
        })
    }
}

impl KeyArgs {
    /// Runs `call`, and waits for the writes to slower replicas before the process ends.
    async fn with<T>(
        &self,
        client: &Client,
        call: impl AsyncFnOnce(&Keyspace, &[u8]) -> std::result::Result<T, weftfs_kvstore::Error>,
    ) -> Result<T> {
        let keyspace = client.keyspace(&self.keyspace).await?;
        let outcome = call(&keyspace, self.key.as_bytes()).await;
        keyspace.flush().await;
        Ok(outcome?)
    }
}

impl RangeArgs {
    fn prefix(&self) -> &[u8] {
        self.prefix.as_ref().map_or(b"", |it| it.as_bytes())
    }

    fn line(&self, key: &[u8], value: Option<&[u8]>) -> String {
        let value = value.filter(|_| !self.keys_only).map(|it| format!("\t{}", escaped(it)));
        format!("{}{}\n", escaped(key), value.unwrap_or_default())
    }
}

pub async fn run(command: KvCommand, cluster: &ClusterArg) -> Result<()> {
    let client = &cluster.connect().await?;
    match command {
        KvCommand::Create { keyspace, flags } => {
            let keyspace = flags.create(client, cluster.load()?.nodes().len(), &keyspace).await?;
            say(format_args!("created {}", describe(keyspace.info())));
        }
        KvCommand::Set { keyspace, versions } => {
            client.keyspace(&keyspace).await?.set_retention(versions.0).await?
        }
        KvCommand::Versions { at, span } => {
            versions::list(&client.keyspace(&at.keyspace).await?, at.key.as_bytes(), &span).await?
        }
        KvCommand::List => say(list(&client.keyspaces().await?)),
        KvCommand::Drop { keyspace, confirm } => {
            let question = async {
                client.keyspace(&keyspace).await?;
                Ok(format!("Delete keyspace {keyspace} with all its values, permanently?"))
            };
            confirm.ask(question).await?;
            client.delete_keyspace(&keyspace).await?;
            say(format_args!("deleted keyspace {keyspace}"));
        }
        KvCommand::Put { at, value } => {
            let value = value.read()?;
            at.with(client, async |keyspace, key| keyspace.put(key, value).await).await?;
        }
        KvCommand::Get { at, with_version, when } => get(client, &at, with_version, &when).await?,
        KvCommand::Delete(at) => {
            at.with(client, async |keyspace, key| keyspace.delete(key).await).await?
        }
        KvCommand::Cas { at, value, expected } => {
            let (expected, value) = (expected.read()?, value.read()?);
            match at
                .with(client, async |it, key| it.compare_and_swap(key, expected, value).await)
                .await?
            {
                Outcome::Applied(Version(version)) => say(version),
                Outcome::Conflict => return Err(Error::NotAsExpected(at.key)),
            }
        }
        KvCommand::Append { at, value } => {
            let value = value.read()?;
            at.with(client, async |keyspace, key| keyspace.append(key, value).await).await?;
        }
        KvCommand::Scan { range, from } => scan(client, &range, from.unwrap_or_default()).await?,
        KvCommand::Watch(range) => watch(client, &range).await?,
    }
    Ok(())
}

fn list(keyspaces: &[KeyspaceInfo]) -> String {
    let row = |it: &KeyspaceInfo| {
        let [down, lost] = [it.tolerated_down, it.tolerated_lost].map(|it| it.to_string());
        [it.name.clone(), it.protocol.to_string(), overhead(it), down, lost]
    };
    table(
        ["KEYSPACE", "PROTOCOL", "STORAGE", "NODES DOWN", "DISKS LOST"],
        keyspaces.iter().map(row),
    )
}

async fn get(client: &Client, at: &KeyArgs, with_version: bool, when: &WhenArgs) -> Result<()> {
    let read = async |keyspace: &Keyspace, key: &[u8]| match with_version {
        _ if !when.is_now() => Ok(when.find(keyspace, key).await?.and_then(|it| {
            Some((
                if with_version { format!("{}\n", it.version.0) } else { String::new() },
                it.value?,
            ))
        })),
        true => Ok(keyspace
            .get_versioned(key)
            .await?
            .map(|it| (format!("{}\n", it.version.0), it.value))),
        false => Ok(keyspace.get(key).await?.map(|value| (String::new(), value))),
    };
    let (head, value) =
        at.with(client, read).await?.ok_or_else(|| Error::NoValue(at.key.clone()))?;
    let end = if std::io::stdout().is_terminal() && !value.ends_with(b"\n") { "\n" } else { "" };
    emit(&[head.as_bytes(), &value, end.as_bytes()].concat()).map(drop)
}

async fn scan(client: &Client, range: &RangeArgs, from: OsString) -> Result<()> {
    let keyspace = client.keyspace(&range.keyspace).await?;
    let (mut next, mut left) = (Some(from.into_vec().into()), range.limit.unwrap_or(usize::MAX));
    while let Some(from) = next.filter(|_| left > 0) {
        let page = keyspace.scan(range.prefix(), from, left.min(PAGE_KEYS)).await?;
        let lines: String =
            page.entries.iter().map(|(key, it)| range.line(key, Some(it))).collect();
        left -= page.entries.len();
        next = if emit(lines.as_bytes())? { page.next } else { None };
    }
    Ok(())
}

async fn watch(client: &Client, range: &RangeArgs) -> Result<()> {
    let mut watch = client.keyspace(&range.keyspace).await?.watch(range.prefix()).await?;
    note("watching");
    for _ in 0..range.limit.unwrap_or(usize::MAX) {
        let change = watch.next().await?;
        let verb = if change.value.is_some() { "put" } else { "delete" };
        let rest = range.line(&change.key, change.value.as_deref());
        if !emit(format!("{verb}\t{}\t{rest}", change.version.0).as_bytes())? {
            break;
        }
    }
    Ok(())
}

/// Returns the storage overhead: how many times its own size a large value takes on all nodes.
fn overhead(info: &KeyspaceInfo) -> String {
    format!("{:.2}x", info.holders as f64 / info.dimension as f64)
}

pub fn describe(info: &KeyspaceInfo) -> String {
    let KeyspaceInfo { name, protocol, holders, dimension, tolerated_down, tolerated_lost, .. } =
        info;
    let share = if *dimension == 1 { "a copy".to_owned() } else { format!("1/{dimension}") };
    let (values, more) = match protocol {
        Protocol::Treas(code) | Protocol::Oreas { code, .. } => {
            let writers = match dimension {
                1 => "any number of writers".to_owned(),
                _ => format!("{} of a key", counted(code.delta(), "concurrent writer")),
            };
            ("a value", format!("; {writers}; quorums of {}", code.quorum()))
        }
        Protocol::Raft(_) => ("a value over 16 KiB", String::new()),
        _ => ("a value", String::new()),
    };
    let disks =
        if *holders == 1 { "1 disk".to_owned() } else { format!("each of {holders} disks") };
    let (down, lost) = (counted(*tolerated_down, "node"), counted(*tolerated_lost, "disk"));
    format!(
        "{name}: {protocol}\n\
         storage: {share} of {values} on {disks}, {} in all\n\
         tolerance: {down} down; {lost} lost{more}",
        overhead(info)
    )
}
