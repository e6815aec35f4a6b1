//! Running workloads several times, each in a directory of its own that is removed afterwards.

use std::fs;
use std::path::PathBuf;
use std::sync::atomic::AtomicBool;
use std::time::Duration;

use crate::error::{At, Result};
use crate::workload::{Workdir, Workload};

/// What to measure, and where.
pub struct Bench {
    /// The directory that is written to.
    pub writer: PathBuf,
    /// The same directory, best on another mount, so that no cache of the writer's serves a read.
    pub reader: PathBuf,
    /// How long the reader may take to see what was written.
    pub patience: Duration,
    /// Multiplies the sizes of files and their number.
    pub scale: f64,
    /// How many times each workload runs. Zero counts as one.
    pub runs: usize,
}

/// The rates of one workload.
pub struct Row {
    /// The workload.
    pub workload: &'static Workload,
    /// The rate of each run, the lowest first.
    pub rates: Vec<f64>,
}

impl Row {
    /// The lowest rate, the median and the highest.
    pub fn spread(&self) -> [f64; 3] {
        let (rates, last) = (&self.rates, self.rates.len() - 1);
        [rates[0], f64::midpoint(rates[last / 2], rates[last.div_ceil(2)]), rates[last]]
    }
}

impl Bench {
    /// Runs the workloads round-robin, so that a slow period doesn't fall on one of them alone.
    /// Calls `starting` before each run.
    pub fn run(
        &self,
        workloads: &[&'static Workload],
        interrupted: &AtomicBool,
        mut starting: impl FnMut(&Workload),
    ) -> Result<Vec<Row>> {
        fs::read_dir(&self.reader).at(&self.reader)?;
        let mut rows: Vec<_> =
            workloads.iter().map(|workload| Row { workload, rates: Vec::new() }).collect();
        for _ in 0..self.runs.max(1) {
            for row in &mut rows {
                starting(row.workload);
                row.rates.push(self.once(row.workload, interrupted)?);
            }
        }
        rows.iter_mut().for_each(|row| row.rates.sort_by(f64::total_cmp));
        Ok(rows)
    }

    fn once(&self, workload: &Workload, interrupted: &AtomicBool) -> Result<f64> {
        let name = format!("weftfs-bench-{:016x}", rand::random::<u64>());
        let (writer, reader) = (self.writer.join(&name), self.reader.join(&name));
        fs::create_dir(&writer).at(&self.writer)?;
        let work =
            Workdir { writer, reader, scale: self.scale, timeout: self.patience, interrupted };
        let rate = (workload.run)(&work);
        let removed = if work.writer.exists() { fs::remove_dir_all(&work.writer) } else { Ok(()) };
        rate.and_then(|rate| removed.at(&work.writer).map(|()| rate))
    }
}

#[cfg(test)]
mod tests {
    use std::path::Path;

    use super::*;
    use crate::{Error, WORKLOADS};

    fn run(writer: &Path, reader: &Path, interrupted: bool) -> Result<Vec<Row>> {
        let (writer, reader) = (writer.to_owned(), reader.to_owned());
        let bench = Bench { writer, reader, patience: Duration::ZERO, scale: 0.004, runs: 2 };
        let rows = bench.run(&WORKLOADS.each_ref(), &interrupted.into(), |_| ());
        assert_eq!(fs::read_dir(&bench.writer).unwrap().count(), 0, "nothing is left behind");
        rows
    }

    #[test]
    fn every_workload_gives_a_rate_for_each_run() {
        let dir = tempfile::tempdir().unwrap();
        let rows = run(dir.path(), dir.path(), false).unwrap();
        assert_eq!(rows.len(), WORKLOADS.len());
        assert!(rows.iter().all(|row| row.rates.len() == 2 && row.rates[0] > 0.0));
    }

    #[test]
    fn another_directory_is_no_reader_and_an_interrupt_stops_it() {
        let [dir, other] = [(); 2].map(|()| tempfile::tempdir().unwrap());
        assert!(matches!(run(dir.path(), other.path(), false), Err(Error::NotShared(_))));
        assert!(matches!(run(dir.path(), dir.path(), true), Err(Error::Interrupted)));
    }

    #[test]
    fn the_median_of_an_even_number_lies_between_two() {
        let spread = |rates: &[f64]| Row { workload: &WORKLOADS[0], rates: rates.into() }.spread();
        assert_eq!(spread(&[1.0, 2.0, 4.0, 9.0]), [1.0, 3.0, 9.0]);
        assert_eq!(spread(&[1.0, 2.0, 9.0]), [1.0, 2.0, 9.0]);
    }
}
