//! Model checks of the register protocol, with the real [`Tally`] and [`Tag`].
//!
//! Every message may arrive at any time or never, which covers crashed holders, and a client may stop
//! after any step, which covers crashed writers. A request and its answer are one step, as an answer
//! that is late changes nothing but when its client goes on. Values are named by their tags, so the
//! history is atomic if no operation ends with a lower tag than one that had ended before it began, and
//! no write with the same.

use stateright::{Checker, Model, Property};

use super::{RegisterCode, Sighting, Tag, Tally, Thresholds};

#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
enum Role {
    Writer,
    /// A writer of OREAS, with how many writes' starts its clock is behind.
    Clocked(u64),
    Reader,
}

#[derive(Clone, Debug, PartialEq, Eq, Hash)]
enum Phase {
    Idle,
    Asking(Tally),
    /// With the holders that have acknowledged, as bits.
    Putting(Tag, u32),
    /// Its puts may still arrive.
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
    /// As a reader does that can't write back.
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
        // A reader's late puts are its writer's, which may arrive at any time too.
        let late = if self.roles[client] == Role::Reader { Tag::NONE } else { tag };
        state.clients[client] = (Phase::Done(late), Tag::NONE);
    }

    /// Whether every quorum's answers, as the holders are now, would let a read go on.
    fn is_readable(&self, state: &State) -> bool {
        let Thresholds { holders, quorum, .. } = self.thresholds;
        (0u32..1 << holders).filter(|set| set.count_ones() as usize == quorum).all(|set| {
            let mut tally = Tally::new(self.thresholds);
            for row in (0..holders).filter(|row| set >> row & 1 == 1) {
                tally.note(
                    row,
                    Sighting { tag: state.held[row], has_element: true, is_settled: false },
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
        let rows = 0..self.thresholds.holders;
        for (client, (phase, _)) in state.clients.iter().enumerate() {
            // Readers are alike, so they may as well begin in order. Writers differ in how they tie.
            let is_early = |it: usize| {
                [self.roles[it], self.roles[client]] == [Role::Reader; 2]
                    && state.clients[it].0 == Phase::Idle
            };
            let steps: Vec<_> = match phase {
                Phase::Idle if (0..client).any(is_early) => vec![],
                Phase::Idle if matches!(self.roles[client], Role::Clocked(_)) => {
                    vec![Step::Conclude]
                }
                Phase::Idle => rows.clone().map(Step::Ask).collect(),
                Phase::Asking(tally) => {
                    let silent = rows.clone().filter(|row| !tally.has_reached(*row, Tag::NONE));
                    silent.map(Step::Ask).chain([Step::Conclude, Step::TakeSettled]).collect()
                }
                Phase::Putting(..) | Phase::Done(_) => rows.clone().map(Step::Put).collect(),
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
            (Phase::Asking(tally), Step::Ask(row), _) => {
                // The boldest that a holder can be: it has heard of whatever has ended.
                let tag = last.held[row];
                tally.note(row, Sighting { tag, has_element: true, is_settled: tag <= last.ended });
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
                    let reached = (0..last.held.len()).filter(|row| tally.has_reached(*row, tag));
                    *phase = Phase::Putting(tag, reached.map(|row| 1 << row).sum());
                }
            },
            (Phase::Putting(tag, _) | Phase::Done(tag), Step::Put(row), _) => {
                if tag.replaces(state.held[row]) {
                    state.held[row] = *tag;
                }
                if let Phase::Putting(tag, acks) = phase {
                    *acks |= 1 << row;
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

/// Whether it is atomic, and whether a read can always go on, in every reachable state.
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
