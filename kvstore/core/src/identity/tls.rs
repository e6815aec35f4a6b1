//! Mutual TLS 1.3, under a certificate authority whose key is derived from the cluster's secret.
//!
//! Only a holder of the secret has a server certificate. Certificates never expire: a credential is revoked in
//! the map, and the handshake inside the TLS connection is checked against the map.

use std::io;
use std::sync::Arc;

use rcgen::{
    BasicConstraints, CertificateParams, CertifiedIssuer, DnType, ExtendedKeyUsagePurpose, IsCa,
    KeyPair, KeyUsagePurpose, PKCS_ED25519,
};
use tokio::net::TcpStream;
use tokio_rustls::rustls::crypto::aws_lc_rs::default_provider;
use tokio_rustls::rustls::pki_types::{CertificateDer, PrivatePkcs8KeyDer, ServerName};
use tokio_rustls::rustls::server::WebPkiClientVerifier;
use tokio_rustls::rustls::version::TLS13;
use tokio_rustls::rustls::{ClientConfig, RootCertStore, ServerConfig};
use tokio_rustls::{TlsAcceptor, TlsConnector, TlsStream};

use super::{Identity, OWNER};

/// The server name of every node. Addresses change, so a node identifies itself in the inner handshake.
const NODE_NAME: &str = "node.weftfs.invalid";
/// The PKCS #8 prefix that RFC 8410 puts before the seed of an Ed25519 key.
const PKCS8_HEAD: [u8; 16] =
    [0x30, 0x2e, 2, 1, 0, 0x30, 5, 6, 3, 0x2b, 0x65, 0x70, 4, 0x22, 4, 0x20];
const AUTHORITY_KEY: &str = "weftfs 1 tls authority";
const HTTP_KEY: &str = "weftfs 1 tls http";
const HOLDER_KEY: &str = "weftfs 1 tls holder";

/// A certificate could not be made, or the one in a cluster file is damaged.
#[derive(Clone, Copy, Debug, thiserror::Error)]
#[error("wrong or revoked credential")]
pub struct BadCertificate;

type Made<T> = Result<T, Box<dyn std::error::Error>>;

pub(crate) struct Tls {
    connector: TlsConnector,
    acceptor: TlsAcceptor,
}

fn key(purpose: &str, secret: &[u8; 32]) -> PrivatePkcs8KeyDer<'static> {
    [&PKCS8_HEAD[..], &blake3::derive_key(purpose, secret)].concat().into()
}

fn pair(purpose: &str, secret: &[u8; 32]) -> Made<KeyPair> {
    Ok(KeyPair::from_pkcs8_der_and_sign_algo(&key(purpose, secret), &PKCS_ED25519)?)
}

fn authority(cluster: &[u8; 32]) -> Made<CertifiedIssuer<'static, KeyPair>> {
    let mut authority = CertificateParams::default();
    authority.distinguished_name.push(DnType::CommonName, "weftfs cluster");
    authority.is_ca = IsCa::Ca(BasicConstraints::Constrained(0));
    authority.key_usages = vec![KeyUsagePurpose::KeyCertSign];
    Ok(CertifiedIssuer::self_signed(authority, pair(AUTHORITY_KEY, cluster)?)?)
}

fn certify(cluster: &[u8; 32], holder: &[u8; 32], credential: u32) -> Made<(Vec<u8>, Vec<u8>)> {
    let authority = authority(cluster)?;
    let mut leaf = CertificateParams::new(Vec::from_iter(
        (credential == OWNER).then(|| NODE_NAME.to_owned()),
    ))?;
    leaf.distinguished_name.push(DnType::CommonName, format!("weftfs credential {credential}"));
    leaf.extended_key_usages = vec![ExtendedKeyUsagePurpose::ClientAuth];
    leaf.extended_key_usages
        .extend((credential == OWNER).then_some(ExtendedKeyUsagePurpose::ServerAuth));
    let leaf = leaf.signed_by(&pair(HOLDER_KEY, holder)?, &authority)?;
    Ok((leaf.der().to_vec(), authority.der().to_vec()))
}

impl Tls {
    /// Returns the certificate of the credential whose secret is `holder`, and the authority's certificate.
    pub fn certify(
        cluster: &[u8; 32],
        holder: &[u8; 32],
        credential: u32,
    ) -> Result<(Vec<u8>, Vec<u8>), BadCertificate> {
        certify(cluster, holder, credential).map_err(|_| BadCertificate)
    }

