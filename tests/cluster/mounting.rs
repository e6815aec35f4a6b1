//! Mounting as administrators do: mount(8) and fstab, subdirectories, log rotation and unmounting.

use std::fs;
use std::os::unix::fs::symlink;
use std::process::{Command, Stdio};

use rustix::process::{Pid, Signal, getpgid, getsid};
use weftfs_supervisor::os::read_pid;

use crate::rig::{Rig, assert_holds, eventually};

/// Runs a script in a mount namespace of its own. There mount(8) finds the helpers in an otherwise
/// empty /sbin, and reads the rig's file `fstab`. `m` is a mountpoint.
fn with_mount_8(rig: &Rig, script: &str) {
    const PRELUDE: &str = r#"
        mount -t tmpfs none /sbin
        mount -t tmpfs none /run
        for type in weftfs fuse.weftfs; do ln -s "$WEFTFS" "/sbin/mount.$type"; done
        mkdir m
        touch fstab
        trap 'exec 3>&-; while "$WEFTFS" umount m; do :; done' EXIT
        has() { for it; do [[ ,$(findmnt -no OPTIONS "$PWD/m"), == *,$it,* ]] || return; done; }
        lacks() { for it; do ! has "$it" || return; done; }
        silently() { said=$("$@" 2>&1) && [[ -z $said ]]; }
        refused() { ! said=$("${@:2}" 2>&1) && [[ $said == *"$1"* ]]; }
        set -x
    "#;
    let mut shell = Command::new("unshare");
    shell.args(["--mount", "--propagation", "private", "bash", "-ec"]);
    shell.arg(format!("{PRELUDE}{script}")).current_dir(rig.path("")).env("WEFTFS", &rig.binary);
    shell.env("LIBMOUNT_FSTAB", rig.path("fstab"));
    let output = shell.env("WEFTFS_CLUSTER", rig.path("cluster/cluster.toml")).output().unwrap();
    assert!(output.status.success(), "{}", String::from_utf8_lossy(&output.stderr));
}

