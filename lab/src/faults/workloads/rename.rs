//! One file, which all mounts race to move between two directories.
//!
//! No name is given twice, so the file's last name leads back through every rename that took effect.
//! On an eventual volume two renames of one name may both do so, and the file then has both names.

use std::collections::{HashMap, HashSet};
use std::os::unix::fs::MetadataExt;
use std::path::PathBuf;
use std::{fs, io};

use rustix::io::Errno;
use serde::Serialize;

use super::{Attempt, Check, Client, PAUSE, Round};
use crate::Model;

/// The file's first name and its content. A name begins with that of its directory.
pub(super) const FIRST: (&str, &[u8]) = ("left-first", b"there is one of these");
const SIDES: [&str; 2] = ["left", "right"];

#[derive(Clone, Debug, Serialize)]
pub(super) struct Rename {
    #[serde(flatten)]
    pub attempt: Attempt,
    from: String,
    to: String,
}

/// A name that the file has at the end of the round.
#[derive(Debug, PartialEq, Serialize)]
pub(super) struct Name {
    name: String,
    links: u64,
    has_content: bool,
}

/// Lists the file's names, each with its path.
fn find(round: &Round, mount: usize) -> io::Result<Vec<(String, PathBuf)>> {
    let mut found = Vec::new();
    for side in SIDES {
        for entry in fs::read_dir(round.path(mount, side))? {
            let entry = entry?;
            found.push((entry.file_name().to_string_lossy().into_owned(), entry.path()));
        }
    }
    found.sort();
    Ok(found)
}

pub(super) fn run(&Client { round, mount, control, times, log }: &Client) {
    for turn in times.turns(control, PAUSE, usize::MAX) {
        let Some((from, path)) = find(round, mount).ok().and_then(|mut it| it.pop()) else {
            continue;
        };
        // Every third rename stays within the directory.
        let side = SIDES[usize::from(from.starts_with(SIDES[0]) != (turn % 3 == 0))];
        let to = format!("{side}-{mount}-{turn}");
        let attempt =
            Attempt::make(mount, times, || fs::rename(path, round.path(mount, side).join(&to)));
        log.lock().renames.push(Rename { attempt, from, to });
    }
}

pub(super) fn names(round: &Round, mount: usize) -> io::Result<Vec<Name>> {
    let look = |(name, path): (String, PathBuf)| {
        Ok(Name { name, links: path.metadata()?.nlink(), has_content: fs::read(path)? == FIRST.1 })
    };
    find(round, mount)?.into_iter().map(look).collect()
}

pub(super) fn check<'a>(renames: &'a [Rename], names: &'a [Name], model: Model) -> [Check; 5] {
    let is_eventual = model == Model::Eventual;
    let sources: HashMap<_, _> = renames.iter().map(|it| (&it.to, &it.from)).collect();
    let way_back = |name| {
        std::iter::successors(Some(name), |it| sources.get(it).copied()).take(renames.len() + 1)
    };
    let had: HashSet<_> = names.iter().flat_map(|it| way_back(&it.name)).collect();
    let is_wrong = |it: &'a Name| {
        let is_given = way_back(&it.name).last().is_some_and(|first| first == FIRST.0);
        !is_given || !it.has_content || it.links != names.len() as u64
    };
    let is_lost =
        |it: &Rename| !had.contains(&it.to) || names.iter().any(|left| left.name == it.from);
    let acknowledged = renames.iter().filter(|it| it.attempt.has_succeeded());
    let refused = renames.iter().filter(|it| it.attempt.errno == Some(Errno::NOENT.raw_os_error()));
    [
        Check::new("files lost in a rename", false, [names.is_empty()]),
        Check::new("files doubled in a rename", is_eventual, [names.len() > 1]),
        Check::new("wrong names or link counts", false, names.iter().map(is_wrong)),
        Check::new("lost renames", false, acknowledged.map(is_lost)),
        // An eventual rename may be retried after it took effect, and then finds its source gone.
        Check::new(
            "refused renames that were made",
            is_eventual,
            refused.map(|it| had.contains(&it.to)),
        ),
    ]
}

#[cfg(test)]
mod tests {
    use super::super::violations;
    use super::*;

    const DONE: Option<Errno> = None;
    const START: &str = FIRST.0;

    fn found(
        renames: &[(&str, &str, Option<Errno>)],
        names: &[&str],
        model: Model,
    ) -> Vec<&'static str> {
        let rename = |&(from, to, errno): &(&str, &str, Option<Errno>)| Rename {
            attempt: Attempt {
                errno: errno.map(Errno::raw_os_error),
                ..Attempt::at(0, errno.is_none())
            },
            from: from.into(),
            to: to.into(),
        };
        let name = |name: &&str| Name {
            name: (*name).into(),
            links: names.len() as u64,
            has_content: true,
        };
        let renames: Vec<_> = renames.iter().map(rename).collect();
        violations(check(&renames, &names.iter().map(name).collect::<Vec<_>>(), model))
    }

    #[test]
    fn the_last_name_must_lead_back_through_every_rename_that_succeeded() {
        let renames =
            [(START, "a", DONE), (START, "x", Some(Errno::NOENT)), ("a", "b", Some(Errno::IO))];
        let found = |names: &[_]| found(&renames, names, Model::Sequential);
        assert!(found(&["a"]).is_empty() && found(&["b"]).is_empty());
        assert_eq!(found(&[START]), ["lost renames"]);
        assert_eq!(found(&[]), ["files lost in a rename", "lost renames"]);
        assert_eq!(found(&["a", "b"]), ["files doubled in a rename"]);
        assert_eq!(found(&["x"]), ["lost renames", "refused renames that were made"]);
        assert_eq!(found(&["y"]), ["wrong names or link counts", "lost renames"]);
    }

    #[test]
    fn two_renames_of_one_name_may_both_succeed_only_on_an_eventual_volume() {
        let both = [(START, "a", DONE), (START, "b", DONE)];
        assert_eq!(found(&both, &["a"], Model::Linearizable), ["lost renames"]);
        assert!(found(&both, &["a", "b"], Model::Eventual).is_empty());
        assert_eq!(found(&both, &["a"], Model::Eventual), ["lost renames"]);
        assert_eq!(found(&both, &["a", "b", START], Model::Eventual), ["lost renames"]);
        for (links, has_content) in [(2, true), (1, false)] {
            let names = [Name { name: START.into(), links, has_content }];
            assert_eq!(
                violations(check(&[], &names, Model::Eventual)),
                ["wrong names or link counts"]
            );
        }
    }
}
