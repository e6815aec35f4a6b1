//! The report in sentences. Each is worked out from the figures, and left out if they are missing.

use std::collections::{BTreeMap, BTreeSet};

use serde::Serialize;

use super::Report;
use crate::experiments::files::{FileCost, LARGE_BYTES};
use crate::format::{self, list, percent, time};
use crate::history::{Anomaly, Tally};
use crate::{Level, Model, Side};

/// Levels are close if the slowest takes at most this many times as long as the fastest.
const CLOSE: f64 = 1.25;
/// A smaller ratio than this is within what two runs differ by.
const NOISE: f64 = 1.05;

/// One of the FlexiFS paper's claims, and how it fared.
#[derive(Debug, Serialize)]
pub(super) struct Finding {
    pub claim: &'static str,
    /// `None` if this run could not tell.
    pub held: Option<bool>,
    pub evidence: String,
}

fn write_ms(cost: &FileCost) -> f64 {
    cost.write.median_ms
}

impl Report {
    /// The geometric mean of `ms` over the sizes from `least_bytes` that all `levels` have, divided
    /// by the lowest such mean. The cheapest is first, and without such a size there is none.
    fn ranking(
        &self,
        levels: &[Level],
        least_bytes: usize,
        ms: fn(&FileCost) -> f64,
    ) -> Vec<(Level, f64)> {
        let mut sizes = BTreeMap::<usize, Vec<&FileCost>>::new();
        for cost in self.files.iter().filter(|cost| levels.contains(&cost.level)) {
            sizes.entry(cost.size_bytes).or_default().push(cost);
        }
        sizes.retain(|size, costs| *size >= least_bytes && costs.len() == levels.len());
        let mut logs = BTreeMap::<Level, f64>::new();
        for cost in sizes.values().flatten() {
            *logs.entry(cost.level).or_default() += ms(cost).ln() / sizes.len() as f64;
        }
        let lowest = logs.values().copied().fold(f64::INFINITY, f64::min);
        let mut ranking: Vec<_> =
            logs.into_iter().map(|(it, log)| (it, (log - lowest).exp())).collect();
        ranking.sort_by(|a, b| a.1.total_cmp(&b.1));
        ranking
    }

    /// Ranks the levels by the time to write a file and read it.
    pub(super) fn prices(&self) -> Vec<(Level, f64)> {
        self.ranking(&self.settings.levels, 0, |cost| cost.write.median_ms + cost.read.median_ms)
    }

    /// The anomalies that a level showed, unless no history of it was recorded.
    pub(super) fn seen(&self, level: Level) -> Option<BTreeMap<Anomaly, Tally>> {
        self.anomalies.iter().find(|trial| trial.level == level)?;
        let mut seen = BTreeMap::<Anomaly, Tally>::new();
        for (.., count) in self.counts().filter(|(of, ..)| *of == level) {
            let sum = seen.entry(count.anomaly).or_default();
            *sum = *sum + count.tally;
        }
        seen.retain(|_, tally| tally.found > 0);
        Some(seen)
    }

    pub(super) fn findings(&self) -> [Finding; 2] {
        let finding = |claim, outcome: Option<(bool, String)>, needs: &str| {
            let (held, evidence) = outcome.unzip();
            Finding {
                claim,
                held,
                evidence: evidence.unwrap_or_else(|| format!("it takes {needs}")),
            }
        };
        [
            finding(
                "POSIX semantics cost most",
                self.posix_costs_most(),
                "the files experiment at linearizable-off and another level",
            ),
            finding(
                "with close-to-open the three models are close",
                self.sessions_are_close(),
                "the files experiment at all three levels with close-to-open",
            ),
        ]
    }

    fn posix_costs_most(&self) -> Option<(bool, String)> {
        let ranking = self.ranking(&self.settings.levels, 0, write_ms);
        let (_, posix) = ranking.iter().find(|(level, _)| *level == Level::POSIX)?;
        let (rival, price) = ranking.iter().rfind(|(level, _)| *level != Level::POSIX)?;
        let ratio = posix / price;
        let caveat =
            if ratio.max(1.0 / ratio) < NOISE { ", which is too near to be sure" } else { "" };
        let evidence = format!(
            "{} took {ratio:.2} times as long to write a file as {rival}, the slowest other level{caveat}",
            Level::POSIX
        );
        Some((ratio > 1.0, evidence))
    }

    fn sessions_are_close(&self) -> Option<(bool, String)> {
        let levels = Model::ALL.map(|model| Level { model, close_to_open: true });
        let large = self.ranking(&levels, LARGE_BYTES, write_ms);
        let ((fastest, _), (slowest, ratio)) = (large.first()?, large.last()?);
        let evidence = format!(
            "from {} up, {slowest} took {ratio:.2} times as long to write a file as {fastest}, \
             and up to {CLOSE} counts as close",
            format::size(LARGE_BYTES)
        );
        Some((*ratio <= CLOSE, evidence))
    }

    /// What the run showed, one statement an item.
    pub fn summary(&self) -> Vec<String> {
        let verdicts = self.findings().into_iter().filter_map(|it| {
            let verdict = if it.held? { "held" } else { "did not hold" };
            Some(format!("The paper's finding that {} {verdict} here: {}.", it.claim, it.evidence))
        });
        let before = [self.on_promises(), self.on_cost(), self.on_clean_levels()];
        let after =
            [self.on_iblocks(), self.on_staleness(), self.on_partition(), self.on_command()];
        let after = after.into_iter().flatten().chain(self.on_command_failures());
        before.into_iter().flatten().chain(verdicts).chain(after).collect()
    }

