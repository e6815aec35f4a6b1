//! Compression and encryption.

use std::fs;
use std::io::Write;
use std::os::unix::fs::FileExt;
use std::path::Path;

use crate::rig::{Rig, assert_holds, noise, read_write};

const SECRET: &[u8] = b"the plaintext of a file";

/// The number of files under `path` that contain [`SECRET`].
fn mentions(path: &Path) -> usize {
    match fs::read_dir(path) {
        Ok(entries) => entries.map(|entry| mentions(&entry.unwrap().path())).sum(),
        Err(_) => {
            fs::read(path).is_ok_and(|it| it.windows(SECRET.len()).any(|it| it == SECRET)).into()
        }
    }
}

/// Writes an inline file, one with patches over a block, and one with a small write into a large
/// block.
fn write_each_kind(top: &Path, text: &[u8]) -> [(&'static str, Vec<u8>); 3] {
    let mut log = fs::File::create(top.join("log")).unwrap();
    for _ in 0..5 {
        log.write_all(&text[..5000]).and_then(|()| log.sync_all()).unwrap();
    }
    fs::write(top.join("small"), &text[..300]).unwrap();
    fs::write(top.join("large"), text).unwrap();
    read_write(top.join("large")).write_all_at(&text[..20_000], 7).unwrap();
    let large = [&text[..7], &text[..20_000], &text[20_007..]].concat();
    [("log", text[..5000].repeat(5)), ("small", text[..300].to_vec()), ("large", large)]
}

#[test]
fn no_node_has_an_encrypted_volumes_plaintext_and_only_its_key_opens_it() {
    let rig = Rig::empty();
    rig.run("local start cluster --nodes 3");
    assert!(rig.run("volume create vol --key-file key --versions all").contains("encrypted"));
    let ([a, b], text) = (rig.pair("--key-file key"), SECRET.repeat(50_000));
    let files = write_each_kind(&a, &text);
    let stored = rig.stored_bytes();
    fs::write(a.join("twin"), &text).unwrap();
    assert_eq!(rig.stored_bytes(), stored);
    rig.run("volume set vol --compression lz4");
    fs::write(a.join("compressed"), &text[1..]).unwrap();
    rig.run("clone a/small a/clone");
    rig.run("restore a/large");
    rig.run("restore a/large");
    assert!(rig.run("fsck vol --verify").contains(": 0 problems"));
    files.iter().for_each(|(name, bytes)| assert_holds(b.join(name), bytes));
    assert_holds(b.join("clone"), &text[..300]);
    assert_holds(b.join("compressed"), &text[1..]);

    let key = fs::read_to_string(rig.path("key")).unwrap();
    let utf16 =
        format!("\u{feff}{}\r\n", key.trim()).encode_utf16().flat_map(u16::to_le_bytes).collect();
    for (name, bytes) in
        [("edited", utf16), ("wrong", vec![b'0'; 64]), ("short", b"password".to_vec())]
    {
        fs::write(rig.path(name), bytes).unwrap();
    }
    assert_holds(rig.mount("c", "--key-file edited").join("small"), &text[..300]);
    rig.mountpoint("d");
    rig.refuses("mount vol d", "is encrypted");
    rig.refuses(
        &format!("mount vol d --proxy {}", rig.status()["nodes"][0]["address"].as_str().unwrap()),
        "is encrypted",
    );
    rig.refuses("mount vol d --key-file wrong", "not this volume's");
    rig.refuses("mount vol d --key-file short", "64 hexadecimal digits");
    assert_eq!(mentions(&rig.path("cluster")), 0);

    rig.run("volume create open");
    rig.refuses("mount open d --key-file key", "not encrypted");
    rig.run("mount open d --daemon");
    fs::write(rig.path("d/small"), SECRET).unwrap();
    assert!(mentions(&rig.path("cluster")) > 0);
}

#[test]
fn what_compresses_takes_less_room_and_the_rest_no_more() {
    let rig = Rig::empty();
    rig.run("local start cluster --nodes 3");
    rig.run("volume create vol --compression lz4");
    let ([a, b], random) = (rig.pair(""), noise(1 << 20));
    fs::write(a.join("random"), &random).unwrap();
    assert_eq!(rig.stored_bytes(), 3 << 19);
    let text: String = (0..100_000).map(|line| format!("{line:>40}\n")).collect();
    let files = write_each_kind(&a, text.as_bytes());
    assert!(rig.stored_bytes() - (3 << 19) < text.len() as u64 / 3);
    rig.run("volume set vol --compression off");
    rig.run("gc vol");
    rig.kill_nodes(&[2]);
    files.iter().for_each(|(name, bytes)| assert_holds(b.join(name), bytes));
    assert_holds(b.join("random"), &random);
}
