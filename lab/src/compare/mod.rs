//! The comparison of levels: a testbed, a volume of each model, and the experiments in turn.
//!
//! Both levels of a model mount the same volume, so that where its leaders happen to lie doesn't
//! pass for an effect of close-to-open.

pub(crate) mod anomalies;
pub(crate) mod availability;
pub(crate) mod command;
pub(crate) mod files;
pub(crate) mod iblocks;
mod plan;
pub(crate) mod replicas;
mod stage;
pub(crate) mod staleness;

use std::sync::atomic::AtomicBool;
use std::time::Instant;

pub use self::plan::{Experiment, Plan, UserCommand};
use self::stage::Stage;
use crate::clients::Pace;
use crate::error::Result;
use crate::report::{Report, Settings};
use crate::spread::millis;
use crate::{Model, Testbed};

impl Plan {
    /// `progress` is told the share that is done and what comes next. An experiment that fails ends
    /// the run, and the report then has what came before it and [`Report::failure`].
    pub fn run(
        &self,
        interrupted: &AtomicBool,
        progress: impl Fn(f64, &str) + Sync,
    ) -> Result<Report> {
        let start = Instant::now();
        progress(0.0, "starting the cluster");
        let testbed =
            &Testbed::start(&self.executable, &self.data, self.nodes, self.delay, self.seed)?;
        // Placement goes by a volume's number, which must not depend on the levels chosen.
        for model in Model::ALL {
            testbed.create_volume(model.name(), self.code, model.consistency(self.code))?;
        }
        let mut report = Report { settings: self.settings(), ..Report::default() };
        let (total, mut done) = (self.steps().map(Experiment::weight).sum::<f64>(), 0.0);
        for experiment in self.steps() {
            let weight = experiment.weight();
            let progress = &|share, next: &str| progress((done + share * weight) / total, next);
            let stage = Stage {
                plan: self,
                testbed,
                pace: Pace { interrupted, seed: self.seed },
                progress,
            };
            let outcome = perform(&stage, experiment, &mut report);
            stage.go_on()?;
            if let Err(error) = outcome {
                // A process that has died is the cause of whatever else went wrong.
                let error = testbed.check().err().unwrap_or(error);
                report.failure =
                    Some(format!("the {} experiment failed: {error}", experiment.name()));
                break;
            }
            done += weight;
        }
        report.took_ms = millis(start.elapsed());
        Ok(report)
    }

    fn settings(&self) -> Settings {
        Settings {
            version: env!("CARGO_PKG_VERSION"),
            is_optimized: !cfg!(debug_assertions),
            cores: std::thread::available_parallelism().map_or(1, usize::from),
            levels: self.levels.clone(),
            nodes: self.nodes,
            code: self.code.to_string(),
            delay_ms: millis(self.delay.base),
            jitter_ms: millis(self.delay.jitter),
            seed: self.seed,
            quick: self.quick,
            command: self.command.as_ref().map(|command| command.line.clone()),
            minority_nodes: self.code.m(),
            partition_ms: millis(self.partition_length()),
            timeout_ms: millis(self.outage_timeout()),
        }
    }
}

fn perform(stage: &Stage, experiment: Experiment, report: &mut Report) -> Result<()> {
    match (experiment, &stage.plan.command) {
        (Experiment::Iblocks, _) => report.iblocks = iblocks::run(stage)?,
        (Experiment::Files, _) => report.files = files::run(stage)?,
        (Experiment::Replicas, _) => report.replicas = replicas::run(stage)?,
        (Experiment::Staleness, _) => report.staleness = staleness::run(stage)?,
        (Experiment::Command, Some(command)) => report.command = command::run(stage, command)?,
        (Experiment::Command, None) => {}
        (Experiment::Anomalies, _) => anomalies::run(stage, &mut report.anomalies)?,
        (Experiment::Availability, _) => report.availability = availability::run(stage)?,
    }
    Ok(())
}
