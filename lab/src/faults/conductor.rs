//! The course of a run: rounds of faults, each on new files and checked when it ends, so that no
//! check grows with the length of the run. At the end new mounts read every round's files again.

use std::os::unix::fs::MetadataExt;
use std::path::PathBuf;
use std::sync::Arc;
use std::time::{Duration, Instant, SystemTime};

use super::FaultRun;
use super::crew::{Crew, Job};
use super::report::{Event, FaultReport};
use super::schedule::{Fault, Host, Schedule};
use super::site::{Site, TIMEOUT};
use super::workloads::{Journal, Round, Verdict};
use crate::clients::{OnMount, PATIENCE, Pace};
use crate::error::Result;
use crate::spread::millis;

/// Beside the killing of the leader, with which each round begins.
const FAULTS_A_ROUND: usize = 4;
/// Before each fault, and after the last. Recovery may take longer, and then meets the next fault.
const CALM: Duration = Duration::from_secs(2);
/// For making or reading a round's files, which is several waits of up to [`PATIENCE`].
const CHECK_LIMIT: Duration = Duration::from_mins(10);

pub(super) struct Conductor<'a, 'scope> {
    pub plan: &'scope FaultRun,
    pub site: &'a Site<'a>,
    pub crew: &'a Crew<'scope>,
    pub pace: Pace<'a>,
    /// The crew's, which is interrupted when the run ends for any reason.
    pub crew_pace: Pace<'scope>,
    pub progress: &'a dyn Fn(&str),
    pub report: &'a mut FaultReport,
}

impl Conductor<'_, '_> {
    /// It ends early at the first broken promise.
    pub fn run(&mut self) -> Result<()> {
        (self.progress)("starting the cluster");
        self.site.open()?;
        let mut schedule = Schedule::new(self.plan.seed, self.plan.hosts(), self.plan.code.m());
        let (end, mut journals) = (Instant::now() + self.plan.duration, Vec::new());
        while journals.is_empty() || Instant::now() + 3 * CALM < end {
            self.report.rounds += 1;
            let journal = Arc::new(self.round(&mut schedule, end)?);
            self.report.add_calls(journal.calls());
            (self.progress)(&format!("round {}: waiting for health", self.report.rounds));
            self.site.wait_healthy()?;
            (self.progress)(&format!("round {}: checking", self.report.rounds));
            self.site.clear_dead_mounts()?;
            let verdict = self.judge(&journal)?;
            self.report.add_checks(&verdict.checks);
            if self.report.condemn(verdict, "at its end") {
                return Ok(());
            }
            journals.push(journal);
        }
        (self.progress)("mounting anew");
        self.site.remount()?;
        (self.progress)("checking every round again");
        for journal in &journals {
            let verdict = self.judge(journal)?;
            if self.report.condemn(verdict, "at the end of the run") {
                return Ok(());
            }
        }
        (self.progress)("fsck");
        self.site.wait_healthy()?;
        self.report.fsck = Some(self.site.fsck()?);
        Ok(())
    }

    fn wait<T>(&self, job: Job<T>, limit: Duration) -> Result<T> {
        job.wait(limit, || self.pace.go_on().and_then(|()| self.site.processes.check()))
    }

    fn judge(&self, journal: &Arc<Journal>) -> Result<Verdict> {
        let (journal, pace) = (journal.clone(), self.crew_pace);
        self.wait(self.crew.start(move || journal.judge(&pace)), CHECK_LIMIT)
    }

    fn round(&mut self, schedule: &mut Schedule, end: Instant) -> Result<Journal> {
        let (number, level) = (self.report.rounds, self.plan.level);
        let pace = Pace { seed: self.plan.seed.wrapping_add(number as u64), ..self.crew_pace };
        let tops: Vec<PathBuf> = self.plan.mounts().map(|mount| self.site.path(mount)).collect();
        let prepare = move || {
            let round = Round::prepare(&pace, number, level, tops)?;
            let probed = round.probe_path(0);
            Ok((probed.metadata().on_mount(&probed)?.ino(), Arc::new(round)))
        };
        let (inode, round) = self.wait(self.crew.start(prepare), CHECK_LIMIT)?;

        let leader = self.site.leader(inode)?;
        let in_turn = Host::Node((number % usize::from(self.plan.nodes)) as u8 + 1);
        let first =
            leader.map_or(Fault::kill(in_turn, "in its turn"), |it| Fault::kill(it, "the leader"));
        let (mut length, mut faults) = (2 * CALM + first.hold, vec![first]);
        while faults.len() <= FAULTS_A_ROUND {
            let left = end.saturating_duration_since(Instant::now() + length);
            if faults.len() > 1 && left < 2 * CALM {
                break;
            }
            let mut fault = schedule.draw();
            fault.hold = fault.hold.min(left.max(CALM));
            length += fault.hold + CALM;
            faults.push(fault);
        }

        let (clients, (ready, started)) = (round.clone(), std::sync::mpsc::channel());
        let recording = self.crew.start(move || clients.record(&pace, length, TIMEOUT, ready));
        let Ok(start) = started.recv_timeout(CHECK_LIMIT) else {
            return self.wait(recording, PATIENCE);
        };
        let (mut due, mut probe) = (start, None);
        for (at, fault) in faults.iter().enumerate() {
            self.pace.sleep_until(due + CALM)?;
            due += CALM + fault.hold;
            let (time, began) = (SystemTime::now(), Instant::now());
            self.site.inflict(fault)?;
            if at == 0 && leader.is_some() {
                let round = round.clone();
                probe = Some(self.crew.start(move || round.probe(&pace).map(|()| began.elapsed())));
            }
            (self.progress)(&format!("round {number}: {} ({:.1?})", fault.words, fault.hold));
            self.report.faults.push(Event::new(number, time, began - start, fault));
            // Starting processes takes time, and a late fault still lasts.
            self.pace.sleep_until(due.max(began + fault.hold))?;
            self.site.processes.check()?;
            self.site.mend(fault)?;
        }
        let mut journal = self.wait(recording, CALM + PATIENCE)?;
        if let Some(probe) = probe {
            let took = self.wait(probe, PATIENCE)?;
            self.report.failovers_ms.push(millis(took));
        }
        let was_killed = |mount| faults.iter().any(|fault| fault.killed.contains(&mount));
        journal.restarted = self.plan.mounts().map(was_killed).collect();
        Ok(journal)
    }
}
