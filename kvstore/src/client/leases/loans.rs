//! Leased records that a client has passed on to a cache of its caller's, such as the kernel's.

use std::collections::HashMap;
use std::time::Duration;

use tokio::time::Instant;

use crate::Key;
use crate::records::Topic;

/// How long a loan is honoured: its span, and time for the borrower to begin counting that.
pub(super) const HONOURED: Duration = Duration::from_millis(100);
/// Firm loans stop while they have kept writers waiting for more than this share of the last seconds.
const WAIT_SHARE: u32 = 10;
const WAIT_MEMORY: Duration = Duration::from_secs(4);
/// A loan is still recalled for this long after its end, in case the borrower was very late.
const RECALLED_AFTER: Duration = Duration::from_secs(1);
const FEWEST_TO_PRUNE: usize = 1024;

/// How a borrower's copy of a record ends.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Loan {
    /// By the function given to [`Leases::on_recall`](super::Leases::on_recall).
    Recallable,
    /// With its span, so a writer may have to wait for that.
    Firm,
}

impl Loan {
    /// For how long a borrower may use a record.
    pub const SPAN: Duration = Duration::from_millis(25);
}

/// Has the borrower drop a record, or returns false if it can't.
pub(super) type Recall = Box<dyn Fn(&Key) -> bool + Send + Sync>;

struct Lent {
    key: Key,
    until: Instant,
    firm_until: Instant,
}

pub(super) struct Loans {
    lent: HashMap<(u16, Topic), Lent>,
    prune_at: usize,
    /// By when the waits so far are made up for.
    paid_until: Instant,
    /// The end of the last wait.
    waited_until: Instant,
    pub last_end: Instant,
    pub recall: Recall,
}

impl Loans {
    pub fn new() -> Self {
        let (now, lent, recall) = (Instant::now(), HashMap::new(), Box::new(|_: &Key| false));
        Self {
            lent,
            prune_at: FEWEST_TO_PRUNE,
            paid_until: now,
            waited_until: now,
            last_end: now,
            recall,
        }
    }

    pub fn allows(&self, loan: Loan, now: Instant) -> bool {
        loan == Loan::Recallable || self.paid_until < now + WAIT_MEMORY
    }

    pub fn add(&mut self, key: Key, loan: Loan, now: Instant) {
        if self.lent.len() >= self.prune_at {
            self.lent.retain(|_, it| it.until + RECALLED_AFTER > now);
            self.prune_at = FEWEST_TO_PRUNE.max(2 * self.lent.len());
        }
        let (place, until) = ((key.partition, Topic::key(&key.name)), now + HONOURED);
        let lent = self.lent.entry(place).or_insert(Lent { key, until, firm_until: now });
        (lent.until, self.last_end) = (until, until);
        if loan == Loan::Firm {
            lent.firm_until = until;
        }
    }

    /// Returns when the borrower is sure to be without it. For this client's own write even a firm
    /// loan is recalled where it can be, as it is the borrower that asks for the write.
    pub fn end(&mut self, partition: u16, topic: Topic, is_own: bool, now: Instant) -> Instant {
        let Some(lent) =
            self.lent.get(&(partition, topic)).filter(|it| it.until + RECALLED_AFTER > now)
        else {
            return now;
        };
        let end = match (self.recall)(&lent.key) {
            true if is_own => now,
            true => lent.firm_until.max(now),
            false => lent.until.max(now),
        };
        let wait = end.saturating_duration_since(self.waited_until.max(now));
        self.paid_until = self.paid_until.max(now) + wait * WAIT_SHARE;
        self.waited_until = self.waited_until.max(end);
        end
    }
}
