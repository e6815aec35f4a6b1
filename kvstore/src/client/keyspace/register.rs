//! Reading and writing one register, by the rules of [`Tally`].
//!
//! A read first asks the fewest holders that could do, and only as many for their elements as the
//! code needs. It asks the rest if that doesn't settle it, or takes too long.

use std::pin::pin;
use std::time::Duration;

use bytes::Bytes;
use futures_util::FutureExt;
use futures_util::future::BoxFuture;
use futures_util::stream::{FuturesUnordered, StreamExt};
use tokio::time::{Instant, sleep};

use super::Keyspace;
use super::stragglers::HEDGE_AFTER;
use crate::client::{Client, Miss, RETRY_PAUSE};
use crate::clock::now_micros;
use crate::ids::VolumeId;
use crate::registers::{Answer, Element, Operation, Sighting, Tag, Tally};
use crate::wire::{Request, Response};
use crate::{Error, Failures, NodeId, Protocol, RegisterCode};

/// The least that a call counts for among the stragglers.
const CALL_BYTES: usize = 16 << 10;

/// The row that was asked, whether for its element, and the answer.
type Reply = (usize, bool, Result<(Answer, Bytes), Miss>);
type Calls = FuturesUnordered<BoxFuture<'static, Reply>>;

pub(super) struct Register<'a> {
    keyspace: &'a Keyspace,
    pub code: RegisterCode,
    name: Bytes,
    /// By row.
    holders: Vec<NodeId>,
    deadline: Instant,
}

/// What one round of questions found.
struct Survey {
    tally: Tally,
    /// The intact ones, by row.
    elements: Vec<Option<Element>>,
    /// The rows that answered, with the tag of each whose element was not found damaged.
    answered: Vec<(usize, Option<Tag>)>,
    /// Whether a holder said that its tag is settled.
    was_told: bool,
    failures: Failures,
}

/// The value that was written with `tag`, from intact elements by row. `None` if too few have that tag.
pub(super) fn decode(
    code: RegisterCode,
    elements: &[Option<Element>],
    tag: Tag,
) -> Option<Option<Bytes>> {
    let of_tag = || elements.iter().map(|it| it.as_ref().filter(|it| it.label.tag == tag));
    let Some(len) = of_tag().flatten().next()?.label.value_len else { return Some(None) };
    let rows: Vec<_> = of_tag().map(|it| it.map(|element| element.bytes.clone())).collect();
    let mut data = code.layout(len as usize).decode(&rows)?;
    let whole = if data.len() == 1 { data.remove(0) } else { data.concat().into() };
    (whole.len() >= len as usize).then(|| Some(whole.slice(..len as usize)))
}

impl Client {
    pub(super) async fn ask_holder(
        &self,
        node: NodeId,
        volume: VolumeId,
        (operation, body): (Operation, Bytes),
        deadline: Instant,
    ) -> Result<(Answer, Bytes), Miss> {
        loop {
            let map_version = self.map().version;
            let request = Request::Register { map_version, volume, operation: operation.clone() };
            return match self.call(node, request, body.clone(), deadline).await {
                Ok((Response::Register(answer), bytes)) => Ok((answer, bytes)),
                Err(Miss::NewMap)
                    if self.map().version > map_version && !self.map().is_deleted(volume) =>
                {
                    continue;
                }
                missed => Err(missed.err().unwrap_or(Miss::Unexpected)),
            };
        }
    }
}

impl Keyspace {
    /// `None` unless the keyspace is one of registers.
    pub(super) fn register(&self, name: &Bytes) -> Result<Option<Register<'_>>, Error> {
        let Some(code) = self.info().protocol.register_code() else { return Ok(None) };
        let holders = self.named(
            Client::replicas(&self.client().map(), self.group_of(name)).map(<[_]>::to_vec),
        )?;
        let (name, deadline) = (name.clone(), self.client().deadline());
        Ok(Some(Register { keyspace: self, code, name, holders, deadline }))
    }
}

