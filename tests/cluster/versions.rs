//! The versions of files and of keys.

use std::fs;
use std::io::Write;
use std::process::Command;

use crate::rig::{Rig, assert_holds, eventually, noise};

/// The id and the size of each version of a file.
fn versions(rig: &Rig, path: &str) -> Vec<(String, String)> {
    let listing = rig.run(&format!("versions {path}"));
    let words = listing.lines().skip(1).map(|line| line.split_whitespace().collect::<Vec<_>>());
    words.map(|it| (it[0].to_owned(), it[2].to_owned())).collect()
}

fn sizes(rig: &Rig, path: &str) -> Vec<String> {
    versions(rig, path).into_iter().map(|(_, size)| size).collect()
}

#[test]
#[ignore = "slow"]
fn each_closed_session_is_a_version_that_outlives_renames_deletion_and_collection() {
    let rig = Rig::with(3, "2+1");
    let [a, b] = [rig.mount("a", ""), rig.mount("b", "--close-to-open off")];
    let (file, large) = (a.join("d/e/f"), noise(2 << 20));
    fs::create_dir_all(a.join("d/e")).unwrap();
    fs::write(&file, "1").unwrap();
    assert!(rig.run("volume set vol --versions all").contains("versions=all"));
    fs::write(&file, &large).unwrap();
    // A shell closes a duplicate before it writes.
    assert!(
        Command::new("sh")
            .args(["-c", "printf 333 >d/e/f"])
            .current_dir(&a)
            .status()
            .unwrap()
            .success()
    );
    let mut each_write_commits = fs::File::create(b.join("d/e/f")).unwrap();
    (0..4).for_each(|_| each_write_commits.write_all(b"4").unwrap());
    drop(each_write_commits);
    fs::write(a.join("new"), "55555").and_then(|()| fs::rename(a.join("new"), &file)).unwrap();
    assert_eq!(sizes(&rig, "a/d/e/f"), ["1", "2.0", "3", "4", "5"]);

    fs::remove_dir_all(a.join("d")).unwrap();
    rig.run("gc vol");
    assert!(rig.run("fsck vol").contains("and 2 blocks: 0 problems"));
    let all = versions(&rig, "b/d/e/f");
    rig.run("restore a/d/e/f");
    assert_holds(b.join("d/e/f"), b"55555");
    rig.run(&format!("restore a/d/e/f {}", all[1].0));
    assert_holds(b.join("d/e/f"), &large);
    rig.run("restore a/d/e/f");
    assert_holds(&file, b"55555");
    rig.refuses("restore a/d/e/f 123", "no such version");
    rig.refuses("versions a/never", "no version");

    rig.run("volume set vol --versions 2");
    let mut opened_first = fs::File::create(b.join("g")).unwrap();
    (1..=4).for_each(|len| fs::write(a.join("g"), noise(len)).unwrap());
    opened_first.write_all(b"55555").unwrap();
    drop(opened_first);
    fs::write(a.join("g"), "666666").unwrap();
    rig.run("gc vol");
    assert_eq!(sizes(&rig, "a/g"), ["4", "5", "6"]);
    rig.run("volume set vol --versions 1s");
    rig.run("gc vol");
    assert_eq!([sizes(&rig, "a/g"), sizes(&rig, "a/d/e/f")], [["6"], ["5"]]);
    eventually(|| (rig.run("gc vol"), rig.stored_bytes()).1 == 0);
}

#[test]
fn a_key_is_read_at_before_and_after_a_version_until_its_rule_lets_that_go() {
    let rig = Rig::empty();
    rig.run("local start cluster --nodes 3");
    rig.refuses("kv create r --protocol treas --versions 5", "not for this");
    rig.run("kv create k --versions all");
    let large = "x".repeat(40_000);
    for change in [
        &format!("put k a {large}"),
        "put k a 2",
        "put k ab other",
        "delete k a",
        "put k a 3",
        "append k a 4",
    ] {
        rig.run(&format!("kv {change}"));
    }
    rig.run("gc k");
    let listed = |flags: &str| -> Vec<(u64, String)> {
        let text = rig.run(&format!("kv versions k a {flags}"));
        let fields = text.lines().map(|line| line.split('\t').collect::<Vec<_>>());
        fields.map(|it| (it[1].parse().unwrap(), it.get(2).unwrap_or(&it[0]).to_string())).collect()
    };
    let all = listed("");
    assert!(all.iter().map(|it| &it.1).eq([&large, "2", "delete", "3", "34"]));
    assert_eq!(listed(&format!("--from {} --to {}", all[1].0, all[3].0)), all[1..4]);
    assert_eq!(listed(&format!("--from {} --limit 1", all[1].0 + 1)), all[2..3]);
    let get = |flag: &str, at: usize| format!("kv get k a --{flag} {}", all[at].0);
    assert_eq!([get("at", 1), get("before", 2), get("after", 0)].map(|it| rig.run(&it)), ["2"; 3]);
    assert_eq!([get("before", 1), get("after", 3)].map(|it| rig.run(&it)), [&large, "34"]);
    for none in [get("at", 2), get("before", 0), get("after", 4)] {
        rig.refuses(&none, "has no value");
    }

    rig.run("kv set k --versions 2");
    assert!(!rig.run("gc k").contains("freed 0 B"));
    assert_eq!(listed(""), all[2..]);
    rig.run("kv set k --versions off");
    rig.run("kv put k a 5");
    rig.run("gc k");
    assert_eq!(listed("").len(), 1);
}
