//! The connections that have not authenticated yet. The queue is bounded, and no address can monopolise it.

use std::collections::BTreeMap;
use std::convert::Infallible;
use std::net::IpAddr;

use tokio::sync::oneshot;

const MAX_HANDSHAKES: usize = 256;

/// Resolves when the connection is evicted. Dropping it removes the connection from the queue.
pub(super) type Eviction = oneshot::Receiver<Infallible>;

/// The pending handshakes, oldest first.
#[derive(Default)]
pub(super) struct HandshakeQueue(Vec<(IpAddr, oneshot::Sender<Infallible>)>);

impl HandshakeQueue {
    /// Adds a connection. A full queue first evicts the oldest one of the address that has the most.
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
    fn an_address_that_floods_evicts_only_its_own_connections() {
        let mut handshakes = HandshakeQueue::default();
        let mut callers = vec![handshakes.enter([10, 0, 0, 1].into())];
        callers.extend((0..300).map(|_| handshakes.enter([10, 0, 0, 2].into())));
        let waits = callers.iter_mut().map(|it| it.try_recv() == Err(TryRecvError::Empty));
        assert!(waits.eq((0..=300).map(|at| at == 0 || at > 45)));
    }
}
