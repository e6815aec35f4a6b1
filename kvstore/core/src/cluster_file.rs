//! The cluster file: where the nodes are, and the secret that proves membership.

use std::collections::{BTreeMap, BTreeSet};
use std::fmt::{self, Write as _};
use std::fs::File;
use std::io::Read;
use std::net::SocketAddr;
use std::path::Path;

use serde::Deserialize;

use crate::identity::{Certificates, Identity, MAX_CREDENTIAL_ID};
use crate::platform::files::{create_atomically, replace_atomically};
use crate::plural::counted;
use crate::{Access, Address, EngineKind, Error, NodeId};

const FORMAT: i64 = 1;
const MAX_FILE_BYTES: u64 = 1 << 20;
pub(crate) const MAX_NODES: usize = 1000;

/// The addresses and the credential of one cluster.
#[derive(Clone, PartialEq, Eq)]
pub struct ClusterFile {
    #[doc(hidden)]
    pub identity: Identity,
    addresses: BTreeMap<NodeId, Address>,
    /// The numeric form of each of `addresses`.
    nodes: BTreeMap<NodeId, SocketAddr>,
    /// The engine of each node that doesn't use the default one.
    #[doc(hidden)]
    pub engines: BTreeMap<NodeId, EngineKind>,
}

#[derive(Deserialize)]
#[serde(deny_unknown_fields)]
struct Text {
    #[serde(rename = "format")]
    _format: i64,
    secret: String,
    credential: Option<Certificates>,
    node: Vec<NodeText>,
}

#[derive(Deserialize)]
#[serde(deny_unknown_fields)]
struct NodeText {
    id: NodeId,
    address: String,
    engine: Option<String>,
}

impl ClusterFile {
    /// A new cluster with a fresh secret, and a node at each address, numbered from 1.
    pub fn generate(addresses: &[SocketAddr]) -> Result<Self, Error> {
        Self::generate_named(&Vec::from_iter(addresses.iter().copied().map(Address::from)))
    }

    /// As [`Self::generate`], for addresses that may have host names. They are not resolved.
    pub fn generate_named(addresses: &[Address]) -> Result<Self, Error> {
        let nodes = (1..).map(NodeId).zip(addresses.iter().cloned()).collect();
        Self::checked(Identity::new(rand::random(), None), nodes).map_err(Error::NodeList)
    }

    /// Each node's address, as the file has it.
    pub fn addresses(&self) -> &BTreeMap<NodeId, Address> {
        &self.addresses
    }

    /// Each node's numeric address. A host name has an unroutable stand-in here, which becomes the name
    /// again when it is passed to a function of weftfs together with this file.
    pub fn nodes(&self) -> &BTreeMap<NodeId, SocketAddr> {
        &self.nodes
    }

    /// The name that `numeric` stands in for in this file, or else `numeric` itself.
    #[doc(hidden)]
    pub fn address_for(&self, numeric: SocketAddr) -> Address {
        let listed = self.addresses.values().find(|address| address.numeric() == numeric);
        listed.cloned().unwrap_or_else(|| numeric.into())
    }

    /// The same cluster, as seen from where its nodes have other addresses, such as behind relays.
    /// A process reaches a node at the address in its own file, and a node listens at its own.
    pub fn with_addresses(
        &self,
        mut address: impl FnMut(NodeId, SocketAddr) -> SocketAddr,
    ) -> Result<Self, Error> {
        let nodes = self.nodes.iter().map(|(id, old)| (*id, self.address_for(address(*id, *old))));
        let moved =
            Self::checked(self.identity.clone(), nodes.collect()).map_err(Error::NodeList)?;
        Ok(Self { engines: self.engines.clone(), ..moved })
    }

    /// The same cluster, with `engines` assigned round-robin to its nodes for when they are created.
    pub fn with_engines(&self, engines: &[EngineKind]) -> Result<Self, Error> {
        if engines.len() > self.nodes.len() {
            let counts =
                format!("{} engines for {}", engines.len(), counted(self.nodes.len(), "node"));
            return Err(Error::NodeList(format!(
                "it has {counts}; give no more than there are nodes"
            )));
        }
        let each = self.nodes.keys().copied().zip(engines.iter().copied().cycle());
        self.clone().checked_engines(each.collect()).map_err(Error::NodeList)
    }