#[test]
#[ignore = "needs root"]
fn mount_8_passes_the_options_of_any_filesystem() {
    let script = r#"
        options=nodiratime,lazytime,dirsync,nosymfollow,noexec,sync
        silently mount -n -t weftfs vol m -o "$options,strictatime,hard,_netdev,nofail,x-any=1"
        has ${options//,/ } nosuid nodev
        lacks noatime relatime
        echo kept >m/f
        ln -s f m/link
        refused 'symbolic links' cat m/link
        umount m

        mount -v -t fuse.weftfs vol m -o relatime | grep 'mounted vol at'
        has relatime
        lacks nosuid nodev
        [[ $(<m/link) == kept && $(findmnt -no FSTYPE "$PWD/m") == fuse.weftfs ]]
        umount m

        refused '"intr" is not a mount option' mount -t weftfs vol m -o intr
        silently mount -f -t weftfs vol m
        [[ ! -e m/f ]]
        silently mount -s -t fuse.weftfs vol m -o intr,nosuid
        has nosuid noatime
        umount m

        # The helper runs in a namespace below this one, and mounts in this one.
        unshare --mount /sbin/mount.weftfs vol "$PWD/m" -N "/proc/$$/ns/mnt" -t weftfs
        [[ $(<m/f) == kept ]]
    "#;
    with_mount_8(&Rig::with(1, "1+0"), script);
}

#[test]
#[ignore = "needs root"]
fn a_line_of_fstab_is_mounted_once_and_can_be_remounted() {
    let script = r#"
        echo "vol $PWD/m weftfs allow_other,timeout=20s,log-file=$PWD/log 0 0" >fstab
        silently mount -a
        silently mount -a
        [[ $(grep -c " $PWD/m " /proc/self/mountinfo) == 1 ]]
        "$WEFTFS" volume create other
        refused 'is busy' mount -t weftfs other m

        exec 3>m/f
        refused 'open for writing' mount -o remount,ro m
        echo kept >&3
        exec 3>&-
        silently mount -o remount,ro,noexec m
        has ro noexec allow_other
        refused 'Read-only' touch m/g
        silently mount -o remount,rw m
        lacks ro noexec
        touch m/g
        for option in timeout=5s close-to-open=off hard dirsync allow_root log-file=/dev/null; do
            refused "can't change ${option%=*}" mount -o "remount,ro,$option" m
        done
        has rw

        # Without a line in fstab, the type and the options come from the kernel's table.
        : >fstab
        silently mount -o remount,ro m
        has ro nosuid nodev
        "$WEFTFS" mount vol m -o remount,nosymfollow
        has ro nosymfollow
        refused "can't change what is mounted" "$WEFTFS" mount other m -o remount
        [[ $(<m/f) == kept ]]
    "#;
    with_mount_8(&Rig::with(1, "1+0"), script);
}

#[test]
#[ignore = "needs root"]
fn a_command_refuses_a_mounted_directory_whose_path_has_passed_to_another() {
    let rig = Rig::with(1, "1+0");
    rig.mount("a", "");
    let script = r#"
        mkdir whole
        "$WEFTFS" mount vol whole --daemon
        mkdir whole/team
        echo ours >whole/team/f
        mount --bind whole/team m
        umount whole
        "$WEFTFS" clone m/f m/g
        [[ $(<a/team/g) == ours ]]
        mv a/team a/old
        mkdir a/team
        echo theirs >a/team/f
        refused 'has been moved' "$WEFTFS" clone m/f m/h
    "#;
    with_mount_8(&rig, script);
}

#[test]
fn a_subdirectory_is_mounted_and_commands_find_its_files() {
    let rig = Rig::with(1, "1+0 --versions all");
    let a = rig.mount("a", "");
    fs::create_dir_all(a.join("team/one")).unwrap();
    fs::write(a.join("f"), "top").unwrap();
    fs::write(a.join("team/one/f"), "first").unwrap();
    let c = rig.mountpoint("c");
    rig.run("mount vol:/team/one c --daemon");
    assert_eq!(fs::read_dir(&c).unwrap().count(), 1);
    fs::write(c.join("f"), "second").unwrap();
    assert_holds(a.join("team/one/f"), b"second");
    // `umount` and a remount have the mount commit through this attribute.
    rustix::fs::getxattr(&c, "system.weftfs.commit", &mut [0; 64]).unwrap();

    rig.run("restore c/f");
    rig.run("clone c/f c/g");
    rig.run("clone c a/copy");
    for path in ["c/f", "a/team/one/g", "a/copy/g"] {
        assert_holds(rig.path(path), b"first");
    }
    assert_holds(a.join("f"), b"top");

    fs::rename(a.join("team"), a.join("moved")).unwrap();
    assert_holds(c.join("g"), b"first");
    rig.refuses("restore c/f", "has been moved");
}

#[test]
fn a_subdirectory_must_be_a_directory_and_is_listed_as_the_source() {
    let rig = Rig::with(1, "1+0");
    let a = rig.mount("a", "");
    fs::create_dir(a.join("d")).unwrap();
    fs::write(a.join("d/f"), "").unwrap();
    symlink("d", a.join("link")).unwrap();
    for (source, cause) in [
        ("vol:/none", "no such file"),
        ("vol:/d/f", "\"f\" is not a directory"),
        ("vol:/link", "is a symbolic link"),
        ("vol:/d/../d", "without \"..\""),
        ("vol:d", "from the volume's top"),
    ] {
        rig.refuses(&format!("mount {source} new/c"), cause);
    }
    assert!(!rig.path("new").exists());

    let c = rig.mountpoint("new/c");
    assert!(rig.run("mount weftfs:vol://d/ new/c --daemon").starts_with("mounted vol:/d at"));
    assert!(fs::read_to_string("/proc/self/mountinfo").unwrap().contains(" weftfs:vol:/d "));
    let found = weftfs_fs::locate(&c.join("f")).unwrap();
    assert_eq!((found.volume, found.path), ("vol".to_owned(), "d/f".into()));
}

/// autofs lets only the automounter's process group touch a mountpoint that is being mounted.
#[test]
fn a_daemon_stays_in_its_callers_process_group_until_it_has_mounted() {
    let rig = Rig::with(1, "1+0");
    let a = rig.mountpoint("a");
    fs::remove_dir(&a).unwrap();
    rig.signal_nodes(&[1], Signal::STOP);
    let mut parent = rig.command("mount vol a --daemon").stdout(Stdio::null()).spawn().unwrap();
    eventually(|| a.exists());
    let is_child = |pid: &Pid| {
        let status = fs::read_to_string(format!("/proc/{pid}/status")).unwrap_or_default();
        status.contains(&format!("PPid:\t{}\n", parent.id()))
    };
    let all = fs::read_dir("/proc").unwrap().flatten();
    let mut all = all.filter_map(|it| Pid::from_raw(it.file_name().to_str()?.parse().ok()?));
    let daemon = all.find(is_child).unwrap();
    let group = getpgid(Some(daemon));
    rig.signal_nodes(&[1], Signal::CONT);
    assert!(parent.wait().unwrap().success());
    assert_eq!(group, getpgid(None));
    assert_eq!(getsid(Some(daemon)), Ok(daemon));
}

#[test]
fn sighup_reopens_the_log_and_stops_no_daemon() {
    let rig = Rig::with(1, "1+0");
    let (a, b) = (rig.mount("a", "--log-file a.log --log-level debug"), rig.mount("b", ""));
    rig.run("serve 127.0.0.1:0 --daemon --pid-file http.pid --log-file http.log");
    rig.signal("b.pid", Signal::HUP);
    for (pid, log) in
        [("http.pid", "http.log"), ("cluster/node-1/pid", "cluster/node-1/log"), ("a.pid", "a.log")]
    {
        let stderr = format!("/proc/{}/fd/2", read_pid(&rig.path(pid)).unwrap());
        fs::rename(rig.path(log), rig.path("rotated")).unwrap();
        rig.signal(pid, Signal::HUP);
        eventually(|| fs::read_link(&stderr).unwrap().ends_with(log));
    }
    rig.signal("http.pid", Signal::TERM);
    fs::write(a.join("f"), "alive").unwrap();
    assert_holds(b.join("f"), b"alive");
    assert!(fs::read_to_string(rig.path("a.log")).unwrap().contains("create"));
}

#[test]
#[ignore = "needs script"]
fn a_mount_in_the_foreground_ends_with_its_terminal() {
    let rig = Rig::with(1, "1+0");
    let a = rig.mountpoint("a");
    let mut terminal = rig.on_terminal("mount vol a --pid-file a.pid --log-file a.log");
    eventually(|| weftfs_fs::volume_of(&a).is_some());
    fs::remove_file(rig.path("a.log")).unwrap();
    rig.signal("a.pid", Signal::HUP);
    eventually(|| rig.path("a.log").exists());
    fs::write(a.join("f"), "kept").unwrap();
    terminal.kill().and_then(|()| terminal.wait()).unwrap();
    eventually(|| !rig.path("a.pid").exists());
    assert_holds(rig.mount("a", "").join("f"), b"kept");
}

#[test]
#[ignore = "slow"]
fn umount_gives_up_on_a_stopped_mount_and_leaves_it_whole() {
    let rig = Rig::with(1, "1+0");
    let a = rig.mount("a", "");
    fs::write(a.join("f"), "kept").unwrap();
    rig.signal("a.pid", Signal::STOP);
    rig.refuses("umount a", "doesn't answer");
    rig.signal("a.pid", Signal::CONT);
    assert_holds(a.join("f"), b"kept");
}