    fn on_promises(&self) -> Option<String> {
        let broken = self.counts().filter(|(.., count)| count.is_violation());
        let broken: BTreeSet<_> = broken.map(|(level, ..)| level).collect();
        if !broken.is_empty() {
            return Some(format!("A promise was broken by {}.", list(broken)));
        }
        let checks: usize = self.counts().filter(|it| !it.2.allowed).map(|it| it.2.tally.of).sum();
        let kept = format!("No level broke a promise of its own, in {checks} checks.");
        (!self.anomalies.is_empty()).then_some(kept)
    }

    fn on_cost(&self) -> Option<String> {
        let prices = self.prices();
        let [(cheapest, _), (second, second_price), ..] = prices[..] else { return None };
        let (dearest, price) = prices.last()?;
        let tie = if second_price < NOISE {
            format!(", about level with {second}")
        } else {
            String::new()
        };
        let wrong = match self.seen(cheapest) {
            None => String::new(),
            Some(seen) if seen.is_empty() => format!(" {cheapest} got nothing wrong."),
            Some(seen) => {
                let each = |(it, tally): (&Anomaly, &Tally)| {
                    format!("{} ({} of {})", it.describe().0, tally.found, tally.of)
                };
                format!(" What {cheapest} got wrong: {}.", list(seen.iter().map(each)))
            }
        };
        Some(format!(
            "The cheapest level for writing and reading files was {cheapest}{tie}; \
             the dearest, {dearest}, took {price:.2} times as long.{wrong}"
        ))
    }

    fn on_clean_levels(&self) -> Option<String> {
        let is_clean = |level: &&Level| self.seen(**level).is_some_and(|seen| seen.is_empty());
        let clean = list(self.settings.levels.iter().filter(is_clean));
        (!clean.is_empty()).then(|| format!("No anomaly of any kind was seen at {clean}."))
    }

    fn on_iblocks(&self) -> Option<String> {
        let iblocks = self.iblocks.as_ref()?;
        let trips = |ms: f64| ms / iblocks.noop.median_ms;
        let each = iblocks.models.iter().map(|it| {
            let (write, read) = (trips(it.write.median_ms), trips(it.read.median_ms));
            format!("{write:.2} and {read:.2} when {}", it.model.name())
        });
        Some(format!(
            "In no-op round trips of {}, an iblock's write and read took {}.",
            time(iblocks.noop.median_ms),
            each.collect::<Vec<_>>().join(", ")
        ))
    }

    fn on_staleness(&self) -> Option<String> {
        let default = self.staleness.first()?;
        let (first, last) = (default.by_time.first()?, default.by_time.last()?);
        let is_fresh = |fresh: Tally| fresh.found == fresh.of;
        let fresh_since = default.by_time.iter().rev().take_while(|it| is_fresh(it.fresh)).last();
        let later = match fresh_since {
            Some(since) if since.after_ms == first.after_ms => String::new(),
            Some(since) => format!(", and all from {} after it", time(since.after_ms)),
            None => format!(", and {} {} after it", percent(last.fresh), time(last.after_ms)),
        };
        let at_once = percent(first.fresh);
        Some(format!(
            "At {}, {at_once} of reads were fresh just after a write{later}.",
            default.quorums
        ))
    }

    fn on_partition(&self) -> Option<String> {
        let slowest = self.availability.iter().filter_map(|it| it.converged_ms).reduce(f64::max)?;
        let on = |side| {
            let models = Model::ALL.into_iter().filter_map(|model| {
                let levels = self.availability.iter().filter(|it| it.level.model == model);
                let tally: Tally = levels.map(|it| it.on(side)).sum();
                (tally.of > 0).then(|| format!("{} when {}", percent(tally), model.name()))
            });
            list(models)
        };
        Some(format!(
            "In a partition, the share of operations that succeeded on the minority's side was {}; \
             on the majority's, {}. The last level to converge did so {} after the heal.",
            on(Side::B),
            on(Side::A),
            time(slowest)
        ))
    }

    fn on_command(&self) -> Option<String> {
        let times = || self.command.iter().filter_map(|it| Some((it.level, it.time?.median_ms)));
        let (fastest, least) = times().min_by(|a, b| a.1.total_cmp(&b.1))?;
        let (slowest, most) = times().max_by(|a, b| a.1.total_cmp(&b.1))?;
        let (least, most) = (time(least), time(most));
        Some(match fastest == slowest {
            true => format!("Your command took {least} at {fastest}."),
            false => format!("Your command took from {least} at {fastest} to {most} at {slowest}."),
        })
    }

    fn on_command_failures(&self) -> Vec<String> {
        let mut reasons = BTreeMap::<&str, BTreeSet<Level>>::new();
        for cost in &self.command {
            for failure in &cost.failures {
                reasons.entry(&failure.reason).or_default().insert(cost.level);
            }
        }
        let sentence =
            |(reason, levels)| format!("Your command FAILED at {} ({reason}).", list(levels));
        reasons.into_iter().map(sentence).collect()
    }
}