    /// The same cluster and credential, with `nodes` as its node list.
    pub fn with_nodes(
        &self,
        nodes: impl IntoIterator<Item = (NodeId, SocketAddr, EngineKind)>,
    ) -> Result<Self, Error> {
        let each = nodes.into_iter();
        self.with_named_nodes(
            each.map(|(id, numeric, engine)| (id, self.address_for(numeric), engine)),
        )
    }

    /// As [`Self::with_nodes`], for addresses that may have host names.
    pub fn with_named_nodes(
        &self,
        nodes: impl IntoIterator<Item = (NodeId, Address, EngineKind)>,
    ) -> Result<Self, Error> {
        let each = nodes.into_iter().map(|(id, address, engine)| ((id, address), (id, engine)));
        let (nodes, engines) = each.unzip();
        Self::checked(self.identity.clone(), nodes)
            .and_then(|it| it.checked_engines(engines))
            .map_err(Error::NodeList)
    }

    /// The access that the file's credential claims. `None` if the file has the cluster's secret.
    pub fn access(&self) -> Option<Access> {
        self.identity.certificates.as_ref().map(|certificates| certificates.access)
    }

    /// The bearer token of this credential for the HTTP API. The credential's key can't be derived from it.
    pub fn token(&self) -> String {
        self.identity.token()
    }

    #[doc(hidden)]
    pub fn require_secret(&self, what: &'static str) -> Result<(), Error> {
        self.access().map_or(Ok(()), |_| Err(Error::Denied(what)))
    }

    #[doc(hidden)]
    pub fn for_credential(&self, id: u32, access: Access) -> Result<Self, Error> {
        self.require_secret("issuing credentials")?;
        let failed =
            |_| Error::BadCredential("cannot make a certificate; report this as a bug".to_owned());
        Ok(Self { identity: self.identity.issue(id, access).map_err(failed)?, ..self.clone() })
    }

    /// The engine that `node` is created with, unless another is chosen then.
    pub fn engine(&self, node: NodeId) -> EngineKind {
        self.engines.get(&node).copied().unwrap_or_default()
    }

    fn checked_engines(mut self, engines: BTreeMap<NodeId, EngineKind>) -> Result<Self, String> {
        self.engines = engines;
        self.engines.retain(|_, engine| *engine != EngineKind::default());
        match self.nodes.keys().any(|node| self.engine(*node).is_durable()) {
            true => Ok(self),
            false => Err("every node is in memory; give one the engine fjall or sled".to_owned()),
        }
    }

    /// Reads a file in UTF-8 or, with a byte-order mark, UTF-16.
    pub fn load(path: &Path) -> Result<Self, Error> {
        let mut bytes = Vec::new();
        File::open(path)
            .and_then(|file| file.take(MAX_FILE_BYTES + 1).read_to_end(&mut bytes))
            .map_err(|error| error.to_string())
            .and_then(|_| Self::parse(&bytes))
            .map_err(|reason| Error::ClusterFile { path: path.to_owned(), reason })
    }

    /// Writes a file that only its owner can read. An existing file is never replaced.
    pub fn save(&self, path: &Path) -> Result<(), Error> {
        create_atomically(path, self.to_toml().as_bytes()).map_err(|error| Error::ClusterFile {
            path: path.to_owned(),
            reason: format!("{error}; choose another path"),
        })
    }

    /// Replaces the file at `path` atomically, and keeps its owner and mode.
    pub fn save_over(&self, path: &Path) -> Result<(), Error> {
        replace_atomically(path, self.to_toml().as_bytes()).map_err(|error| Error::ClusterFile {
            path: path.to_owned(),
            reason: format!("{error}; check its folder's permissions"),
        })
    }

