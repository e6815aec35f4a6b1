//! `weftfs credential`: issues and revokes access to one volume or keyspace.

use std::path::PathBuf;

use base64::Engine;
use base64::prelude::BASE64_STANDARD;
use clap::Subcommand;
use weftfs_kvstore::Access;
use weftfs_kvstore::net::Https;

use crate::args::ClusterArg;
use crate::error::Result;
use crate::output::{say, table};

#[derive(Subcommand)]
pub enum CredentialCommand {
    /// Write a cluster file that opens one volume or keyspace, and nothing else
    Create {
        /// A name for the credential, such as that of the machine that gets it
        name: String,
        /// The file to write
        file: PathBuf,
        /// The volume or keyspace
        #[arg(long, value_name = "NAME")]
        volume: String,
        /// read-only, read-write, or admin, which may also collect garbage and delete snapshots
        #[arg(long, default_value = "read-write")]
        access: Access,
    },
    /// List the credentials
    List,
    /// Print the bearer token of the cluster file's credential, for the HTTP API
    Token,
    /// Print the certificate of the cluster's authority in PEM, for callers of the HTTP API
    Authority,
    /// Revoke a credential, also on connections that are open
    Revoke {
        /// The credential
        name: String,
    },
}

pub async fn run(command: CredentialCommand, cluster: &ClusterArg) -> Result<()> {
    match command {
        CredentialCommand::Token => say(cluster.load()?.token()),
        CredentialCommand::Authority => {
            let der = Https::authority(&cluster.load()?)?;
            let lines: Vec<_> = der.chunks(48).map(|it| BASE64_STANDARD.encode(it)).collect();
            say(format_args!(
                "-----BEGIN CERTIFICATE-----\n{}\n-----END CERTIFICATE-----",
                lines.join("\n")
            ));
        }
        CredentialCommand::Create { name, file, volume, access } => {
            let client = cluster.connect().await?;
            let issued = client.issue_credential(&cluster.load()?, &name, &volume, access).await?;
            if let Err(error) = issued.save(&file) {
                client.revoke_credential(&name).await?;
                return Err(error.into());
            }
            say(format_args!("wrote {}, {access} for {volume}", file.display()));
        }
        CredentialCommand::List => {
            let all = cluster.connect().await?.credentials().await?.into_iter();
            say(table(
                ["CREDENTIAL", "VOLUME", "ACCESS"],
                all.map(|it| [it.name, it.volume, it.access.to_string()]),
            ));
        }
        CredentialCommand::Revoke { name } => {
            cluster.connect().await?.revoke_credential(&name).await?;
            say(format_args!("revoked credential {name}"));
        }
    }
    Ok(())
}