    /// An acceptor for a server that is reached under `names`, and whose clients have no certificates.
    pub(crate) fn for_names(cluster: &[u8; 32], names: Vec<String>) -> Made<TlsAcceptor> {
        let mut leaf = CertificateParams::new(names)?;
        leaf.distinguished_name.push(DnType::CommonName, "weftfs http");
        leaf.extended_key_usages = vec![ExtendedKeyUsagePurpose::ServerAuth];
        leaf.use_authority_key_identifier_extension = true;
        let leaf = leaf.signed_by(&pair(HTTP_KEY, cluster)?, &*authority(cluster)?)?;
        let server = ServerConfig::builder_with_provider(Arc::new(default_provider()))
            .with_protocol_versions(&[&TLS13])?
            .with_no_client_auth()
            .with_single_cert(vec![leaf.der().clone()], key(HTTP_KEY, cluster).into())?;
        Ok(Arc::new(server).into())
    }

    /// Builds the TLS configuration of `identity`. Fails if the certificates in its cluster file are damaged.
    pub fn of(identity: &Identity) -> Result<Self, BadCertificate> {
        Self::make(identity).map_err(|_| BadCertificate)
    }

    fn make(Identity { secret, certificates, .. }: &Identity) -> Made<Self> {
        let (certificate, authority) = match certificates {
            Some(certificates) => {
                (certificates.certificate.clone(), certificates.authority.clone())
            }
            None => certify(secret, secret, OWNER)?,
        };
        let (mut roots, provider) = (RootCertStore::empty(), Arc::new(default_provider()));
        roots.add(authority.into())?;
        let (roots, chain) = (Arc::new(roots), vec![CertificateDer::from(certificate)]);
        let client = ClientConfig::builder_with_provider(provider.clone())
            .with_protocol_versions(&[&TLS13])?
            .with_root_certificates(roots.clone())
            .with_client_auth_cert(chain.clone(), key(HOLDER_KEY, secret).into())?;
        let mut server = ServerConfig::builder_with_provider(provider.clone())
            .with_protocol_versions(&[&TLS13])?
            .with_client_cert_verifier(
                WebPkiClientVerifier::builder_with_provider(roots, provider).build()?,
            )
            .with_single_cert(chain, key(HOLDER_KEY, secret).into())?;
        server.send_tls13_tickets = 0;
        Ok(Self { connector: Arc::new(client).into(), acceptor: Arc::new(server).into() })
    }

    pub(crate) async fn connect(&self, socket: TcpStream) -> io::Result<Box<TlsStream<TcpStream>>> {
        let name = ServerName::try_from(NODE_NAME).map_err(io::Error::other)?;
        Ok(Box::new(self.connector.connect(name, socket).await?.into()))
    }

    pub(crate) async fn accept(&self, socket: TcpStream) -> io::Result<Box<TlsStream<TcpStream>>> {
        Ok(Box::new(self.acceptor.accept(socket).await?.into()))
    }
}

#[cfg(test)]
mod tests {
    use tokio::net::TcpListener;

    use super::*;
    use crate::Access;

    /// Whether the TLS handshake succeeds at the caller, and at the node.
    async fn meet(caller: &Identity, node: &Identity) -> [bool; 2] {
        let listener = TcpListener::bind("127.0.0.1:0").await.unwrap();
        let socket = TcpStream::connect(listener.local_addr().unwrap()).await.unwrap();
        let accept = node.tls().unwrap().accept(listener.accept().await.unwrap().0);
        let (called, accepted) = tokio::join!(caller.tls().unwrap().connect(socket), accept);
        [called.is_ok(), accepted.is_ok()]
    }

    #[tokio::test]
    async fn only_the_cluster_serves_and_only_those_it_has_certified_call() {
        let [ours, theirs] = [1, 2].map(|byte| Identity::new([byte; 32], None));
        let proxied = ours.issue(7, Access::Admin).unwrap();
        assert_eq!(meet(&ours, &ours).await, [true, true]);
        assert_eq!(meet(&proxied, &ours).await, [true, true]);
        assert_eq!(meet(&theirs, &ours).await, [false, false]);
        assert_eq!(meet(&ours, &proxied).await, [false, false]);

        let mut certificates = theirs.issue(7, Access::Admin).unwrap().certificates.unwrap();
        certificates.authority = proxied.certificates.unwrap().authority;
        assert!(!meet(&Identity::new(theirs.secret_of(7), Some(certificates)), &ours).await[1]);
    }
}