    #[doc(hidden)]
    pub fn to_toml(&self) -> String {
        let Identity { secret, certificates, .. } = &self.identity;
        let power = match certificates {
            Some(_) => "has its credential",
            None => "can read and change all its data",
        };
        let mut text = format!(
            "# A weftfs cluster. Whoever can read this file {power}.\nformat = {FORMAT}\nsecret = \"{}\"\n",
            hex::encode(secret)
        );
        if let Some(Certificates { id, access, certificate, authority }) = certificates {
            let [certificate, authority] = [certificate, authority].map(hex::encode);
            let _ = write!(text, "\n[credential]\nid = {id}\naccess = \"{access}\"\n");
            let _ = write!(text, "certificate = \"{certificate}\"\nauthority = \"{authority}\"\n");
        }
        for (id, address) in &self.addresses {
            let _ = write!(text, "\n[[node]]\nid = {}\naddress = \"{address}\"\n", id.0);
            if let Some(engine) = self.engines.get(id) {
                let _ = writeln!(text, "engine = \"{engine}\"");
            }
        }
        text
    }

    #[doc(hidden)]
    pub fn parse(bytes: &[u8]) -> Result<Self, String> {
        if bytes.len() as u64 > MAX_FILE_BYTES {
            return Err("it is over 1 MiB; check the path".to_owned());
        }
        let text = to_text(bytes).ok_or("it is not text; save it as UTF-8")?;
        let explain = |error: toml::de::Error| {
            let before = error.span().and_then(|span| text.get(..span.start)).unwrap_or("");
            let message = error.message().replace('\n', ", ");
            format!("line {}: {message}; correct it", before.matches('\n').count() + 1)
        };
        let table: toml::Table = toml::from_str(&text).map_err(explain)?;
        if let Some(found) = table.get("format").and_then(toml::Value::as_integer)
            && found != FORMAT
        {
            return Err(format!(
                "format {found} is unknown, and this version reads {FORMAT}; use the weftfs that wrote it"
            ));
        }
        let parsed: Text = toml::from_str(&text).map_err(explain)?;
        let secret = blake3::Hash::from_hex(parsed.secret.trim())
            .map_err(|_| "the secret is not 64 hex digits; copy the file again")?;
        let identity = Identity::new(secret.into(), parsed.credential);
        let is_whole =
            |it: &Certificates| (1..=MAX_CREDENTIAL_ID).contains(&it.id) && identity.tls().is_ok();
        if !identity.certificates.as_ref().is_none_or(is_whole) {
            return Err(
                "the credential's parts don't belong together; copy the file again".to_owned()
            );
        }
        let address = |text: &str| text.trim().parse().map_err(|error: Error| error.to_string());
        let nodes = parsed.node.iter().map(|node| Ok((node.id, address(&node.address)?)));
        let engine = |node: &NodeText| Some(node.engine.as_ref()?.parse().map(|it| (node.id, it)));
        let engines: Result<_, Error> = parsed.node.iter().filter_map(engine).collect();
        Self::checked(identity, nodes.collect::<Result<_, String>>()?)?
            .checked_engines(engines.map_err(|error| error.to_string())?)
    }

    fn checked(identity: Identity, list: Vec<(NodeId, Address)>) -> Result<Self, String> {
        if !(1..=MAX_NODES).contains(&list.len()) {
            return Err(format!("it has {} nodes; list 1 to {MAX_NODES}", list.len()));
        }
        let (mut nodes, mut taken) = (BTreeMap::new(), BTreeSet::new());
        for (id, address) in &list {
            let numeric = address.numeric();
            if id.0 == 0 || nodes.insert(*id, numeric).is_some() {
                return Err(format!("{id} is zero or listed twice; number the nodes from 1"));
            }
            if numeric.port() == 0 || numeric.ip().is_unspecified() || !taken.insert(numeric) {
                return Err(format!(
                    "{id} cannot be reached at {address}; give it its own address"
                ));
            }
        }
        Ok(Self {
            identity,
            addresses: list.into_iter().collect(),
            nodes,
            engines: BTreeMap::new(),
        })
    }
}

