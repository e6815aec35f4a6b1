//! What programs expect of any filesystem, done through one mount and seen through another.

use std::ffi::OsStr;
use std::fs::{self, File, Permissions};
use std::io::Write;
use std::os::fd::AsRawFd;
use std::os::unix::ffi::OsStrExt;
use std::os::unix::fs::{DirEntryExt, FileExt, FileTypeExt, MetadataExt, PermissionsExt, symlink};
use std::path::Path;
use std::time::{Duration, UNIX_EPOCH};

use rustix::fs::{
    AtFlags, CWD, FallocateFlags, FileType, Mode, OFlags, RenameFlags, SeekFrom, XattrFlags,
};
use rustix::io::Errno;

use crate::rig::{Rig, assert_holds, errno, head, noise, read_write};

const MIB: u64 = 1 << 20;
const CASES: [fn(&Path, &Path); 10] = [
    names,
    links,
    renames,
    holes,
    copies,
    temporary_files,
    xattrs,
    times,
    listings,
    unlinked_files,
];

fn run_all(rig: &Rig, flags: &str) {
    let [a, b] = rig.pair(flags);
    for (number, case) in CASES.iter().enumerate() {
        let [a, b] = [&a, &b].map(|mount| mount.join(number.to_string()));
        fs::create_dir(&a).unwrap();
        case(&a, &b);
    }
}

#[test]
fn with_close_to_open() {
    run_all(&Rig::new(), "--close-to-open on");
}

#[test]
fn without_close_to_open() {
    run_all(&Rig::new(), "--close-to-open off");
}

#[test]
fn through_a_proxy_on_a_node() {
    let rig = Rig::new();
    run_all(&rig, &format!("--proxy {}", rig.cluster_file().nodes().values().next().unwrap()));
}

#[test]
fn on_one_node() {
    run_all(&Rig::with(1, "1+0"), "");
}

#[test]
fn statfs_counts_bytes_and_inodes() {
    let rig = Rig::new();
    let a = rig.mount("a", "");
    fs::write(a.join("f"), noise(8 << 20)).unwrap();
    let figures = rustix::fs::statvfs(&a).unwrap();
    assert_eq!((figures.f_blocks - figures.f_bfree) * figures.f_frsize, 8 * MIB);
    assert_eq!((figures.f_files - figures.f_ffree, figures.f_namemax), (2, 255));
    let disk = rustix::fs::statvfs(rig.path("cluster")).unwrap();
    assert!(figures.f_bavail * figures.f_frsize <= disk.f_blocks * disk.f_frsize * 2 / 3);
}

fn names(a: &Path, b: &Path) {
    let names = [&b"caf\xe9"[..], b"a\nb", &[b'n'; 255]].map(OsStr::from_bytes);
    for name in names {
        File::create_new(a.join(name)).unwrap();
        assert_eq!(errno(File::create_new(b.join(name))), Errno::EXIST);
    }
    assert_eq!(errno(File::create(a.join("n".repeat(256)))), Errno::NAMETOOLONG);
    rustix::fs::mknodat(CWD, a.join("fifo"), FileType::Fifo, Mode::RUSR, 0).unwrap();
    assert!(fs::metadata(b.join("fifo")).unwrap().file_type().is_fifo());
    assert_eq!(errno(fs::remove_dir(b)), Errno::NOTEMPTY);

    fs::set_permissions(a, Permissions::from_mode(0o2755)).unwrap();
    fs::create_dir(b.join("inherits")).unwrap();
    assert_ne!(fs::metadata(a.join("inherits")).unwrap().mode() & 0o2000, 0);
    assert_eq!(fs::metadata(a).unwrap().nlink(), 3);
}

fn links(a: &Path, b: &Path) {
    fs::write(a.join("f"), "one").unwrap();
    fs::hard_link(a.join("f"), a.join("g")).unwrap();
    symlink("g", a.join("s")).unwrap();
    assert_eq!(fs::metadata(b.join("s")).unwrap().nlink(), 2);
    fs::write(b.join("s"), "two").unwrap();
    fs::remove_file(b.join("g")).unwrap();
    assert_holds(a.join("f"), b"two");
    assert_eq!(fs::read_link(a.join("s")).unwrap(), Path::new("g"));
}

fn renames(a: &Path, b: &Path) {
    fs::create_dir_all(a.join("d/e")).unwrap();
    fs::write(a.join("f"), "file").unwrap();
    let rename =
        |from, to, flags| rustix::fs::renameat_with(CWD, a.join(from), CWD, a.join(to), flags);
    assert_eq!(rename("f", "d/e", RenameFlags::NOREPLACE), Err(Errno::EXIST));
    assert_eq!(rename("d", "d/e/d", RenameFlags::empty()), Err(Errno::INVAL));
    rename("f", "d/e", RenameFlags::EXCHANGE).unwrap();
    assert!(b.join("f").is_dir());
    assert_holds(b.join("d/e"), b"file");
}

