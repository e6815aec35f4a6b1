//! The address of a node as its user wrote it: an IP address or a host name, with a port.
//!
//! A name is kept as a name, and is resolved each time that it is dialled. Where a stored format or a
//! signature has room only for a [`SocketAddr`], an unresolved name has a **stand-in**: a hash of the name in
//! `100::/64`, which is IPv6's prefix for traffic that is to be discarded.

use std::fmt;
use std::net::{Ipv6Addr, SocketAddr};
use std::str::FromStr;

use crate::Error;

const MAX_NAME_BYTES: usize = 253;
const MAX_LABEL_BYTES: usize = 63;
const DISCARD_PREFIX: [u8; 8] = [1, 0, 0, 0, 0, 0, 0, 0];

/// `HOST:PORT`, where the host is a name, an IPv4 address, or an IPv6 address in brackets.
#[derive(Clone, PartialEq, Eq)]
pub struct Address {
    name: Option<String>,
    /// The stand-in, if there is a name.
    numeric: SocketAddr,
}

fn is_host_name(text: &str) -> bool {
    let text = text.strip_suffix('.').unwrap_or(text);
    let is_label = |label: &str| {
        (1..=MAX_LABEL_BYTES).contains(&label.len())
            && !label.starts_with('-')
            && label.bytes().all(|byte| byte.is_ascii_alphanumeric() || b"-_".contains(&byte))
    };
    // What ends in a number is a mistyped IPv4 address.
    let ends_in_number =
        text.rsplit('.').take(1).flat_map(str::bytes).all(|it| it.is_ascii_digit());
    text.len() <= MAX_NAME_BYTES && text.split('.').all(is_label) && !ends_in_number
}

impl Address {
    /// `None` if `name` is not a host name.
    pub(crate) fn named(name: &str, port: u16) -> Option<Self> {
        let mut octets = [0; 16];
        let hash = blake3::hash(name.to_ascii_lowercase().as_bytes());
        octets[..8].copy_from_slice(&DISCARD_PREFIX);
        octets[8..].copy_from_slice(&hash.as_bytes()[..8]);
        let numeric = SocketAddr::from((octets, port));
        is_host_name(name).then(|| Self { name: Some(name.to_owned()), numeric })
    }

    /// The host's name, or `None` if the host is an IP address.
    pub fn host_name(&self) -> Option<&str> {
        self.name.as_deref()
    }

    /// The address itself if it is numeric, and otherwise the name's stand-in.
    #[doc(hidden)]
    pub fn numeric(&self) -> SocketAddr {
        self.numeric
    }
}

impl From<SocketAddr> for Address {
    fn from(numeric: SocketAddr) -> Self {
        Self { name: None, numeric }
    }
}

/// Checks the form only, and resolves nothing.
impl FromStr for Address {
    type Err = Error;

    fn from_str(text: &str) -> Result<Self, Error> {
        let by_parts = || {
            let (host, port) = text.rsplit_once(':')?;
            let port: u16 = port.parse().ok()?;
            match host.parse::<Ipv6Addr>() {
                Ok(ip) => Some(SocketAddr::from((ip, port)).into()),
                Err(_) => Self::named(host, port),
            }
        };
        let numeric = text.parse::<SocketAddr>().ok().map(Self::from);
        numeric.or_else(by_parts).ok_or_else(|| Error::BadAddress(text.to_owned()))
    }
}

impl fmt::Display for Address {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match &self.name {
            Some(name) => write!(f, "{name}:{}", self.numeric.port()),
            None => write!(f, "{}", self.numeric),
        }
    }
}

impl fmt::Debug for Address {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{self}")
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn parse(text: &str) -> Address {
        text.parse().unwrap()
    }

    #[test]
    fn an_address_is_shown_as_it_was_written() {
        for text in ["127.0.0.1:7", "[::1]:7", "[fe80::1%2]:7", "localhost:7", "Db_1.example.:7"] {
            assert_eq!(parse(text).to_string(), text);
            assert_eq!(parse(text).host_name().is_none(), text.parse::<SocketAddr>().is_ok());
        }
        assert_eq!(parse("::1:7"), parse("[::1]:7"));
    }

    #[test]
    fn a_malformed_address_is_refused() {
        let long = ["a".repeat(64) + ":7", "a.".repeat(127) + "a:7"];
        let bad = [
            "",
            "a",
            ":7",
            "a:",
            "a:65536",
            "a b:7",
            "a\":7",
            "a..b:7",
            "-a:7",
            "é:7",
            "0:7",
            "10.0.0.256:7",
            "::1",
            "[::1]",
            "[a]:7",
            "http://a:7",
        ];
        for text in bad.into_iter().chain(long.iter().map(String::as_str)) {
            assert!(matches!(text.parse::<Address>(), Err(Error::BadAddress(_))), "{text}");
        }
    }

    #[test]
    fn a_stand_in_identifies_the_host_whatever_its_case() {
        let [a, upper, b] = ["a:7", "A:8", "b:7"].map(|text| parse(text).numeric());
        assert!(a.ip() == upper.ip() && a.ip() != b.ip());
        assert!(a.to_string().starts_with("[100::") && a.port() == 7);
    }
}
