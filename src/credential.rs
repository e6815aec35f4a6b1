//! `weftfs credential`.

use std::path::PathBuf;

use clap::Subcommand;
use weftfs_kvstore::Access;

use crate::cli::ClusterArg;
use crate::error::Result;
use crate::say;
use crate::table::table;

#[derive(Subcommand)]
pub enum CredentialCommand {
    /// Write a cluster file that opens one volume or keyspace, and nothing else
    Create {
        /// What to call it, such as the machine that gets it
        name: String,
        /// The file to write
        file: PathBuf,
        /// The volume or keyspace
        #[arg(long, value_name = "NAME")]
        volume: String,
        /// read-only, read-write, or admin, which may also collect garbage
        #[arg(long, default_value = "read-write")]
        access: Access,
    },
    /// List the credentials
    List,
    /// Have the nodes refuse a credential, on connections that are open too
    Revoke {
        /// The credential
        name: String,
    },
}

pub async fn run(command: CredentialCommand, cluster: &ClusterArg) -> Result<()> {
    let client = cluster.connect().await?;
    match command {
        CredentialCommand::Create { name, file, volume, access } => {
            let issued = client.issue_credential(&cluster.load()?, &name, &volume, access).await?;
            if let Err(error) = issued.save(&file) {
                client.revoke_credential(&name).await?;
                return Err(error.into());
            }
            say(format_args!("wrote {}, {access} for {volume}", file.display()));
        }
        CredentialCommand::List => {
            let all = client.credentials().await?.into_iter();
            say(table(
                ["CREDENTIAL", "VOLUME", "ACCESS"],
                all.map(|it| [it.name, it.volume, it.access.to_string()]),
            ));
        }
        CredentialCommand::Revoke { name } => client.revoke_credential(&name).await?,
    }
    Ok(())
}
