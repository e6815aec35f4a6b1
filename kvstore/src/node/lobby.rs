//! The callers that have yet to prove their credential. One machine can't crowd out the others.

use std::collections::BTreeMap;
use std::convert::Infallible;
use std::net::IpAddr;

use tokio::sync::oneshot;

const MAX_HANDSHAKES: usize = 256;

/// Resolves if the caller is to be turned away. Dropping it leaves the lobby.
pub(super) type Eviction = oneshot::Receiver<Infallible>;

/// The oldest first.
#[derive(Default)]
pub(super) struct Lobby(Vec<(IpAddr, oneshot::Sender<Infallible>)>);

impl Lobby {
    /// If there is no room, the oldest caller of the machine with the most makes way.
    pub fn enter(&mut self, from: IpAddr) -> Eviction {
        self.0.retain(|(_, caller)| !caller.is_closed());
        if self.0.len() == MAX_HANDSHAKES {
            let mut machines = BTreeMap::new();
            for (at, (machine, _)) in self.0.iter().enumerate() {
                machines.entry(*machine).or_insert((0, at)).0 += 1;
            }
            self.0.remove(machines.into_values().max().map_or(0, |(_, oldest)| oldest));
        }
        let (caller, eviction) = oneshot::channel();
        self.0.push((from, caller));
        eviction
    }
}

#[cfg(test)]
mod tests {
    use tokio::sync::oneshot::error::TryRecvError;

    use super::*;

    #[test]
    fn a_machine_that_floods_loses_its_own_places() {
        let mut lobby = Lobby::default();
        let mut callers = vec![lobby.enter([10, 0, 0, 1].into())];
        callers.extend((0..300).map(|_| lobby.enter([10, 0, 0, 2].into())));
        let waits = callers.iter_mut().map(|it| it.try_recv() == Err(TryRecvError::Empty));
        assert!(waits.eq((0..=300).map(|at| at == 0 || at > 45)));
    }
}
