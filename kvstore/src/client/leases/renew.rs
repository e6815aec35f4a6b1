//! Keeping a lease while it is used, and giving it back. A renewal waits at the leader for revocations,
//! and the next acknowledges them.

use std::time::Duration;

use futures_util::future::join_all;
use tokio::time::{Instant, sleep_until};

use super::Leases;
use super::loans::HONOURED;
use super::state::{Moment, State};
use crate::ids::GroupId;
use crate::records::{Answer, Holder, LEASE, Operation, Tenure};

/// A lease that is not used for this long is given back. What it covers stays, and one read renews it.
const IDLE: Duration = Duration::from_secs(10);

impl Leases {
    pub(super) async fn keep(self, group: GroupId) {
        let (partition, mut acknowledged) = (group.partition, None);
        loop {
            let (dropped, loans_end) = {
                let mut state = self.0.state.lock();
                let lease = state.lease(partition);
                (lease.tenure.map(|tenure| (tenure, lease.revocations)), lease.loans_end)
            };
            if loans_end > Instant::now() {
                sleep_until(loans_end).await;
            }
            // Where others write and this client doesn't read, a lease is only in their way.
            let has_news =
                std::mem::replace(&mut acknowledged, dropped).is_some_and(|it| Some(it) != dropped);
            let patience = if has_news { HONOURED } else { IDLE };
            let (holder, is_idle) = {
                let mut state = self.0.state.lock();
                let (holder, lease) = (state.holder(partition), state.lease(partition));
                let is_idle = lease.used.elapsed() > patience;
                if is_idle {
                    (lease.round, lease.renewed, lease.is_kept) = (lease.round + 1, None, false);
                }
                (holder, is_idle)
            };
            match (holder, dropped) {
                (Some(holder), _) if is_idle => return self.give_back(group, holder).await,
                _ if is_idle => return,
                (Some(holder), Some(dropped)) if self.renew(group, holder, dropped).await => {}
                _ => return self.0.state.lock().lease(partition).is_kept = false,
            }
        }
    }

    /// Returns whether it was granted.
    async fn renew(&self, group: GroupId, holder: Holder, dropped: (Tenure, u64)) -> bool {
        let (client, sent) = (&self.0.client, Moment::now());
        let answer =
            client.ask(group, Operation::Renew { holder, dropped }, sent.0 + 2 * LEASE).await;
        let Ok((Answer::Granted(grant, _), _)) = answer else { return false };
        self.0.state.lock().accept(group.partition, holder, sent, &grant);
        true
    }

    /// If that fails, it runs out.
    async fn give_back(&self, group: GroupId, holder: Holder) {
        let _ =
            self.0.client.ask(group, Operation::Surrender(holder), Instant::now() + LEASE).await;
    }

    /// Drops all that is leased, and goes on as another holder or as none. The future gives the leases back.
    pub(super) fn start_over(
        &self,
        state: &mut State,
        id: Option<u64>,
    ) -> impl Future<Output = ()> + use<> {
        let renewed = (0..).zip(&state.leases).filter(|(_, lease)| lease.renewed.is_some());
        let held: Vec<_> = renewed.filter_map(|(it, _)| Some((it, state.holder(it)?))).collect();
        let (this, volume, loans_end) = (self.clone(), self.0.volume, state.loans.last_end);
        state.become_holder(id);
        async move {
            sleep_until(loans_end).await;
            let give_back =
                |(partition, holder)| this.give_back(GroupId { volume, partition }, holder);
            join_all(held.into_iter().map(give_back)).await;
        }
    }

    /// Gives back all leases, so that no writer waits for them, and takes no more.
    pub async fn surrender(&self) {
        let given_back = self.start_over(&mut self.0.state.lock(), None);
        given_back.await;
    }
}
