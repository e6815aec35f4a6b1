//! The crate's error type.

pub(crate) type Result<T> = std::result::Result<T, Error>;

/// Why a server could not start, or an administrative operation failed.
#[derive(Debug, thiserror::Error)]
#[expect(missing_docs, reason = "each message documents its variant")]
pub enum Error {
    /// An option is malformed, or doesn't fit the others.
    #[error("{0}")]
    Usage(String),
    #[error(transparent)]
    Cluster(#[from] weftfs_kv_client::Error),
    #[error(transparent)]
    Proxy(#[from] weftfs_proxy::Error),
    #[error(
        "only an eventual volume has N, R and W; add --consistency eventual, or leave them out"
    )]
    QuorumsNotEventual,
    #[error(
        "{setting} can't be changed once a {of} is created; create another, and copy the data to it"
    )]
    Fixed { setting: String, of: &'static str },
    #[error("volume {0:?} is mounted; unmount it everywhere, or give --force")]
    VolumeMounted(String),
    #[error("cannot listen on {address} ({source}); give a free address")]
    Listen { address: std::net::SocketAddr, source: std::io::Error },
    #[error("cannot start a process or thread ({0}); check this user's limits")]
    System(#[from] std::io::Error),
}

impl From<clap::Error> for Error {
    /// Keeps the cause, on one line, and drops the usage text.
    fn from(error: clap::Error) -> Self {
        let text = error.to_string();
        let cause = text.split("\n\nUsage:").next().unwrap_or_default();
        let cause = cause.split("\n\nFor more").next().unwrap_or_default();
        let words: Vec<_> = cause.trim_start_matches("error: ").split_whitespace().collect();
        Self::Usage(words.join(" "))
    }
}
