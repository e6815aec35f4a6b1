//! Reading and writing one register, by the rules of [`Tally`].
//!
//! A read first asks the fewest holders that could be enough, and only as many for their elements as the code
//! needs. It asks the rest if those answers are inconclusive or slow.

use std::pin::pin;
use std::sync::Arc;
use std::time::Duration;

use bytes::Bytes;
use futures_util::FutureExt;
use futures_util::future::BoxFuture;
use futures_util::stream::{FuturesUnordered, StreamExt};
use tokio::time::{Instant, sleep};
use weftfs_kv_core::clock::now_micros;
use weftfs_kv_core::wire::register::{Answer, Element, Operation, Tag};
use weftfs_kv_core::{Error, Failures, NodeId, Protocol, RegisterCode};

use super::Registers;
use super::stragglers::HEDGE_AFTER;
use super::tally::{Sighting, Tally};
use crate::router::{Miss, RETRY_PAUSE};

/// The minimum that a call is charged against the budget of [`Stragglers`](super::Stragglers).
const CALL_BYTES: usize = 16 << 10;

/// The slot that was asked, whether its element was requested, and the answer.
type Reply = (usize, bool, Result<(Answer, Bytes), Miss>);
type Calls = FuturesUnordered<BoxFuture<'static, Reply>>;

pub(crate) struct Register<'a> {
    registers: &'a Arc<Registers>,
    pub code: RegisterCode,
    name: Bytes,
    /// The node of each replica slot.
    holders: Vec<NodeId>,
    deadline: Instant,
}

/// The results of one round of queries to the holders.
struct Survey {
    tally: Tally,
    /// The intact elements, by slot.
    elements: Vec<Option<Element>>,
    /// The slots that answered, each with its tag unless its element was damaged.
    answered: Vec<(usize, Option<Tag>)>,
    /// Whether a holder said that its tag is settled.
    was_told: bool,
    failures: Failures,
}

/// Decodes the value written with `tag` from intact elements, by slot. `None` if too few have that tag.
pub(super) fn decode(
    code: RegisterCode,
    elements: &[Option<Element>],
    tag: Tag,
) -> Option<Option<Bytes>> {
    let of_tag = || elements.iter().map(|it| it.as_ref().filter(|it| it.label.tag == tag));
    let Some(len) = of_tag().flatten().next()?.label.value_len else { return Some(None) };
    let fragments: Vec<_> = of_tag().map(|it| it.map(|element| element.bytes.clone())).collect();
    let mut data = code.layout(len as usize).decode(&fragments)?;
    let whole = if data.len() == 1 { data.remove(0) } else { data.concat().into() };
    (whole.len() >= len as usize).then(|| Some(whole.slice(..len as usize)))
}

impl<'a> Register<'a> {
    pub fn of(registers: &'a Arc<Registers>, name: &Bytes) -> Result<Self, Error> {
        let (holders, deadline) = (registers.holders(name)?, registers.router.deadline());
        Ok(Self { registers, code: registers.code, name: name.clone(), holders, deadline })
    }

