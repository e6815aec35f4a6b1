//! Model checks of the register protocol, with the real [`Tally`] and [`Tag`].
//!
//! Every message may arrive at any time or never, which covers crashed holders, and a client may stop after
//! any step, which covers crashed writers. A request and its answer are one step, as a late answer only delays
//! its client. Values are identified by their tags, so the history is atomic if no operation ends with a lower
//! tag than one that had ended before it began, and no write ends with an equal one.

use stateright::{Checker, Model, Property};
use weftfs_kv_core::RegisterCode;
use weftfs_kv_core::register_code::Thresholds;
use weftfs_kv_core::wire::register::Tag;

use super::tally::{Sighting, Tally};

#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
enum Role {
    Writer,
    /// An OREAS writer whose clock lags by this many ticks. The clock ticks when a write starts.
    Clocked(u64),
    Reader,
}

#[derive(Clone, Debug, PartialEq, Eq, Hash)]
enum Phase {
    Idle,
    Asking(Tally),
    /// Writing a tag, with a bit set of the holders that have acknowledged it.
    Putting(Tag, u32),
    /// The operation has ended, but its puts may still arrive.
    Done(Tag),
}

#[derive(Clone, Debug, PartialEq, Eq, Hash)]
struct State {
    held: Vec<Tag>,
    /// Each client's phase, and the highest tag that had ended when it began.
    clients: Vec<(Phase, Tag)>,
    ended: Tag,
    is_atomic: bool,
}

#[derive(Clone, Copy, Debug, PartialEq)]
enum Step {
    Ask(usize),
    /// Acts on the answers so far.
    Conclude,
    /// Returns a settled tag, as a reader does when it can't write back.
    TakeSettled,
    Put(usize),
}

struct Registers {
    thresholds: Thresholds,
    roles: Vec<Role>,
}

impl Registers {
    fn end(&self, state: &mut State, client: usize, tag: Tag) {
        let floor = state.clients[client].1;
        state.is_atomic &= tag > floor || (tag == floor && self.roles[client] == Role::Reader);
        state.ended = state.ended.max(tag);
        // A reader's late puts need no modelling: they equal the writer's, which may arrive at any time.
        let late = if self.roles[client] == Role::Reader { Tag::NONE } else { tag };
        state.clients[client] = (Phase::Done(late), Tag::NONE);
    }

    /// Whether a read could decode a value from any quorum of the holders in this state.
    fn is_readable(&self, state: &State) -> bool {
        let Thresholds { holders, quorum, .. } = self.thresholds;
        (0u32..1 << holders).filter(|set| set.count_ones() as usize == quorum).all(|set| {
            let mut tally = Tally::new(self.thresholds);
            for slot in (0..holders).filter(|slot| set >> slot & 1 == 1) {
                tally.note(
                    slot,
                    Sighting { tag: state.held[slot], has_element: true, is_settled: false },
                );
            }
            tally.readable().is_some()
        })
    }
}

impl Model for Registers {
    type State = State;
    type Action = (usize, Step);

    fn init_states(&self) -> Vec<State> {
        let held = vec![Tag::NONE; self.thresholds.holders];
        let clients = vec![(Phase::Idle, Tag::NONE); self.roles.len()];
        vec![State { held, clients, ended: Tag::NONE, is_atomic: true }]
    }

    fn actions(&self, state: &State, actions: &mut Vec<Self::Action>) {
        let slots = 0..self.thresholds.holders;
        for (client, (phase, _)) in state.clients.iter().enumerate() {
            // Readers are symmetric, so start them in order. Writers are not, as their ids break ties.
            let is_early = |it: usize| {
                [self.roles[it], self.roles[client]] == [Role::Reader; 2]
                    && state.clients[it].0 == Phase::Idle
            };
            let steps: Vec<_> = match phase {
                Phase::Idle if (0..client).any(is_early) => vec![],
                Phase::Idle if matches!(self.roles[client], Role::Clocked(_)) => {
                    vec![Step::Conclude]
                }
                Phase::Idle => slots.clone().map(Step::Ask).collect(),
                Phase::Asking(tally) => {
                    let silent = slots.clone().filter(|slot| !tally.has_reached(*slot, Tag::NONE));
                    silent.map(Step::Ask).chain([Step::Conclude, Step::TakeSettled]).collect()
                }
                Phase::Putting(..) | Phase::Done(_) => slots.clone().map(Step::Put).collect(),
            };
            actions.extend(steps.into_iter().map(|step| (client, step)));
        }
    }