/// Undoes what editors do to a file: byte-order marks, UTF-16 and other line ends.
fn to_text(bytes: &[u8]) -> Option<String> {
    let utf16 = |bytes: &[u8], unit: fn([u8; 2]) -> u16| {
        let (pairs, []) = bytes.as_chunks() else { return None };
        char::decode_utf16(pairs.iter().copied().map(unit)).collect::<Result<String, _>>().ok()
    };
    let text = match bytes {
        [0xff, 0xfe, rest @ ..] => utf16(rest, u16::from_le_bytes)?,
        [0xfe, 0xff, rest @ ..] => utf16(rest, u16::from_be_bytes)?,
        _ if bytes.contains(&0) => return None,
        // Every value is ASCII, so a legacy code page can only have touched a comment.
        _ => String::from_utf8_lossy(bytes).into_owned(),
    };
    Some(text.trim_start_matches('\u{feff}').replace("\r\n", "\n").replace('\r', "\n"))
}

impl fmt::Debug for ClusterFile {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("ClusterFile").field("nodes", &self.addresses).finish_non_exhaustive()
    }
}

#[cfg(test)]
mod tests {
    use std::os::unix::fs::PermissionsExt;

    use super::*;

    fn sample() -> String {
        format!(
            "format = 1\nsecret = \"{}\"\n[[node]]\nid = 1\naddress = \"127.0.0.1:7\"\n",
            "ab".repeat(32)
        )
    }

    #[test]
    fn reads_the_same_however_it_was_saved() {
        let expected = ClusterFile {
            identity: Identity::new([0xab; 32], None),
            addresses: [(NodeId(1), "127.0.0.1:7".parse().unwrap())].into(),
            nodes: [(NodeId(1), "127.0.0.1:7".parse().unwrap())].into(),
            engines: BTreeMap::new(),
        };
        let marked = format!("\u{feff}{}", sample().replace('\n', "\r\n"));
        let little: Vec<u8> = marked.encode_utf16().flat_map(u16::to_le_bytes).collect();
        let big: Vec<u8> = marked.encode_utf16().flat_map(u16::to_be_bytes).collect();
        let latin1 = [b"# caf\xe9\n", sample().as_bytes()].concat();
        for bytes in [sample().into_bytes(), marked.into_bytes(), little, big, latin1] {
            assert_eq!(ClusterFile::parse(&bytes).unwrap(), expected);
        }
    }

    #[test]
    fn mistakes_are_named() {
        for (from, to, named) in [
            ("format = 1", "format = 2\nnew = 1", "format 2 is unknown"),
            ("abab\"", "\"", "64 hex digits"),
            ("127.0.0.1:7", "here", "\"here\" is not valid"),
            ("id = 1", "id = 0", "node 0"),
            ("id = 1", "id = 1\nengine = \"rocks\"", "\"rocks\" is not an engine"),
            ("id = 1", "id = 1\nengine = \"memory\"", "every node is in memory"),
            ("address", "adress", "line 5"),
        ] {
            let reason = ClusterFile::parse(sample().replace(from, to).as_bytes()).unwrap_err();
            assert!(reason.contains(named) && !reason.contains('\n'), "{reason}");
        }
    }

    #[test]
    fn host_names_are_kept_through_every_change() {
        let file = ClusterFile::parse(sample().replace("127.0.0.1", "db-1").as_bytes()).unwrap();
        let listed = file.nodes().iter().map(|(id, numeric)| (*id, *numeric, file.engine(*id)));
        for changed in [
            file.with_nodes(listed),
            file.with_addresses(|_, numeric| numeric),
            file.for_credential(1, Access::ReadOnly),
        ] {
            assert!(changed.unwrap().to_toml().ends_with("id = 1\naddress = \"db-1:7\"\n"));
        }
        for unusable in [["a:7", "A:7"], ["a:7", "b:0"]] {
            assert!(ClusterFile::generate_named(&unusable.map(|it| it.parse().unwrap())).is_err());
        }
    }

    #[test]
    fn is_saved_privately_and_only_once() {
        let folder = tempfile::tempdir().unwrap();
        let path = folder.path().join("cluster.toml");
        let file = ClusterFile::generate(&["[::1]:9".parse().unwrap()]).unwrap();
        let file = file.with_engines(&[EngineKind::Sled]).unwrap();
        file.save(&path).unwrap();
        assert_eq!(path.metadata().unwrap().permissions().mode() & 0o777, 0o600);
        assert!(ClusterFile::parse(sample().as_bytes()).unwrap().save(&path).is_err());
        assert_eq!(ClusterFile::load(&path).unwrap(), file);
    }
}
