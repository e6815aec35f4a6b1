//! Collection of garbage, full disks and quotas.

use std::fs::{self, File};
use std::io::Write;
use std::os::unix::fs::{FileExt, MetadataExt};
use std::path::Path;
use std::process::{Command, Stdio};

use rustix::io::Errno;

use crate::rig::{Rig, assert_holds, errno, eventually, noise, read_write};

const MIB: usize = 1 << 20;

fn save(path: impl AsRef<Path>, data: &[u8]) -> std::io::Result<()> {
    let mut file = File::create(path)?;
    file.write_all(data).and_then(|()| file.sync_all())
}

fn segment_bytes(rig: &Rig) -> u64 {
    rig.segments(1).iter().filter_map(|path| path.metadata().ok()).map(|it| it.blocks() * 512).sum()
}

#[test]
#[ignore = "slow"]
fn collection_races_with_writers_of_the_same_content() {
    for level in ["linearizable", "sequential", "eventual"] {
        let rig = Rig::with(3, &format!("2+1 --consistency {level}"));
        let (a, b) = (rig.mount("a", ""), rig.mount("b", "--close-to-open off"));
        let (contents, held) = ([(); 3].map(|()| noise(MIB + 50_000)), noise(2 * MIB));
        fs::write(a.join("held"), &held).unwrap();
        let unlinked = File::open(a.join("held")).unwrap();
        fs::remove_file(a.join("held")).unwrap();
        let mut last = 0;
        for _ in 0..3 {
            let mut gc = rig.command("gc vol --grace 0s").stdout(Stdio::null()).spawn().unwrap();
            while gc.try_wait().unwrap().is_none() {
                last += 1;
                for (root, name) in [(&a, "x"), (&b, "y")] {
                    let (first, copy) = (root.join(name), root.join(format!("{name}-copy")));
                    save(&first, &contents[last % 3]).unwrap();
                    fs::copy(&first, &copy).unwrap();
                    save(&first, b"").unwrap();
                    assert_holds(&copy, &contents[last % 3]);
                }
            }
            assert!(gc.wait().unwrap().success());
        }
        let mut read = vec![0; held.len()];
        unlinked.read_exact_at(&mut read, 0).unwrap();
        assert!(read == held);
        drop(unlinked);
        rig.run("gc vol");
        rig.run("fsck vol");
        let fresh = rig.mount("c", "");
        ["x-copy", "y-copy"]
            .iter()
            .for_each(|name| assert_holds(fresh.join(name), &contents[last % 3]));
        // Without close-to-open, blocks end where writes do, so the two may share none.
        assert!(
            rig.stored_bytes() <= 3 * contents[0].len() as u64 + 16,
            "{level}: {}",
            rig.status()
        );
        assert_eq!(rig.status()["volumes"][0]["logical_bytes"], 2 * contents[0].len());
    }
}

#[test]
#[ignore = "slow"]
fn kills_in_the_middle_of_a_collection_lose_nothing_and_space_returns_automatically() {
    let rig = Rig::with(3, "2+1");
    let (a, kept) = (rig.mount("a", ""), noise(10 * MIB));
    save(a.join("kept"), &kept).unwrap();
    for (node, millis) in [(1, 150), (2, 500), (3, 1000), (1, 1400)] {
        save(a.join("replaced"), &noise(8 * MIB)).unwrap();
        let mut gc = rig.command("gc vol").stdout(Stdio::null()).spawn().unwrap();
        std::thread::sleep(std::time::Duration::from_millis(millis));
        rig.kill_nodes(&[node]);
        if node == 2 {
            gc.kill().unwrap();
        }
        rig.start_nodes();
        gc.wait().unwrap();
    }
    fs::remove_file(a.join("replaced")).unwrap();
    rig.run("cluster settings --gc-every 2s");
    eventually(|| rig.stored_bytes() < 16 * MIB as u64 && segment_bytes(&rig) < 8 * MIB as u64);
    rig.run("cluster settings --gc-every 1h");
    rig.run("status --wait-healthy 2m");
    rig.run("fsck vol");
    assert_holds(rig.mount("b", "").join("kept"), &kept);
}

#[test]
#[ignore = "slow"]
fn space_returns_after_an_overwrite_a_truncation_and_a_deletion_though_nobody_collects() {
    for level in ["linearizable", "eventual"] {
        let rig = Rig::with(3, &format!("2+1 --consistency {level}"));
        let (file, kept) = (rig.mount("a", "").join("f"), noise(16 * MIB));
        let falls_to = |mib: u64| eventually(|| rig.stored_bytes() <= (mib << 20) * 3 / 2 + 50_000);
        save(&file, &noise(32 * MIB)).unwrap();
        read_write(&file).write_all(&kept).unwrap();
        falls_to(32);
        read_write(&file).set_len(kept.len() as u64).unwrap();
        falls_to(16);
        assert_holds(rig.mount("b", "").join("f"), &kept);
        fs::remove_file(&file).unwrap();
        falls_to(0);
    }
}

