//! Damage that no node notices by itself: `scrub`, `fsck` and `info`.

use std::fs;
use std::os::unix::fs::MetadataExt;
use std::time::Duration;

use rustix::io::Errno;
use weftfs_kvstore::{Batch, Client, Key, RecordStore};

use crate::rig::{Rig, assert_holds, errno, noise};

fn report(rig: &Rig, arguments: &str) -> (bool, String) {
    let output = rig.command(arguments).output().unwrap();
    (output.status.success(), String::from_utf8(output.stdout).unwrap())
}

#[test]
#[ignore = "slow"]
fn a_scrub_repairs_flipped_bytes_and_fsck_names_the_files_that_are_beyond_repair() {
    let rig = Rig::with(3, "2+1");
    let (a, data) = (rig.mount("a", ""), noise(4 << 20));
    fs::create_dir(a.join("dir")).unwrap();
    fs::write(a.join("dir/f"), &data).unwrap();
    let info = rig.run("info a/dir/f");
    assert_eq!(
        info.lines().filter(|line| line.contains("can lose 1: 0 on node")).count(),
        4,
        "{info}"
    );
    rig.refuses("info cluster/cluster.toml", "is not a regular file in a weftfs volume");

    // Every node is damaged in turn, so the file survives only if each is really repaired.
    for node in 1..=3 {
        rig.flip_bytes(node);
        assert_eq!(rig.run("scrub"), "checked 6.0 MiB, and repaired 4 pieces\n");
    }
    rig.flip_bytes(1);
    assert!(rig.run("fsck vol --verify --repair").ends_with("0 problems, 1 repaired\n"));
    assert!(rig.run("scrub").ends_with("repaired 0 pieces\n"));
    assert_holds(rig.mount("b", "").join("dir/f"), &data);

    rig.kill_nodes(&[3]);
    let (is_clean, text) = report(&rig, "fsck vol");
    assert!(
        !is_clean && text.starts_with("\"/dir/f\": 4 of its blocks would not survive"),
        "{text}"
    );
    assert!(rig.run("info a/dir/f").contains("on node 3 (down)"));
    rig.start_nodes();

    (1..=2).for_each(|node| rig.flip_bytes(node));
    rig.refuses("scrub", "could not be repaired");
    let (is_clean, text) = report(&rig, "fsck vol --verify --repair");
    assert!(!is_clean && text.starts_with("\"/dir/f\": 4 of its blocks can't be read"), "{text}");
}

fn key(tag: u8, ino: u64, rest: &[u8]) -> Key {
    Key::new((ino & 0xff) as u16, [&[tag], &ino.to_be_bytes()[..], rest].concat())
}

#[tokio::test]
async fn fsck_repairs_names_and_counts() {
    let rig = Rig::with(1, "1+0");
    let a = rig.mount("a", "");
    for dir in ["linked", "nameless", "hollow", "counted", "gone"] {
        fs::create_dir(a.join(dir)).unwrap();
        fs::write(a.join(dir).join("f"), dir).unwrap();
    }
    fs::hard_link(a.join("linked/f"), a.join("twin")).unwrap();
    assert!(rig.run("fsck vol").starts_with("checked 11 inodes and 0 blocks: 0 problems"));

    let client = Client::connect(&rig.cluster_file(), Duration::from_secs(30)).await.unwrap();
    let (volume, mut batch) = (client.volume("vol").await.unwrap(), Batch::default());
    let ino = |path: &str| a.join(path).metadata().unwrap().ino();
    for dir in ["linked", "nameless"] {
        let entries = key(b'e', ino(dir), &[]);
        let (name, _) = volume.scan(&entries, &[], 1).await.unwrap().records.remove(0);
        batch.delete(Key::new(entries.partition, name));
    }
    batch.delete(key(b'i', ino("hollow/f"), &[0])).delete(key(b'i', ino("gone"), &[0]));
    batch.add(key(b'i', ino("counted"), &[2]), 5);
    let strays = ["nameless", "gone"].map(|dir| (ino(&format!("{dir}/f")), dir));
    let _ = volume.commit(batch).await.unwrap();

    let (is_clean, text) = report(&rig, "fsck vol");
    for problem in [
        "\"/twin\": it has 1 names and counts 2",
        "\"/hollow/f\": the name leads to no inode",
        "\"/counted\": it has 0 subdirectories and counts 5",
        "\"/gone\": the name leads to no inode",
        "\"/gone/f\": it has a name in a directory that is gone",
        &format!("\"#{}\": it has no name", strays[0].0),
    ] {
        assert!(!is_clean && text.contains(problem), "{problem} in {text}");
    }
    rig.run("fsck vol --repair");
    assert!(rig.run("fsck vol").ends_with("0 problems, 0 repaired\n"));
    assert_eq!(
        [a.join("twin"), a.join("counted")].map(|it| it.metadata().unwrap().nlink()),
        [1, 2]
    );
    strays.into_iter().for_each(|(ino, text)| {
        assert_holds(a.join(format!("lost+found/#{ino}")), text.as_bytes())
    });
}

#[tokio::test]
async fn an_eventual_name_is_not_taken_away_before_its_claim_has_arrived() {
    let rig = Rig::with(1, "1+0 --consistency eventual");
    let a = rig.mount("a", "");
    let (old, new) = (a.join("old"), a.join("new"));
    fs::write(&old, "text").unwrap();
    let client = Client::connect(&rig.cluster_file(), Duration::from_secs(30)).await.unwrap();
    let volume = client.volume("vol").await.unwrap();
    let claims = key(b'l', old.metadata().unwrap().ino(), &[]);
    let (name, record) = volume.scan(&claims, &[], 1).await.unwrap().records.remove(0);
    let (claim, [mut hide, mut bring]) =
        (Key::new(claims.partition, name), <[Batch; 2]>::default());
    hide.delete(claim.clone());
    bring.put(claim, record.value);

    let _ = volume.commit(hide).await.unwrap();
    assert_eq!([fs::rename(&old, &new), fs::remove_file(&old)].map(errno), [Errno::NOENT; 2]);
    let _ = volume.commit(bring).await.unwrap();
    fs::rename(&old, &new).unwrap();
    assert_eq!(volume.scan(&claims, &[], 2).await.unwrap().records.len(), 1);
}

#[test]
#[ignore = "slow"]
fn fsck_finds_nothing_in_a_volume_that_is_changing() {
    for level in ["linearizable", "eventual"] {
        let rig = Rig::with(3, &format!("2+1 --consistency {level}"));
        let a = rig.mount("a", "");
        for round in 0..4 {
            let mut fsck =
                rig.command("fsck vol").stdout(std::process::Stdio::null()).spawn().unwrap();
            for step in (0..).take_while(|_| fsck.try_wait().unwrap().is_none()) {
                let dir = a.join(format!("{round}-{step}"));
                fs::create_dir_all(dir.join("inner")).unwrap();
                fs::write(dir.join("f"), noise(20_000)).unwrap();
                fs::hard_link(dir.join("f"), dir.join("inner/g")).unwrap();
                fs::rename(dir.join("inner"), dir.with_extension("moved")).unwrap();
                fs::remove_dir_all(dir).unwrap();
            }
            assert!(fsck.wait().unwrap().success(), "{level}");
        }
    }
}
