//! Fuzzes the cluster file. An error must be one line, and a valid file must round-trip and give a sound map.

use weftfs_kv_core::map::ClusterMap;
use weftfs_kv_core::{Access, ClusterFile};

/// `input` is the file.
pub fn check(input: &[u8]) {
    match ClusterFile::parse(input) {
        Ok(file) => {
            assert_eq!(ClusterFile::parse(file.to_toml().as_bytes()).as_ref(), Ok(&file));
            let map = ClusterMap::founding(file.nodes().clone(), file.engines.clone());
            assert!(map.is_sound());
        }
        Err(reason) => assert!(!reason.is_empty() && !reason.contains('\n'), "{reason:?}"),
    }
}

/// Valid files, with the secret and with a credential, in each text encoding.
pub fn samples() -> Vec<Vec<u8>> {
    let nodes = r#"node = [
        { id = 1, address = "127.0.0.1:7001" },
        { id = 2, address = "[::1]:7002", engine = "sled" },
        { id = 9, address = "localhost:7003", engine = "memory" },
    ]"#;
    let inline = format!("format = 1\nsecret = '{}'\n{nodes}\n", "ab".repeat(32));
    let file = ClusterFile::parse(inline.as_bytes()).unwrap();
    let marked = format!("\u{feff}{}", file.to_toml().replace('\n', "\r\n"));
    vec![
        file.to_toml().into(),
        file.for_credential(3, Access::ReadOnly).unwrap().to_toml().into(),
        marked.encode_utf16().flat_map(u16::to_le_bytes).collect(),
        marked.encode_utf16().flat_map(u16::to_be_bytes).collect(),
        inline.into(),
    ]
}
