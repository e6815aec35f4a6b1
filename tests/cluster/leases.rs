//! Names and attributes that a mount and its kernel have cached, while another mount changes them.

use std::fs::{self, Permissions};
use std::os::unix::fs::{MetadataExt, PermissionsExt};
use std::path::Path;

use rustix::process::Signal;

use crate::rig::Rig;

/// The inode number, size and mode at `path`.
fn seen(path: &Path) -> Option<(u64, u64, u32)> {
    fs::metadata(path).ok().map(|it| (it.ino(), it.len(), it.mode()))
}

/// Looks `path` up so often that the kernel is allowed to cache its name.
fn use_heavily(path: &Path) {
    (0..60).for_each(|_| _ = seen(path));
}

#[test]
fn a_change_is_seen_at_once_by_a_mount_that_has_just_used_the_file() {
    let rig = Rig::with(3, "2+1");
    let [a, b] = rig.pair("").map(|mount| mount.join("d"));
    let changes: [fn(&Path) -> std::io::Result<()>; 7] = [
        |dir| fs::create_dir(dir).and_then(|()| fs::write(dir.join("f"), "1")),
        |dir| fs::write(dir.join("f"), "22"),
        |dir| fs::set_permissions(dir.join("f"), Permissions::from_mode(0o600)),
        |dir| {
            fs::write(dir.join("g"), "333").and_then(|()| fs::rename(dir.join("g"), dir.join("f")))
        },
        |dir| fs::set_permissions(dir, Permissions::from_mode(0o700)),
        |dir| fs::rename(dir, dir.with_extension("old")),
        |dir| fs::remove_dir_all(dir.with_extension("old")),
    ];
    for (number, change) in changes.iter().cycle().take(3 * changes.len()).enumerate() {
        let views = |dir: &Path| [dir.to_owned(), dir.join("f"), dir.with_extension("old")];
        let (writer, reader) = if number % 2 == 0 { (&a, &b) } else { (&b, &a) };
        let before = views(reader).map(|path| (use_heavily(&path), seen(&path)).1);
        change(writer).unwrap();
        let after = views(reader).map(|path| seen(&path));
        assert_ne!(after, before, "change {number}");
        assert_eq!(after, views(writer).map(|path| seen(&path)), "change {number}");
    }
}

#[test]
fn a_listing_and_the_attributes_that_came_with_it_are_revoked() {
    let rig = Rig::with(3, "2+1");
    let [a, b] = rig.pair("");
    let bytes =
        || fs::read_dir(&b).unwrap().map(|it| it.unwrap().metadata().unwrap().len()).sum::<u64>();
    (0..60).for_each(|number| fs::write(a.join(number.to_string()), "x").unwrap());
    for number in 0..8 {
        assert_eq!(bytes(), 60 + 2 * number);
        fs::write(a.join(number.to_string()), "xx").unwrap();
        assert_eq!(bytes(), 61 + 2 * number);
        fs::write(a.join(format!("new-{number}")), "x").unwrap();
    }
}

#[test]
fn a_frozen_mount_holds_up_no_writer_for_good_and_wakes_to_what_was_written() {
    let rig = Rig::with(3, "2+1");
    let [a, b] = rig.pair("").map(|mount| mount.join("f"));
    for text in ["1", "22", "333"] {
        use_heavily(&b);
        rig.signal("b.pid", Signal::STOP);
        let written = fs::write(&a, text);
        rig.signal("b.pid", Signal::CONT);
        written.unwrap();
        assert_eq!((seen(&b), fs::read_to_string(&b).unwrap()), (seen(&a), text.to_owned()));
    }
}
