//! TLS for an HTTP service, with certificates from the cluster's authority.

use tokio::net::TcpStream;
use tokio_rustls::TlsAcceptor;

use super::Duplex;
use crate::identity::Tls;
use crate::{ClusterFile, Error};

/// The server's side of TLS 1.3, certified by the cluster's authority. It asks for no client certificate.
#[derive(Clone)]
pub struct Https(TlsAcceptor);

impl Https {
    /// Certifies a server that is reached under any of `names`, which are host names or IP addresses.
    pub fn new(cluster: &ClusterFile, names: Vec<String>) -> Result<Self, Error> {
        cluster.require_secret("serving HTTP")?;
        let failed = |_| {
            Error::BadCredential("cannot certify those names; give host names in ASCII".to_owned())
        };
        Tls::for_names(&cluster.identity.secret, names).map(Self).map_err(failed)
    }

    /// The authority's certificate, in DER.
    pub fn authority(cluster: &ClusterFile) -> Result<Vec<u8>, Error> {
        let certificates = match &cluster.identity.certificates {
            Some(certificates) => Some(certificates.clone()),
            None => cluster.for_credential(1, crate::Access::ReadOnly)?.identity.certificates,
        };
        Ok(certificates.map(|it| it.authority).unwrap_or_default())
    }

    /// Runs the server's side of the TLS handshake.
    pub async fn accept(&self, socket: TcpStream) -> std::io::Result<Box<dyn Duplex>> {
        Ok(Box::new(self.0.accept(socket).await?))
    }
}
