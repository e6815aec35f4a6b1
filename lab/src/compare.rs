//! Runs a comparison of levels: it starts a testbed, creates a volume of each model, and runs the
//! experiments one after another.
//!
//! Both levels of a model mount the same volume, so that the placement of its leaders isn't
//! mistaken for an effect of close-to-open.

use std::sync::atomic::AtomicBool;
use std::time::Instant;

use crate::clients::Control;
use crate::error::Result;
use crate::experiments::{
    Experiment, Harness, Plan, anomalies, availability, command, files, iblocks, replicas,
    staleness,
};
use crate::quantiles::millis;
use crate::report::{Report, Settings};
use crate::{Model, Testbed};

impl Plan {
    /// Runs the comparison, and calls `progress` with the share that is done and the next step. An
    /// experiment that fails ends the run. The report then has the earlier results and
    /// [`Report::failure`].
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
            let harness = Harness {
                plan: self,
                testbed,
                control: Control { interrupted, seed: self.seed },
                progress,
            };
            let outcome = perform(&harness, experiment, &mut report);
            harness.check_interrupt()?;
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

fn perform(harness: &Harness, experiment: Experiment, report: &mut Report) -> Result<()> {
    match (experiment, &harness.plan.command) {
        (Experiment::Iblocks, _) => report.iblocks = iblocks::run(harness)?,
        (Experiment::Files, _) => report.files = files::run(harness)?,
        (Experiment::Replicas, _) => report.replicas = replicas::run(harness)?,
        (Experiment::Staleness, _) => report.staleness = staleness::run(harness)?,
        (Experiment::Command, Some(command)) => report.command = command::run(harness, command)?,
        (Experiment::Command, None) => {}
        (Experiment::Anomalies, _) => anomalies::run(harness, &mut report.anomalies)?,
        (Experiment::Availability, _) => report.availability = availability::run(harness)?,
    }
    Ok(())
}
