//! The leases of one group, by which clients answer reads from their caches and stay linearizable.
//!
//! A leader notes what each holder has read. It proposes a write only once every other holder has
//! dropped the keys, or its lease has run out, and until the write is applied it leases them to nobody.
//! So a leased value is the committed one.
//!
//! None of this is logged. A lease is renewed after a round of heartbeats, so every later leader has
//! the vote of a replica that took part. A vote says how long a lease from then may still last, and the
//! new leader's writes wait for that. An election's timeout is longer than a lease, so they rarely do.

mod message;
mod tenant;

use std::collections::BTreeMap;
use std::time::Duration;

use bytes::Bytes;

pub(crate) use self::message::{Grant, Holder, Leased, PrefixLengths, Tenure, Topic};
use self::tenant::Tenant;
use super::command::{Action, Answer, Command, CommandId, Query, Writer};
use super::replicas::Ticket;
use crate::Mutation;

/// How long a holder counts on a lease. The ticks below last a tenth longer at least, for clocks that drift.
pub(crate) const LEASE: Duration = Duration::from_millis(800);
const LEASE_TICKS: u64 = 10;
/// A renewal with no news is answered after this long.
const LISTEN_TICKS: u64 = 3;
const MAX_TENANTS: usize = 1024;
/// A holder that is over its share loses this many keys at a tick, which it has time to acknowledge.
const SHRINK_A_TICK: usize = 2048;

type Answers = Vec<(Ticket, Answer)>;

/// A write that is yet to be proposed.
struct Held {
    command: Command,
    writer: Option<Writer>,
}

#[derive(Default)]
pub(super) struct Leases {
    /// How many keys and prefixes may be leased.
    pub budget: usize,
    now: u64,
    /// By when the leases that are not in this table have run out.
    others_end: u64,
    /// The log up to here may have writes that are not in this table.
    unknown_index: u64,
    tenures: u64,
    tenants: BTreeMap<u64, Tenant>,
    prefix_lengths: PrefixLengths,
    held: Vec<Held>,
    /// The keys of each write that is held or proposed, and how many such writes each key has.
    writes: BTreeMap<CommandId, Vec<Bytes>>,
    changing: BTreeMap<Bytes, usize>,
}

impl Leases {
    /// A replica doesn't know what it took part in before it started.
    pub fn new() -> Self {
        Self { others_end: LEASE_TICKS, ..Self::default() }
    }

    pub fn is_used(&self) -> bool {
        !self.tenants.is_empty()
    }

    /// This replica may have just helped a leader to renew a lease.
    pub fn note_leader(&mut self) {
        self.others_end = self.others_end.max(self.now + LEASE_TICKS);
    }

    /// There has been no leader before this one.
    pub fn note_first_term(&mut self) {
        self.others_end = 0;
    }

    /// For a vote.
    pub fn ticks_left(&self) -> u8 {
        self.others_end.saturating_sub(self.now).try_into().unwrap_or(u8::MAX)
    }

    pub fn note_vote(&mut self, ticks_left: u8) {
        // The voter's next tick may be later than this replica's.
        let left = u64::from(ticks_left).min(LEASE_TICKS) + u64::from(ticks_left > 0);
        self.others_end = self.others_end.max(self.now + left);
    }

    pub fn tick(&mut self) {
        self.now += 1;
        self.tenants.retain(|_, tenant| !tenant.is_forgettable(self.now));
        let share = self.share();
        self.tenants.values_mut().for_each(|tenant| tenant.shrink(share, SHRINK_A_TICK));
    }

    fn share(&self) -> usize {
        self.budget / self.tenants.len().max(1)
    }

    /// Forgets all, but not for how long it lasts. Returns the renewals that were waiting.
    pub fn abandon(&mut self, last_index: u64) -> impl Iterator<Item = Ticket> + use<> {
        let tenants = std::mem::take(&mut self.tenants);
        self.others_end = tenants.values().map(|it| it.expiry).fold(self.others_end, u64::max);
        self.unknown_index = last_index;
        (self.held, self.writes, self.changing) = Default::default();
        tenants.into_values().filter_map(|tenant| Some(tenant.listener?.0))
    }

    fn tenant(&mut self, holder: Holder, term: u64) -> Option<&mut Tenant> {
        if !self.tenants.contains_key(&holder.id) {
            if self.tenants.len() >= MAX_TENANTS {
                let (id, oldest) = self.tenants.iter().min_by_key(|(_, it)| it.expiry)?;
                (oldest.expiry <= self.now && oldest.listener.is_none()).then_some(())?;
                self.tenants.remove(&{ *id });
            }
            self.tenures += 1;
            let tenure = Tenure { term, number: self.tenures };
            self.tenants.insert(holder.id, Tenant::new(tenure, self.now));
        }
        let tenant = self.tenants.get_mut(&holder.id)?;
        tenant.admits(holder.round).then_some(tenant)
    }

    /// The topics of a linearizable read's answer, unless a write may be about to change one.
    fn topics(&mut self, query: &Query, answer: &Answer) -> Option<Vec<Topic>> {
        match (query, answer) {
            (Query::Get(names), Answer::Values(values, index)) if *index >= self.unknown_index => {
                let topic =
                    |name: &Bytes| (!self.changing.contains_key(name)).then(|| Topic::key(name));
                names.iter().take(values.len()).map(topic).collect()
            }
            (Query::Scan { prefix, from, .. }, Answer::Page(page, index))
                if *index >= self.unknown_index && PrefixLengths::can_have(prefix) =>
            {
                let next = self.changing.range(prefix.clone()..).next();
                next.is_none_or(|(name, _)| !name.starts_with(prefix)).then_some(())?;
                self.prefix_lengths.add(prefix);
                let whole = (from.is_empty() && !page.more).then(|| Topic::prefix(prefix));
                Some(page.records.iter().map(|(name, _)| Topic::key(name)).chain(whole).collect())
            }
            _ => None,
        }
    }