fn holes(a: &Path, b: &Path) {
    let (file, mut data) = (read_write(a.join("f")), noise(3 << 20));
    file.write_all_at(&data, 0).unwrap();
    let punch = FallocateFlags::PUNCH_HOLE | FallocateFlags::KEEP_SIZE;
    rustix::fs::fallocate(&file, punch, MIB, MIB).unwrap();
    rustix::fs::fallocate(&file, FallocateFlags::empty(), 0, 5 * MIB).unwrap();
    drop(file);
    data[1 << 20..2 << 20].fill(0);
    data.resize(5 << 20, 0);
    assert_holds(b.join("f"), &data);

    let file = File::open(b.join("f")).unwrap();
    let seek = |from| rustix::fs::seek(&file, from);
    assert_eq!((seek(SeekFrom::Hole(0)), seek(SeekFrom::Data(MIB))), (Ok(MIB), Ok(2 * MIB)));
    assert_eq!(seek(SeekFrom::Data(3 * MIB)), Err(Errno::NXIO));
    assert_eq!(file.metadata().unwrap().blocks() * 512, 2 * MIB);
}

fn copies(a: &Path, b: &Path) {
    let data = noise(2_500_000);
    fs::write(a.join("f"), &data).unwrap();
    let (source, target) = (File::open(a.join("f")).unwrap(), read_write(a.join("g")));
    let copied = rustix::fs::copy_file_range(&source, Some(&mut 7), &target, None, 9 << 20);
    assert_eq!(copied, Ok(data.len() - 7));
    drop(target);
    assert_holds(b.join("g"), &data[7..]);
}

fn temporary_files(a: &Path, b: &Path) {
    let flags = OFlags::TMPFILE | OFlags::RDWR;
    let mut file = File::from(rustix::fs::open(a, flags, Mode::RWXU).unwrap());
    file.write_all(b"late").unwrap();
    assert_eq!((file.metadata().unwrap().nlink(), fs::read_dir(b).unwrap().count()), (0, 0));
    let own = format!("/proc/self/fd/{}", file.as_raw_fd());
    rustix::fs::linkat(CWD, own, CWD, a.join("f"), AtFlags::SYMLINK_FOLLOW).unwrap();
    drop(file);
    assert_holds(b.join("f"), b"late");
}

fn xattrs(a: &Path, b: &Path) {
    let set = |name, flags| rustix::fs::setxattr(a, name, b"v\0v", flags);
    assert_eq!(set("user.k", XattrFlags::REPLACE), Err(Errno::NODATA));
    assert_eq!(set("user.k", XattrFlags::CREATE), Ok(()));
    assert_eq!(set("user.k", XattrFlags::CREATE), Err(Errno::EXIST));
    assert_eq!(set("other.k", XattrFlags::empty()), Err(Errno::OPNOTSUPP));
    let mut buffer = [0; 7];
    assert_eq!((rustix::fs::listxattr(b, &mut buffer), &buffer), (Ok(7), b"user.k\0"));
    assert_eq!(rustix::fs::getxattr(b, "user.k", &mut buffer[..2]), Err(Errno::RANGE));
    assert_eq!(
        (rustix::fs::getxattr(b, "user.k", &mut buffer), &buffer[..3]),
        (Ok(3), &b"v\0v"[..])
    );
    rustix::fs::removexattr(b, "user.k").unwrap();
    assert_eq!(rustix::fs::getxattr(a, "user.k", &mut buffer), Err(Errno::NODATA));
}

fn times(a: &Path, b: &Path) {
    let far = Duration::new(9_000_000_000, 123_456_789);
    for time in [UNIX_EPOCH - far, UNIX_EPOCH + far] {
        let mut file = File::create(a.join("f")).unwrap();
        file.write_all(b"x").unwrap();
        file.set_modified(time).unwrap();
        drop(file);
        assert_eq!(fs::metadata(b.join("f")).unwrap().modified().unwrap(), time);
    }
    File::open(a).unwrap().set_modified(UNIX_EPOCH).unwrap();
    assert_eq!(fs::metadata(b).unwrap().modified().unwrap(), UNIX_EPOCH);
    fs::remove_file(a.join("f")).unwrap();
    assert!(fs::metadata(b).unwrap().modified().unwrap() > UNIX_EPOCH);
}

fn listings(a: &Path, b: &Path) {
    for number in 0..200 {
        File::create(a.join(format!("{number:0>200}"))).unwrap();
    }
    let first = rustix::fs::Dir::new(File::open(b).unwrap()).unwrap().next().unwrap().unwrap();
    assert_eq!((first.file_name(), first.ino()), (c".", fs::metadata(a).unwrap().ino()));
    let remove = |entry: fs::DirEntry| {
        assert_eq!(entry.ino(), entry.metadata().unwrap().ino());
        fs::remove_file(entry.path()).unwrap();
    };
    assert_eq!(fs::read_dir(b).unwrap().map(Result::unwrap).map(remove).count(), 200);
    fs::remove_dir(a).unwrap();
}

fn unlinked_files(a: &Path, b: &Path) {
    let file = read_write(a.join("f"));
    file.write_all_at(b"abcdef", 0).unwrap();
    fs::remove_file(b.join("f")).unwrap();
    file.set_len(3).unwrap();
    file.write_all_at(b"X", 3).unwrap();
    file.sync_all().unwrap();
    assert_eq!((head(&file), file.metadata().unwrap().nlink()), ("abcX".to_owned(), 0));
}