    fn next_state(&self, last: &State, (client, step): Self::Action) -> Option<State> {
        let (mut state, writer) = (last.clone(), client as u64 + 1);
        let (phase, floor) = &mut state.clients[client];
        if *phase == Phase::Idle {
            (*phase, *floor) = (Phase::Asking(Tally::new(self.thresholds)), last.ended);
        }
        match (&mut *phase, step, self.roles[client]) {
            (Phase::Asking(tally), Step::Ask(slot), _) => {
                // The worst case for safety: the holder reports as settled every tag that has ended.
                let tag = last.held[slot];
                tally
                    .note(slot, Sighting { tag, has_element: true, is_settled: tag <= last.ended });
            }
            (Phase::Asking(tally), Step::TakeSettled, role) => {
                let tag = tally.readable_as_it_is().filter(|_| role == Role::Reader)?;
                self.end(&mut state, client, tag);
            }
            (Phase::Asking(tally), _, Role::Writer) => {
                *phase = Phase::Putting(tally.next_tag(writer)?, 0)
            }
            (Phase::Asking(_), _, Role::Clocked(lag)) => {
                let begun = last.clients.iter().zip(&self.roles);
                let now = begun
                    .filter(|(it, role)| it.0 != Phase::Idle && **role != Role::Reader)
                    .count();
                *phase = Phase::Putting(Tag { number: 10 + now as u64 - lag, writer }, 0);
            }
            (Phase::Asking(tally), _, Role::Reader) => match tally.readable()? {
                tag if tally.is_settled(tag) => self.end(&mut state, client, tag),
                tag => {
                    let reached = (0..last.held.len()).filter(|slot| tally.has_reached(*slot, tag));
                    *phase = Phase::Putting(tag, reached.map(|slot| 1 << slot).sum());
                }
            },
            (Phase::Putting(tag, _) | Phase::Done(tag), Step::Put(slot), _) => {
                if tag.replaces(state.held[slot]) {
                    state.held[slot] = *tag;
                }
                if let Phase::Putting(tag, acks) = phase {
                    *acks |= 1 << slot;
                    if let (tag, true) =
                        (*tag, acks.count_ones() as usize >= self.thresholds.quorum)
                    {
                        self.end(&mut state, client, tag);
                    }
                }
            }
            _ => return None,
        }
        Some(state)
    }

    fn properties(&self) -> Vec<Property<Self>> {
        vec![
            Property::always("atomic", |_, state: &State| state.is_atomic),
            Property::always("readable", Self::is_readable),
            Property::sometimes("all end", |_, state: &State| {
                state.clients.iter().all(|(phase, _)| matches!(phase, Phase::Done(_)))
            }),
        ]
    }
}

/// Whether every reachable state is atomic, and whether every one is readable.
fn check(thresholds: Thresholds, roles: &[Role]) -> (bool, bool) {
    let checker = Registers { thresholds, roles: roles.to_vec() }.checker().spawn_dfs().join();
    println!("{thresholds:?} {roles:?}: {} states", checker.unique_state_count());
    let holds = |name| checker.discovery(name).is_none();
    assert!(!holds("all end"));
    (holds("atomic"), holds("readable"))
}

fn code(n: usize, f: usize, delta: usize) -> Thresholds {
    RegisterCode::new(n, f, delta).unwrap().thresholds()
}

use Role::{Clocked, Reader, Writer};

#[test]
fn with_more_than_delta_writers_reads_may_stall_but_are_atomic() {
    assert_eq!(check(code(4, 1, 0), &[Writer, Writer, Reader]), (true, false));
    assert_eq!(check(code(5, 1, 1), &[Clocked(0); 3]), (true, false));
}

#[test]
fn with_up_to_delta_writers_reads_go_on() {
    assert_eq!(check(code(5, 1, 1), &[Writer, Reader]), (true, true));
    assert_eq!(check(code(4, 1, 0), &[Writer, Reader, Reader]), (true, true));
    assert_eq!(check(code(3, 1, 0), &[Clocked(0), Clocked(0), Reader, Reader]), (true, true));
}

#[test]
#[ignore = "millions of states: run it with --release"]
fn larger_models_hold_too() {
    assert_eq!(check(code(5, 1, 1), &[Writer, Reader, Reader]), (true, true));
    assert_eq!(check(code(3, 1, 0), &[Writer, Writer, Reader, Reader]), (true, true));
    assert_eq!(check(code(5, 1, 1), &[Clocked(0), Clocked(0), Reader]), (true, true));
    assert_eq!(check(code(5, 1, 1), &[Writer, Writer, Reader]), (true, true));
}

#[test]
fn a_quorum_that_is_one_too_small_is_caught() {
    let small = |right: Thresholds| Thresholds { quorum: right.quorum - 1, ..right };
    assert!(!check(small(code(4, 1, 1)), &[Writer, Writer]).0);
    assert!(!check(small(code(5, 1, 1)), &[Writer, Reader]).1);
}

#[test]
fn a_clock_that_is_behind_is_caught() {
    assert!(!check(code(3, 1, 0), &[Clocked(0), Clocked(2)]).0);
}
