//! Key-value workloads in the manner of YCSB: clients that each make one call after another.
//!
//! No two values are equal, so none is deduplicated, and each names its key, so a read is checked.

mod mix;
mod target;

use std::cell::{Cell, RefCell};
use std::collections::{BTreeMap, BTreeSet};
use std::time::{Duration, Instant};

use bytes::Bytes;
use futures_util::future::try_join_all;
use hdrhistogram::Histogram;

pub use self::mix::{Kind, Mix};
pub use self::target::Target;
use crate::error::{Error, Result};

/// A value starts with its record's number and a random one.
pub const MIN_VALUE_BYTES: usize = 16;
const MAX_SCAN_RECORDS: usize = 100;
/// Each client swaps keys of its own, so that every swap is applied.
const SWAPPED_KEYS: usize = 16;

/// What was measured of one workload.
#[derive(Default)]
pub struct Phase {
    /// The time from the first call to the last answer.
    pub elapsed: Duration,
    /// The total size of the values that were written.
    pub written_bytes: u64,
    /// Reads that found nothing under a key that had been put, as an eventual store may.
    pub misses: u64,
    micros: BTreeMap<Kind, Histogram<u64>>,
}

impl Phase {
    /// Returns the number of calls.
    pub fn operations(&self) -> u64 {
        self.micros.values().map(Histogram::len).sum()
    }

    /// Returns the calls per second.
    pub fn rate(&self) -> f64 {
        self.operations() as f64 / self.elapsed.as_secs_f64()
    }

    /// For each kind, its count and its median, p95, p99 and p99.9 in milliseconds.
    pub fn latencies(&self) -> impl Iterator<Item = (Kind, u64, [f64; 4])> {
        self.micros.iter().map(|(kind, micros)| {
            let at = |share| micros.value_at_quantile(share) as f64 / 1e3;
            (*kind, micros.len(), [0.5, 0.95, 0.99, 0.999].map(at))
        })
    }
}

/// Workloads on one set of records.
pub struct Ycsb<'a, T> {
    target: &'a T,
    clients: usize,
    is_zipfian: bool,
    filler: Vec<u8>,
    next_record: Cell<u64>,
    inserting: RefCell<BTreeSet<u64>>,
    phase: RefCell<Phase>,
}

/// Returns a record's key, scattered so that neighbouring records are far apart in key order.
fn key(record: u64) -> Bytes {
    format!("user{:016x}", record.wrapping_mul(0x9e37_79b9_7f4a_7c15)).into()
}

impl<'a, T: Target> Ycsb<'a, T> {
    /// Prepares workloads on `target`. Values have at least [`MIN_VALUE_BYTES`].
    pub fn new(target: &'a T, value_bytes: usize, clients: usize, is_zipfian: bool) -> Self {
        let mut filler = vec![0; value_bytes.saturating_sub(MIN_VALUE_BYTES)];
        rand::fill(&mut filler[..]);
        let (next_record, inserting, phase) = Default::default();
        Self { target, clients, is_zipfian, filler, next_record, inserting, phase }
    }

    /// Inserts until there are `records`, which must come before any run.
    pub async fn load(&self, records: u64) -> Result<Phase> {
        self.measure(async || {
            while self.next_record.get() < records.max(1) {
                self.timed(Kind::Insert, self.insert()).await?;
            }
            Ok(())
        })
        .await
    }

    /// Runs `mix`, starting new calls for `length`.
    pub async fn run(&self, mix: &Mix, length: Duration) -> Result<Phase> {
        let start = Instant::now();
        self.measure(async || {
            let (client, mut versions) = (rand::random::<u64>(), [None; SWAPPED_KEYS]);
            while start.elapsed() < length {
                let (kind, record) = (mix.draw(), mix.pick(self.records(), self.is_zipfian));
                let call = async {
                    match kind {
                        Kind::Read => self.read(record).await,
                        Kind::Update => self.write(record).await,
                        Kind::Insert => self.insert().await,
                        Kind::Scan => {
                            let limit = rand::random_range(1..=MAX_SCAN_RECORDS);
                            self.check(record, self.target.scan(key(record), limit).await?)
                        }
                        Kind::ReadModifyWrite => {
                            self.read(record).await.and(self.write(record).await)
                        }
                        Kind::Swap => {
                            let slot = record as usize % SWAPPED_KEYS;
                            let name = format!("swap{client:016x}{slot}").into();
                            let new =
                                self.target.swap(name, versions[slot], self.value(record)).await?;
                            versions[slot] = Some(new.ok_or(Error::LoneConflict)?);
                            Ok(())
                        }
                    }
                };
                self.timed(kind, call).await?;
            }
            Ok(())
        })
        .await
    }

    async fn measure(&self, client: impl AsyncFn() -> Result<()>) -> Result<Phase> {
        let start = Instant::now();
        try_join_all((0..self.clients).map(|_| client())).await?;
        Ok(Phase { elapsed: start.elapsed(), ..self.phase.take() })
    }

    async fn timed(&self, kind: Kind, call: impl Future<Output = Result<()>>) -> Result<()> {
        let start = Instant::now();
        call.await?;
        let (micros, mut phase) = (start.elapsed().as_micros() as u64, self.phase.borrow_mut());
        let new = || Histogram::new(3).expect("three digits are within its range");
        *phase.micros.entry(kind).or_insert_with(new) += micros;
        Ok(())
    }

    /// Returns the number below which all records have been inserted.
    fn records(&self) -> u64 {
        self.inserting.borrow().first().copied().unwrap_or(self.next_record.get())
    }

    fn value(&self, record: u64) -> Bytes {
        let value = [&record.to_le_bytes()[..], &rand::random::<[u8; 8]>(), &self.filler].concat();
        self.phase.borrow_mut().written_bytes += value.len() as u64;
        value.into()
    }

    fn check(&self, record: u64, found: Option<Bytes>) -> Result<()> {
        match found.as_ref().map(|it| it.split_at(it.len().min(MIN_VALUE_BYTES))) {
            None => self.phase.borrow_mut().misses += 1,
            Some((head, rest))
                if head.starts_with(&record.to_le_bytes()) && rest == self.filler => {}
            Some(_) => return Err(Error::WrongValue(record)),
        }
        Ok(())
    }

    async fn read(&self, record: u64) -> Result<()> {
        self.check(record, self.target.get(key(record)).await?)
    }

    async fn write(&self, record: u64) -> Result<()> {
        self.target.put(key(record), self.value(record)).await
    }

    async fn insert(&self) -> Result<()> {
        let record = self.next_record.replace(self.next_record.get() + 1);
        self.inserting.borrow_mut().insert(record);
        self.write(record).await?;
        self.inserting.borrow_mut().remove(&record);
        Ok(())
    }
}