#[test]
#[ignore = "slow"]
fn an_eventual_volume_is_not_collected_while_a_replica_is_away() {
    let rig = Rig::with(3, "2+1 --consistency eventual");
    let a = rig.mount("a", "");
    save(a.join("f"), &noise(MIB)).unwrap();
    save(a.join("f"), b"").unwrap();
    rig.kill_nodes(&[3]);
    rig.refuses("gc vol", "needs 3 nodes");
    assert_eq!(rig.stored_bytes(), MIB as u64);
}

#[test]
#[ignore = "slow"]
fn replaced_values_of_a_keyspace_are_collected() {
    let rig = Rig::with(3, "2+1");
    for (name, protocol) in [("r", "raft"), ("e", "eventual --read-quorum 2 --write-quorum 2")] {
        rig.run(&format!("kv create {name} --protocol {protocol}"));
        let values = ["a", "b", "a"].map(|letter| letter.repeat(60_000));
        for (round, value) in values.iter().enumerate() {
            rig.run(&format!("kv put {name} key {value}"));
            assert_eq!(rig.run(&format!("gc {name}")) == "freed 0 B\n", round == 0);
            assert!(rig.run(&format!("kv get {name} key")) == *value);
        }
        assert_eq!(rig.run(&format!("kv scan {name}")).lines().count(), 1);
    }
}

/// An ext4 filesystem in a file, which is unmounted in the end.
struct SmallDisk(std::path::PathBuf);

impl SmallDisk {
    fn at(path: std::path::PathBuf, bytes: u64) -> Self {
        let image = path.with_extension("image");
        File::create(&image).unwrap().set_len(bytes).unwrap();
        fs::create_dir(&path).unwrap();
        assert!(
            Command::new("mkfs.ext4").args(["-q", "-m0"]).arg(&image).status().unwrap().success()
        );
        assert!(
            Command::new("mount")
                .args(["-o", "loop"])
                .args([&image, &path])
                .status()
                .unwrap()
                .success()
        );
        Self(path)
    }
}

impl Drop for SmallDisk {
    fn drop(&mut self) {
        let _ = Command::new("umount").arg("--lazy").arg(&self.0).status();
    }
}

#[test]
#[ignore = "needs root, a loop device and mkfs.ext4"]
fn a_full_disk_gives_enospc_and_damages_nothing() {
    let rig = Rig::empty();
    let disk = SmallDisk::at(rig.path("cluster"), 192 << 20);
    rig.run("local start cluster --nodes 3");
    rig.run("volume create vol --code 2+1");
    let (a, kept) = (rig.mount("a", ""), noise(5 * MIB));
    save(a.join("kept"), &kept).unwrap();
    let fill = || {
        (0..100)
            .map(|number| save(a.join(format!("f{number}")), &noise(8 * MIB)))
            .find(Result::is_err)
    };
    assert_eq!(errno(fill().unwrap()), Errno::NOSPC);
    assert!(rustix::fs::statvfs(&a).unwrap().f_bavail < 2048);

    rig.stop_nodes();
    rig.start_nodes();
    assert_holds(rig.mount("b", "").join("kept"), &kept);
    (0..5).for_each(|number| fs::remove_file(a.join(format!("f{number}"))).unwrap());
    rig.run("gc vol");
    let again = noise(24 * MIB);
    eventually(|| save(a.join("again"), &again).is_ok());
    assert_holds(rig.path("b/again"), &again);
    rig.run("status --wait-healthy 2m");
    rig.run("fsck vol");
    ["a", "b"].iter().for_each(|name| _ = rig.run(&format!("umount {name} --lazy")));
    rig.stop_nodes();
    drop(disk);
}

#[test]
fn a_quota_gives_edquot_until_there_is_room_again() {
    let rig = Rig::with(3, "2+1");
    rig.run("volume quota vol 16MiB");
    let a = rig.mount("a", "");
    save(a.join("first"), &noise(12 * MIB)).unwrap();
    assert_eq!(errno(save(a.join("second"), &noise(12 * MIB))), Errno::DQUOT);
    fs::remove_file(a.join("first")).unwrap();
    rig.run("gc vol");
    save(a.join("second"), &noise(12 * MIB)).unwrap();
    assert!(rig.run("status").contains("12.0 MiB of 16.0 MiB"));
    rig.run("volume quota vol none");
    eventually(|| save(a.join("third"), &noise(12 * MIB)).is_ok());
}
