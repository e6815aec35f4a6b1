//! `weftfs fsck`: checks and repairs a volume.

use weftfs_proxy::Check;

use crate::args::ClusterArg;
use crate::error::{Error, Result};
use crate::maintenance::with_progress;
use crate::output::say;
use weftfs_kvstore::plural::counted;

pub async fn run(cluster: &ClusterArg, name: &str, repair: bool, verify: bool) -> Result<()> {
    let (client, mut check) = (&cluster.connect().await?, Check::default());
    (check.repair, check.verify) = (repair, verify);
    let checked =
        with_progress(client, name, async |it, report| it.check(check, report).await).await?;
    for problem in &checked.problems {
        let paths: Vec<_> = problem.paths.iter().map(|path| format!("{path:?}")).collect();
        let repaired = if problem.is_mended { " (repaired)" } else { "" };
        say(format_args!("{}: {}{repaired}", paths.join(", "), problem.what));
    }
    let left = checked.problems.iter().filter(|it| !it.is_mended).count();
    let (inodes, blocks) = (counted(checked.inodes, "inode"), counted(checked.blocks, "block"));
    let (problems, repaired) = (counted(left, "problem"), checked.problems.len() - left);
    say(format_args!("checked {inodes} and {blocks}: {problems}, {repaired} repaired"));
    match left {
        0 => Ok(()),
        _ if repair => Err(Error::BeyondRepair(left)),
        _ => Err(Error::Problems(left)),
    }
}
