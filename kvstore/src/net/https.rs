//! What an HTTP service needs to go by the cluster's authority and credentials.

use tokio::net::TcpStream;
use tokio_rustls::TlsAcceptor;

use super::{Duplex, Tls};
use crate::{ClusterFile, Error};

/// The server's side of TLS 1.3, with a certificate from the cluster's authority. It asks for none.
#[derive(Clone)]
pub struct Https(TlsAcceptor);

impl Https {
    /// For a server that is called by any of `names`, which are host names or IP addresses.
    pub fn new(cluster: &ClusterFile, names: Vec<String>) -> Result<Self, Error> {
        cluster.require_secret("serving HTTP")?;
        let failed = |_| {
            Error::BadCredential("cannot certify those names; give host names in ASCII".to_owned())
        };
        Tls::for_names(&cluster.identity.secret, names).map(Self).map_err(failed)
    }

    /// The authority's certificate, in DER.
    pub fn authority(cluster: &ClusterFile) -> Result<Vec<u8>, Error> {
        let papers = match &cluster.identity.papers {
            Some(papers) => Some(papers.clone()),
            None => cluster.for_credential(1, crate::Access::ReadOnly)?.identity.papers,
        };
        Ok(papers.map(|it| it.authority).unwrap_or_default())
    }

    /// Shakes hands.
    pub async fn accept(&self, socket: TcpStream) -> std::io::Result<Box<dyn Duplex>> {
        Ok(Box::new(self.0.accept(socket).await?))
    }
}
