//! The log of a node, a mount or the HTTP API.

use std::fs::File;
use std::str::FromStr;

use clap::ValueEnum;
use tracing::level_filters::LevelFilter;
use tracing_subscriber::filter::Targets;
use tracing_subscriber::fmt::format::FmtSpan;
use tracing_subscriber::fmt::writer::BoxMakeWriter;
use tracing_subscriber::prelude::*;

#[derive(Clone, Copy, ValueEnum)]
pub enum LogFormat {
    Text,
    Json,
}

/// One item of `--log-level`: `LEVEL`, or `TARGET=LEVEL` for the targets with that prefix.
#[derive(Clone)]
pub struct Directive {
    target: Option<String>,
    /// `None` for an empty item, as from `WEFTFS_LOG=`, which changes nothing.
    level: Option<LevelFilter>,
}

impl FromStr for Directive {
    type Err = &'static str;

    fn from_str(text: &str) -> Result<Self, Self::Err> {
        let (target, level) = text.split_once('=').map_or((None, text), |it| (Some(it.0), it.1));
        let level = (!level.is_empty()).then(|| level.parse()).transpose();
        let remedy = "write off, error, warn, info, debug or trace, alone or after TARGET=";
        Ok(Self { target: target.map(str::to_owned), level: level.map_err(|_| remedy)? })
    }
}

fn filter(default: LevelFilter, directives: &[Directive]) -> Targets {
    let base = Targets::new().with_default(default);
    directives.iter().fold(base, |filter, it| match (&it.target, it.level) {
        (Some(target), Some(level)) => filter.with_target(target, level),
        (None, Some(level)) => filter.with_default(level),
        (_, None) => filter,
    })
}

/// Starts logging to `file`, or to standard error. With any directive, each line names its target,
/// and a span that is enabled logs its duration when it ends.
pub fn init(file: Option<File>, format: LogFormat, default: LevelFilter, directives: &[Directive]) {
    let is_detailed = directives.iter().any(|it| it.level.is_some());
    let lines = tracing_subscriber::fmt::layer()
        .with_writer(file.map_or_else(|| BoxMakeWriter::new(std::io::stderr), BoxMakeWriter::new))
        .log_internal_errors(false)
        .with_target(is_detailed)
        .with_span_events(if is_detailed { FmtSpan::CLOSE } else { FmtSpan::NONE });
    let lines = match format {
        LogFormat::Text => lines.boxed(),
        LogFormat::Json => lines.json().flatten_event(true).boxed(),
    };
    tracing_subscriber::registry().with(lines).with(filter(default, directives)).init();
}

#[cfg(test)]
mod tests {
    use tracing::Level;

    use super::*;

    #[test]
    fn directives_apply_by_target_and_a_mistyped_level_is_refused() {
        let logs_debug = |text: &str| {
            let directives: Vec<_> = text.split(',').map(|it| it.parse().unwrap()).collect();
            let filter = filter(LevelFilter::INFO, &directives);
            ["weftfs_proxy", "raft"].map(|target| filter.would_enable(target, &Level::DEBUG))
        };
        assert_eq!(logs_debug(""), [false, false]);
        assert_eq!(logs_debug("debug,raft=warn"), [true, false]);
        assert_eq!(logs_debug("raft=debug"), [false, true]);
        assert!("degub".parse::<Directive>().is_err());
    }
}