    /// Turns the answer of a linearizable read into a grant, if it can be leased.
    pub fn grant(&mut self, holder: Holder, term: u64, query: &Query, answer: Answer) -> Answer {
        let (now, most) = (self.now, 2 * self.share());
        let Some(topics) = self.topics(query, &answer) else { return answer };
        let tenant = self.tenant(holder, term).filter(|it| it.topics.len() <= most);
        let (tenant, leased) = match (tenant, answer) {
            (Some(tenant), Answer::Values(values, index)) => {
                (tenant, Leased::Values(values, index))
            }
            (Some(tenant), Answer::Page(page, index)) => (tenant, Leased::Page(page, index)),
            (_, answer) => return answer,
        };
        topics.into_iter().for_each(|topic| _ = tenant.topics.put(topic, ()));
        Answer::Granted(tenant.renew(now), leased)
    }

    pub fn acknowledge(&mut self, holder: Holder, (tenure, revocations): (Tenure, u64)) {
        if let Some(tenant) = self.tenants.get_mut(&holder.id) {
            tenant.acknowledge(tenure, revocations);
        }
    }

    /// Takes a renewal whose round of heartbeats is over.
    pub fn listen(&mut self, holder: Holder, term: u64, ticket: Ticket, answers: &mut Answers) {
        let until = self.now + LISTEN_TICKS;
        match self.tenant(holder, term).map(|it| it.listener.replace((ticket, until))) {
            // The one that is displaced may be the newer, and is then sent again.
            Some(displaced) => answers.extend(displaced.map(|it| (it.0, Answer::Deposed))),
            None => answers.push((ticket, Answer::Forgotten)),
        }
    }

    pub fn surrender(&mut self, holder: Holder, ticket: Ticket, answers: &mut Answers) {
        let tenant = self.tenants.get_mut(&holder.id);
        let listener = tenant.and_then(|it| it.surrender(holder.round, self.now));
        answers.extend([ticket].into_iter().chain(listener).map(|it| (it, Answer::Forgotten)));
    }

    /// Takes a write, which [`Self::release`] gives back.
    pub fn hold(&mut self, command: Command, writer: Option<Writer>) {
        let names: Vec<_> = mutations(&command).iter().map(|it| it.key().name.clone()).collect();
        names.iter().for_each(|name| *self.changing.entry(name.clone()).or_default() += 1);
        self.writes.insert(command.id, names);
        self.held.push(Held { command, writer });
    }

    /// The writes that may be proposed now, in this order.
    pub fn release(&mut self) -> Vec<Command> {
        let mut held = std::mem::take(&mut self.held);
        let free = held.extract_if(.., |it| self.clear_way(it)).map(|it| it.command).collect();
        self.held = held;
        free
    }

    /// Answers the renewals that have news, or have waited long enough.
    pub fn tell(&mut self, answers: &mut Answers) {
        for tenant in self.tenants.values_mut() {
            let has_news = tenant.has_news();
            if let Some((ticket, _)) = tenant.listener.take_if(|it| has_news || it.1 <= self.now) {
                answers.push((ticket, Answer::Granted(tenant.renew(self.now), Leased::Nothing)));
            }
        }
    }

    /// Revokes what stands in a write's way, and returns whether all that is gone.
    fn clear_way(&mut self, Held { command, writer }: &Held) -> bool {
        let (mutations, mut topics) = (mutations(command), Vec::new());
        for name in mutations.iter().map(|it| &it.key().name).filter(|_| self.is_used()) {
            topics.push(Topic::key(name));
            topics.extend(self.prefix_lengths.prefixes(name).map(Topic::prefix));
        }
        let mut is_clear = mutations.is_empty() || self.others_end <= self.now;
        let others = self.tenants.iter_mut().filter(|(id, _)| writer.map(|it| it.id) != Some(**id));
        for (_, tenant) in others {
            topics.iter().for_each(|topic| tenant.revoke(*topic));
            is_clear &= !tenant.may_use(&topics, self.now);
        }
        let (keeper, most) = (writer.filter(|it| is_clear && it.keeps), 2 * self.share());
        if let Some(tenant) = keeper.and_then(|it| self.tenants.get_mut(&it.id)) {
            for (name, _) in mutations.iter().filter_map(Mutation::outcome) {
                tenant.topics.put(Topic::key(name), ());
            }
            tenant.shrink(most, usize::MAX);
        }
        is_clear
    }

    pub fn note_applied(&mut self, id: CommandId) {
        for name in self.writes.remove(&id).unwrap_or_default() {
            if self.changing.get_mut(&name).is_some_and(|it| std::mem::replace(it, *it - 1) == 1) {
                self.changing.remove(&name);
            }
        }
        // An earlier leader may have logged it.
        self.held.retain(|it| it.command.id != id);
    }
}

/// Finishing a batch changes keys too, but nobody has read those since it was prepared.
fn mutations(command: &Command) -> &[Mutation] {
    match &command.action {
        Action::Commit(batch) | Action::Prepare(_, batch) | Action::Decide(batch) => {
            &batch.mutations
        }
        Action::Finish { .. } | Action::Settle(_) => &[],
    }
}