impl Register<'_> {
    fn call(&self, row: usize, operation: Operation, body: Bytes) -> BoxFuture<'static, Reply> {
        let keyspace = self.keyspace.clone();
        let (node, deadline) = (self.holders[row], self.deadline);
        let with_bytes = matches!(operation, Operation::Get { with_bytes: true, .. });
        async move {
            let call = keyspace.client().ask_holder(
                node,
                keyspace.0.volume.id,
                (operation, body),
                deadline,
            );
            (row, with_bytes, keyspace.0.stragglers.timed(node, call).await)
        }
        .boxed()
    }

    fn get(&self, row: usize, with_bytes: bool) -> BoxFuture<'static, Reply> {
        self.call(row, Operation::Get { name: self.name.clone(), with_bytes }, Bytes::new())
    }

    fn suspicion(&self, row: usize) -> Option<Miss> {
        self.keyspace.client().shared.transport.suspicion(self.holders[row]).map(Miss::from)
    }

    fn is_prompt(&self, row: usize) -> bool {
        self.suspicion(row).is_none() && !self.keyspace.0.stragglers.is_late(self.holders[row])
    }

    /// The data rows come first, as they need no decoding, and those that seem down or slow last.
    fn rows(&self) -> Vec<usize> {
        let (mut prompt, rest): (Vec<_>, _) =
            (0..self.holders.len()).partition(|row| self.is_prompt(*row));
        prompt.extend(rest);
        prompt
    }

    async fn leave(&self, calls: Calls, each_bytes: usize) {
        if !calls.is_empty() {
            let bytes = calls.len() * each_bytes.max(CALL_BYTES);
            self.keyspace.0.stragglers.leave(calls.count(), bytes).await;
        }
    }

    fn current_holders(&self) -> Result<Vec<NodeId>, Error> {
        Client::replicas(&self.keyspace.client().map(), self.keyspace.group_of(&self.name))
            .map(<[_]>::to_vec)
    }

    /// Takes the map's holders, and says whether they are others. Answers from before and after a
    /// change make no quorum together.
    fn has_moved(&mut self) -> Result<bool, Error> {
        let holders = self.current_holders()?;
        Ok(std::mem::replace(&mut self.holders, holders) != self.holders)
    }

    async fn pause(&self, length: Duration) -> Result<bool, Error> {
        self.current_holders()?;
        Ok(self.keyspace.client().pause(length, self.deadline).await)
    }

    fn no_quorum(&self, failures: Failures) -> Error {
        let (what, reached) = ("this key".to_owned(), self.holders.len() - failures.len());
        Error::NoQuorum { what, needed: self.code.quorum(), reached, failures }
    }

    fn note(&self, survey: &mut Survey, (row, with_bytes, answer): Reply) {
        let (label, is_settled, bytes) = match answer {
            Ok((Answer::Held { label, is_settled }, bytes)) if label.tag.is_sound() => {
                (label, is_settled, bytes)
            }
            missed => {
                return survey
                    .failures
                    .note(self.holders[row], missed.err().unwrap_or(Miss::Unexpected));
            }
        };
        let (tag, element) = (label.tag, Element { label, bytes });
        let is_whole = with_bytes || label.value_len.is_none();
        let has_element = is_whole && element.is_intact(&self.name, row as u8);
        let is_damaged = is_whole && !has_element;
        if is_damaged {
            tracing::warn!("{} holds a damaged element", self.holders[row]);
            survey.failures.note(self.holders[row], "damaged");
        }
        // A row can be asked twice, and its answer with an element is the more useful.
        if has_element || survey.elements[row].is_none() {
            survey.tally.note(row, Sighting { tag, has_element, is_settled });
            survey.elements[row] = has_element.then_some(element);
        }
        survey.answered.push((row, (!is_damaged).then_some(tag)));
        survey.was_told |= is_settled;
    }

    /// Asks `first` holders, `with_bytes` of them for their elements, and then if need be the rest.
    async fn survey(
        &self,
        first: usize,
        with_bytes: usize,
        is_enough: impl Fn(&Tally) -> bool,
    ) -> Survey {
        let (tally, elements) =
            (Tally::new(self.code.thresholds()), vec![None; self.holders.len()]);
        let (answered, was_told, failures) = Default::default();
        let (mut survey, rows) =
            (Survey { tally, elements, answered, was_told, failures }, self.rows());
        let mut calls: Calls = (0..first).map(|at| self.get(rows[at], at < with_bytes)).collect();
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
                    let rest = &rows[if lacks_bytes { with_bytes } else { first }..];
                    calls.extend(rest.iter().map(|row| self.get(*row, lacks_bytes)));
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
        loop {
            let survey = self.survey(first, with_bytes, can_go_on).await;
            if self.has_moved()? {
                continue;
            }
            if let Some(tag) = survey.tally.readable().filter(|_| can_go_on(&survey.tally)) {
                let value = decode(code, &survey.elements, tag);
                let value = value.ok_or_else(|| self.keyspace.bad_answer())?;
                self.keyspace.0.clocks.note(tag.number);
                let lacks = |(_, held): &&(usize, Option<Tag>)| held.is_none_or(|held| held < tag);
                let behind: Vec<_> =
                    survey.answered.iter().filter(lacks).map(|(row, _)| *row).collect();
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
            if !self.pause(RETRY_PAUSE.min(Duration::from_millis(1 << tries.min(6)))).await? {
                return Err(self.unreadable(survey));
            }
        }
    }

    /// With full disks, the remains of a refused write can't be settled, and must be passed over.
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
        let (client, quorum) = (self.keyspace.client(), self.code.quorum());
        let writer = client.unique();
        loop {
            self.has_moved()?;
            let mut failures = Failures::default();
            if let Protocol::Oreas { max_skew, .. } = self.keyspace.info().protocol {
                // A write that can't finish would count against δ until the next one does.
                for row in 0..self.holders.len() {
                    self.suspicion(row).inspect(|miss| failures.note(self.holders[row], miss));
                }
                if failures.len() <= self.code.f() {
                    let stamp = self.keyspace.0.clocks.stamp(
                        client,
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
            let Protocol::Oreas { max_skew, .. } = self.keyspace.info().protocol else {
                return Ok(());
            };
            // A tag from the future is left from before the clocks were set back. It would hide every
            // write until then.
            let lead = Duration::from_micros(highest.number.saturating_sub(now_micros()));
            if highest == tag || lead <= max_skew.saturating_mul(2) {
                return Ok(());
            }
            self.keyspace.0.clocks.note(highest.number);
            if self.keyspace.client().is_past(self.deadline) {
                return Err(Error::Contended("this key".to_owned()));
            }
        }
    }

    /// Returns the highest tag heard of once `tag` is settled, and tells the holder that readers ask
    /// first. The rows that are `behind` are sent their elements even if it is settled already.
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

    /// `None` if the holders have changed.
    async fn spread_to_holders(
        &self,
        tag: Tag,
        value: Option<&Bytes>,
        mut tally: Tally,
        mut behind: Vec<usize>,
    ) -> Result<Option<Tag>, Error> {
        let (len, mut rows, mut calls) = (value.map(Bytes::len), None, Calls::new());
        let layout = self.code.layout(len.unwrap_or(0));
        let mut put = |row: usize| {
            let bytes = value.map(|it| rows.get_or_insert_with(|| layout.encode(it))[row].clone());
            let len = len.map(|len| len as u32);
            let Element { label, bytes } =
                Element::new(&self.name, row as u8, tag, len, bytes.unwrap_or_default());
            self.call(row, Operation::Put { name: self.name.clone(), row: row as u8, label }, bytes)
        };
        let mut spared: Vec<_> =
            (0..self.holders.len()).filter(|row| !self.is_prompt(*row)).collect();
        spared.sort_by_key(|row| self.suspicion(*row).is_none());
        spared.truncate(self.code.f());
        let mut highest = tag;
        loop {
            let is_due = |row: &usize| {
                behind.contains(row) || !(tally.is_settled(tag) || tally.has_reached(*row, tag))
            };
            calls.extend(
                (0..self.holders.len())
                    .filter(is_due)
                    .filter(|row| !spared.contains(row))
                    .map(&mut put),
            );
            let (mut failures, mut full) = (Failures::default(), Failures::default());
            while !tally.is_settled(tag)
                && let Some((row, _, answer)) = calls.next().await
            {
                match answer.map(|(answer, _)| answer) {
                    Ok(Answer::Stored(held)) if held.is_sound() => {
                        highest = highest.max(held);
                        tally.note(row, Sighting { tag, has_element: false, is_settled: false })
                    }
                    missed => {
                        let miss = missed.err().unwrap_or(Miss::Unexpected);
                        if matches!(miss, Miss::Full) {
                            full.note(self.holders[row], &miss);
                        }
                        failures.note(self.holders[row], miss);
                    }
                }
            }
            if self.current_holders()? != self.holders {
                return Ok(None);
            } else if tally.is_settled(tag) {
                break;
            } else if full.len() > self.code.f() {
                return Err(Error::Full(full));
            } else if spared.is_empty() && !self.pause(RETRY_PAUSE).await? {
                return Err(self.no_quorum(failures));
            }
            (behind, spared) = Default::default();
        }
        calls.push(self.call(self.rows()[0], Operation::Settle(tag), Bytes::new()));
        self.leave(calls, layout.fragment_len).await;
        Ok(Some(highest))
    }
}