    fn call(&self, slot: usize, operation: Operation, body: Bytes) -> BoxFuture<'static, Reply> {
        let registers = self.registers.clone();
        let (node, deadline) = (self.holders[slot], self.deadline);
        let with_bytes = matches!(operation, Operation::Get { with_bytes: true, .. });
        async move {
            let call = registers.ask_holder(node, (operation, body), deadline);
            (slot, with_bytes, registers.stragglers.timed(node, call).await)
        }
        .boxed()
    }

    fn get(&self, slot: usize, with_bytes: bool) -> BoxFuture<'static, Reply> {
        self.call(slot, Operation::Get { name: self.name.clone(), with_bytes }, Bytes::new())
    }

    fn suspicion(&self, slot: usize) -> Option<Miss> {
        self.registers.router.suspicion(self.holders[slot]).map(Miss::from)
    }

    fn is_prompt(&self, slot: usize) -> bool {
        self.suspicion(slot).is_none() && !self.registers.stragglers.is_late(self.holders[slot])
    }

    /// The slots in the order to ask: data slots first, as they need no decoding, and down or slow ones last.
    fn slots(&self) -> Vec<usize> {
        let (mut prompt, rest): (Vec<_>, _) =
            (0..self.holders.len()).partition(|slot| self.is_prompt(*slot));
        prompt.extend(rest);
        prompt
    }

    async fn leave(&self, calls: Calls, each_bytes: usize) {
        if !calls.is_empty() {
            let bytes = calls.len() * each_bytes.max(CALL_BYTES);
            self.registers.stragglers.leave(calls.count(), bytes).await;
        }
    }

    fn current_holders(&self) -> Result<Vec<NodeId>, Error> {
        self.registers.holders(&self.name)
    }

    /// Refreshes the holders from the map, and returns whether they changed. Answers from before and after a
    /// change don't form a quorum together.
    fn has_moved(&mut self) -> Result<bool, Error> {
        let holders = self.current_holders()?;
        Ok(std::mem::replace(&mut self.holders, holders) != self.holders)
    }

    async fn pause(&self, length: Duration) -> Result<bool, Error> {
        self.current_holders()?;
        Ok(self.registers.router.pause(length, self.deadline).await)
    }

    fn no_quorum(&self, failures: Failures) -> Error {
        let (what, reached) = ("this key".to_owned(), self.holders.len() - failures.count());
        Error::NoQuorum { what, needed: self.code.quorum(), reached, failures }
    }

    fn note(&self, survey: &mut Survey, (slot, with_bytes, answer): Reply) {
        let (label, is_settled, bytes) = match answer {
            Ok((Answer::Held { label, is_settled }, bytes)) if label.tag.is_sound() => {
                (label, is_settled, bytes)
            }
            missed => {
                return survey
                    .failures
                    .note(self.holders[slot], missed.err().unwrap_or(Miss::Unexpected));
            }
        };
        let (tag, element) = (label.tag, Element { label, bytes });
        let is_whole = with_bytes || label.value_len.is_none();
        let has_element = is_whole && element.is_intact(&self.name, slot as u8);
        let is_damaged = is_whole && !has_element;
        if is_damaged {
            tracing::warn!("{} holds a damaged element", self.holders[slot]);
            survey.failures.note(self.holders[slot], "damaged");
        }
        // A slot can be asked twice. Keep the answer that has an element.
        if has_element || survey.elements[slot].is_none() {
            survey.tally.note(slot, Sighting { tag, has_element, is_settled });
            survey.elements[slot] = has_element.then_some(element);
        }
        survey.answered.push((slot, (!is_damaged).then_some(tag)));
        survey.was_told |= is_settled;
    }

    /// Asks `first` holders, `with_bytes` of them for their elements, and then the rest if necessary.
    async fn survey(
        &self,
        first: usize,
        with_bytes: usize,
        is_enough: impl Fn(&Tally) -> bool,
    ) -> Survey {
        let (tally, elements) =
            (Tally::new(self.code.thresholds()), vec![None; self.holders.len()]);
        let (answered, was_told, failures) = Default::default();
        let (mut survey, slots) =
            (Survey { tally, elements, answered, was_told, failures }, self.slots());
        let mut calls: Calls = (0..first).map(|at| self.get(slots[at], at < with_bytes)).collect();
        let (mut hedge, mut is_wide) = (pin!(sleep(HEDGE_AFTER)), false);
        while !is_enough(&survey.tally) {
            let reply = tokio::select! {
                biased;
                reply = calls.next() => reply,
                () = &mut hedge, if !is_wide => None,
            };
            match reply {
                Some(reply) => self.note(&mut survey, reply),
                None if is_wide => break,
                None => {
                    let lacks_bytes = with_bytes > 0 && survey.tally.readable().is_none();
                    let rest = &slots[if lacks_bytes { with_bytes } else { first }..];
                    calls.extend(rest.iter().map(|slot| self.get(*slot, lacks_bytes)));
                    is_wide = true;
                }
            }
        }
        self.leave(calls, 0).await;
        survey
    }

    pub async fn read(self) -> Result<Option<Bytes>, Error> {
        Ok(self.read_tagged().await?.1)
    }

    pub async fn read_tagged(mut self) -> Result<(Tag, Option<Bytes>), Error> {
        let (code, mut tries) = (self.code, 0);
        let (mut first, mut with_bytes) =
            (code.thresholds().witnesses().max(code.dimension()), code.dimension());
        let can_go_on = |tally: &Tally| {
            tally
                .readable()
                .is_some_and(|tag| tally.is_settled(tag) || tally.answers() >= code.quorum())
        };
        let mut earlier = None;
        loop {
            let survey = self.survey(first, with_bytes, can_go_on).await;
            if self.has_moved()? {
                continue;
            }
            if let Some(tag) = survey.tally.readable().filter(|_| can_go_on(&survey.tally)) {
                let value = decode(code, &survey.elements, tag);
                let value = value.ok_or_else(|| self.registers.bad_answer())?;
                self.registers.clocks.note(tag.number);
                let lacks = |(_, held): &&(usize, Option<Tag>)| held.is_none_or(|held| held < tag);
                let behind: Vec<_> =
                    survey.answered.iter().filter(lacks).map(|(slot, _)| *slot).collect();
                if tag != Tag::NONE
                    && !(survey.was_told && survey.tally.is_settled(tag) && behind.is_empty())
                {
                    match self.spread(tag, value.as_ref(), survey.tally, behind).await {
                        Err(full @ Error::Full(_)) => return self.read_settled().await.ok_or(full),
                        spread => spread?,
                    };
                }
                return Ok((tag, value));
            }
            (first, with_bytes, tries) = (code.n(), code.n(), tries + 1);
            let error = self.unreadable(survey);
            if !self.pause(RETRY_PAUSE.min(Duration::from_millis(1 << tries.min(6)))).await? {
                // The deadline may have cut the last survey short, which says nothing about the nodes.
                return Err(earlier
                    .filter(|_| matches!(error, Error::NoQuorum { .. }))
                    .unwrap_or(error));
            }
            earlier = Some(error);
        }
    }

    /// Reads a settled value, and skips the remains of a refused write, which full disks can't settle.
    async fn read_settled(&mut self) -> Option<(Tag, Option<Bytes>)> {
        let n = self.code.n();
        let survey = self.survey(n, n, |tally| tally.readable_as_it_is().is_some()).await;
        let tag =
            survey.tally.readable_as_it_is().filter(|_| matches!(self.has_moved(), Ok(false)))?;
        Some((tag, decode(self.code, &survey.elements, tag)?))
    }

    fn unreadable(&self, survey: Survey) -> Error {
        let key = String::from_utf8_lossy(&self.name).into_owned();
        if survey.answered.iter().any(|(_, intact)| intact.is_none()) {
            Error::ValueLost { key, failures: survey.failures }
        } else if survey.tally.answers() >= self.code.quorum() {
            Error::Undecodable { key, delta: self.code.delta() }
        } else {
            self.no_quorum(survey.failures)
        }
    }

    async fn next_tag(&mut self) -> Result<Tag, Error> {
        let (router, quorum) = (&self.registers.router, self.code.quorum());
        let writer = router.unique();
        loop {
            self.has_moved()?;
            let mut failures = Failures::default();
            if let Protocol::Oreas { max_skew, .. } = self.registers.info.protocol {
                // Wait until a quorum seems up: an unfinished write counts against δ until one finishes.
                for slot in 0..self.holders.len() {
                    self.suspicion(slot).inspect(|miss| failures.note(self.holders[slot], miss));
                }
                if failures.count() <= self.code.f() {
                    let stamp = self.registers.clocks.stamp(
                        router,
                        (&self.holders, quorum),
                        max_skew,
                        self.deadline,
                    );
                    return Ok(Tag { number: stamp.await?, writer });
                }
            } else {
                let survey = self.survey(quorum, 0, |tally| tally.next_tag(writer).is_some()).await;
                match survey.tally.next_tag(writer) {
                    _ if self.has_moved()? => continue,
                    Some(tag) => return Ok(tag),
                    None => failures = survey.failures,
                }
            }
            if !self.pause(RETRY_PAUSE).await? {
                return Err(self.no_quorum(failures));
            }
        }
    }

    pub async fn write(mut self, value: Option<Bytes>) -> Result<(), Error> {
        loop {
            let (tag, tally) = (self.next_tag().await?, Tally::new(self.code.thresholds()));
            let highest = self.spread(tag, value.as_ref(), tally, Vec::new()).await?;
            let Protocol::Oreas { max_skew, .. } = self.registers.info.protocol else {
                return Ok(());
            };
            // A tag from the future dates from before the clocks were set back. It would hide every write
            // until its time, so write again above it.
            let lead = Duration::from_micros(highest.number.saturating_sub(now_micros()));
            if highest == tag || lead <= max_skew.saturating_mul(2) {
                return Ok(());
            }
            self.registers.clocks.note(highest.number);
            if self.registers.router.is_past(self.deadline) {
                return Err(Error::Contended("this key".to_owned()));
            }
        }
    }

    /// Writes the value until `tag` is settled, tells that to the holder that readers ask first, and returns
    /// the highest tag seen. The slots in `behind` are sent their elements even if `tag` is settled already.
    async fn spread(
        &mut self,
        tag: Tag,
        value: Option<&Bytes>,
        mut tally: Tally,
        mut behind: Vec<usize>,
    ) -> Result<Tag, Error> {
        loop {
            if let Some(highest) = self.spread_to_holders(tag, value, tally, behind).await? {
                return Ok(highest);
            }
            self.has_moved()?;
            (tally, behind) = (Tally::new(self.code.thresholds()), Vec::new());
        }
    }

    /// One attempt of [`Self::spread`]. `None` if the holders have changed.
    async fn spread_to_holders(
        &self,
        tag: Tag,
        value: Option<&Bytes>,
        mut tally: Tally,
        mut behind: Vec<usize>,
    ) -> Result<Option<Tag>, Error> {
        let (len, mut fragments, mut calls) = (value.map(Bytes::len), None, Calls::new());
        let layout = self.code.layout(len.unwrap_or(0));
        let mut put = |slot: usize| {
            let bytes =
                value.map(|it| fragments.get_or_insert_with(|| layout.encode(it))[slot].clone());
            let len = len.map(|len| len as u32);
            let Element { label, bytes } =
                Element::new(&self.name, slot as u8, tag, len, bytes.unwrap_or_default());
            self.call(
                slot,
                Operation::Put { name: self.name.clone(), row: slot as u8, label },
                bytes,
            )
        };
        let mut spared: Vec<_> =
            (0..self.holders.len()).filter(|slot| !self.is_prompt(*slot)).collect();
        spared.sort_by_key(|slot| self.suspicion(*slot).is_none());
        spared.truncate(self.code.f());
        let mut highest = tag;
        loop {
            let is_due = |slot: &usize| {
                behind.contains(slot) || !(tally.is_settled(tag) || tally.has_reached(*slot, tag))
            };
            calls.extend(
                (0..self.holders.len())
                    .filter(is_due)
                    .filter(|slot| !spared.contains(slot))
                    .map(&mut put),
            );
            let (mut failures, mut full) = (Failures::default(), Failures::default());
            while !tally.is_settled(tag)
                && let Some((slot, _, answer)) = calls.next().await
            {
                match answer.map(|(answer, _)| answer) {
                    Ok(Answer::Stored(held)) if held.is_sound() => {
                        highest = highest.max(held);
                        tally.note(slot, Sighting { tag, has_element: false, is_settled: false })
                    }
                    missed => {
                        let miss = missed.err().unwrap_or(Miss::Unexpected);
                        if matches!(miss, Miss::Full) {
                            full.note(self.holders[slot], &miss);
                        }
                        failures.note(self.holders[slot], miss);
                    }
                }
            }
            if self.current_holders()? != self.holders {
                return Ok(None);
            } else if tally.is_settled(tag) {
                break;
            } else if full.count() > self.code.f() {
                return Err(Error::Full(full));
            } else if spared.is_empty() && !self.pause(RETRY_PAUSE).await? {
                return Err(self.no_quorum(failures));
            }
            (behind, spared) = Default::default();
        }
        calls.push(self.call(self.slots()[0], Operation::Settle(tag), Bytes::new()));
        self.leave(calls, layout.fragment_len).await;
        Ok(Some(highest))
    }
}
