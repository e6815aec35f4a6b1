//! The testbed, and `weftfs compare` on it.

use std::fs;
use std::path::Path;
use std::time::Duration;

use rustix::io::Errno;
use weftfs_kvstore::{Code, Consistency};
use weftfs_lab::{Delay, Side, Testbed};

use crate::rig::{Rig, assert_holds, errno, eventually};

/// Neither a file, a mount nor a process is left of a testbed in `folder`.
#[track_caller]
fn assert_clean(folder: &Path) {
    let name = folder.to_str().unwrap();
    assert_eq!(fs::read_dir(folder).unwrap().count(), 0);
    assert!(!fs::read_to_string("/proc/self/mountinfo").unwrap().contains(name));
    let processes = fs::read_dir("/proc").unwrap().flatten();
    let mut lines = processes.filter_map(|it| fs::read_to_string(it.path().join("cmdline")).ok());
    assert_eq!(lines.find(|line| line.contains(name)), None);
}

#[test]
fn a_testbed_cuts_off_a_side_heals_and_leaves_nothing_behind() {
    let (rig, executable) = (Rig::empty(), Path::new(env!("CARGO_BIN_EXE_weftfs")));
    let testbed = Testbed::start(executable, &rig.path(""), 3, Delay::LAN, 1).unwrap();
    testbed.create_volume("vol", Code::default_for(3), Consistency::Linearizable).unwrap();
    let timeout = Duration::from_secs(2);
    let [a, b] = Side::BOTH.map(|side| testbed.mount("vol", side, true, timeout).unwrap());
    testbed.cut(1);
    assert_eq!(errno(fs::write(b.join("minority"), "b")), Errno::IO);
    eventually(|| fs::write(a.join("majority"), "a").is_ok());
    testbed.heal();
    eventually(|| b.join("majority").exists());
    assert_holds(b.join("majority"), b"a");
    testbed.unmount(&a).unwrap();
    drop(testbed);
    assert_clean(&rig.path(""));
}
