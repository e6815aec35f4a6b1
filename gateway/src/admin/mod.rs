//! Administration that the HTTP API and the `weftfs` command share, so that both behave alike.
//!
//! Each `*Flags` type is a set of command-line flags and also the JSON body of a request. The doc
//! comments of its fields are the command's help.

mod keyspace;
mod status;
mod volume;

use std::time::Duration;

use weftfs_kv_client::Labels;

pub use self::keyspace::{KeyspaceFlags, ProtocolFlags};
pub(crate) use self::status::volume_json;
pub use self::status::{sites, status_json};
pub use self::volume::{ConsistencyName, SettingFlags, VersionRule, VolumeFlags, delete_volume};

const LONGEST_DURATION: Duration = Duration::from_hours(24 * 365);

/// Parses a number of seconds, or a time with units such as `5m`, of up to a year.
pub fn duration(text: &str) -> Result<Duration, String> {
    let parsed = text.parse().map(Duration::from_secs).or_else(|_| humantime::parse_duration(text));
    let parsed = parsed.ok().filter(|duration| *duration <= LONGEST_DURATION);
    parsed.ok_or_else(|| "write a time of up to a year, such as 30s or 5m".to_owned())
}

/// A node's failure domains.
#[derive(clap::Args)]
pub struct LabelFlags {
    /// The node's room, building or region, or '' for none
    #[arg(long, value_name = "NAME")]
    site: Option<String>,
    /// The node's machine, or '' to go by its IP address
    #[arg(long, value_name = "NAME")]
    host: Option<String>,
}

impl LabelFlags {
    /// Overwrites the labels that were given.
    pub fn change(&self, labels: &mut Labels) {
        for (given, label) in [(&self.site, &mut labels.site), (&self.host, &mut labels.host)] {
            if let Some(name) = given {
                *label = Some(name.clone()).filter(|it| !it.is_empty());
            }
        }
    }
}
