//! Injects a plan's faults. Any number may overlap, and leave no quorum. Only those that destroy
//! data are limited to what the subject tolerates.

use std::num::NonZero;
use std::rc::Rc;
use std::time::Duration;

use futures_util::future::join_all;
use rand::rngs::Xoshiro256PlusPlus;
use rand::seq::IndexedRandom;
use rand::{RngExt, SeedableRng};
use weftfs_kvstore::Client;

use crate::cluster;
use crate::plan::{Fault, Kind};
use crate::run::{Membership, Run};
use crate::world::disk::Files;
use crate::world::net::conditions;
use crate::world::{self, Host, disk, note, sleep};

/// A node refuses pieces when no more than this is free.
const RESERVE_BYTES: u64 = 1 << 30;
const MAX_ADDED_NODES: u8 = 2;
/// Drains are limited so that the cluster file always has the address of a node.
const MAX_DRAINS: usize = 2;

struct Injector {
    run: Rc<Run>,
    client: Client,
    length: Duration,
    rng: Xoshiro256PlusPlus,
}

/// Returns when the last fault has ended.
pub async fn storm(run: &Rc<Run>, client: &Client) {
    let inject = async |&Fault { kind, at, length, seed }| {
        sleep(at).await;
        let (length, rng) = (length.min(run.plan.storm - at), SeedableRng::seed_from_u64(seed));
        Injector { run: run.clone(), client: client.clone(), length, rng }.inject(kind).await;
    };
    let injections = join_all(run.plan.faults.iter().map(inject));
    tokio::join!(injections, sleep(run.plan.storm));
}

impl Injector {
    fn hosts(&self) -> Vec<Host> {
        [self.run.nodes(), self.run.clients()].concat()
    }

    fn pick<T: Copy>(&mut self, choices: &[T]) -> T {
        *choices.choose(&mut self.rng).expect("there is always a node and a client")
    }

    /// Calls `set(true)` now, and `set(false)` when the fault ends.
    async fn toggle(&self, set: impl Fn(bool)) {
        set(true);
        sleep(self.length).await;
        set(false);
    }

    /// Sets a probability to one of `rates` now, and to zero when the fault ends.
    async fn at_rate(&mut self, rates: [f64; 3], set: impl Fn(f64)) {
        let rate = self.pick(&rates);
        self.toggle(|is_on| set(if is_on { rate } else { 0.0 })).await;
    }

    async fn cut(&self, from: &[Host], to: &[Host], both_ways: bool) {
        note(format_args!("cuts {from:?} from {to:?}"));
        let pairs = from.iter().flat_map(|from| to.iter().map(|to| (*from, *to)));
        let back = pairs.clone().filter(|_| both_ways).map(|(from, to)| (to, from));
        let pairs: Vec<_> = pairs.chain(back).collect();
        let add = |pair, step: i32| conditions(|it| *it.cuts.entry(pair).or_default() += step);
        self.toggle(|is_on| pairs.iter().for_each(|it| add(*it, if is_on { 1 } else { -1 }))).await;
    }

    async fn keep_down(&self, hosts: &[Host]) {
        let counts = &self.run.kept_down;
        let add = |host: &Host, step: i32| *counts.borrow_mut().entry(*host).or_default() += step;
        self.toggle(|is_on| hosts.iter().for_each(|it| add(it, if is_on { 1 } else { -1 }))).await;
    }

    /// Kills a host or cuts its power, mostly in the middle of its writes to disk.
    async fn crash(&mut self, host: Host, is_power: bool) {
        let changes = self.rng.random_range(0..30);
        if changes > 0 {
            disk::health(host, |it| it.crash_after = Some((changes, is_power)));
            let give_up = world::now() + Duration::from_millis(500);
            while host.is_running() && world::now() < give_up {
                sleep(Duration::from_millis(10)).await;
            }
        }
        host.crash(is_power);
        self.keep_down(&[host]).await;
    }

    /// Picks a node whose disk may be damaged, or with `loses_all` lost, within the tolerance.
    fn victim(&mut self, loses_all: bool) -> Option<Host> {
        let ([damages, losses], mut hosts) = (self.run.plan.tolerance(), self.run.nodes());
        let Membership { draining, damaged, may_lose_all, .. } =
            &mut *self.run.membership.borrow_mut();
        hosts.retain(|host| {
            !draining.contains(host)
                && (damaged.contains(host) || damaged.len() < damages)
                && (!loses_all || may_lose_all.contains(host) || may_lose_all.len() < losses)
        });
        let host = *hosts.choose(&mut self.rng)?;
        damaged.insert(host);
        may_lose_all.extend(loses_all.then_some(host));
        Some(host)
    }

    async fn inject(mut self, kind: Kind) {
        let (node, host) = (self.pick(&self.run.nodes()), self.pick(&self.hosts()));
        note(format_args!("{kind:?} for {:?}, with {node} or {host}", self.length));
        match kind {
            Kind::Delay => {
                let most = Duration::from_millis(self.pick(&[20, 200, 1000]));
                self.toggle(|is_on| _ = conditions(|it| it.slow.insert(host, most * is_on.into())))
                    .await;
            }
            Kind::Loss => self.at_rate([0.01, 0.05, 0.25], |p| conditions(|it| it.loss = p)).await,
            Kind::Disorder => {
                self.at_rate([0.02, 0.1, 0.3], |p| conditions(|it| it.disorder = p)).await;
            }
            Kind::Partition | Kind::OneWayPartition => {
                let (mut these, mut those) = (Vec::new(), Vec::new());
                // A host on neither side, or on both, is a bridge between them.
                let bridges = self.pick(&[0.0, 0.0, 0.3]);
                for host in self.hosts() {
                    if !self.rng.random_bool(bridges) {
                        if self.rng.random() { &mut these } else { &mut those }.push(host);
                    }
                }
                // Hosts that are paused for most of the partition wake up with a stale view of it.
                let pause = self.length.mul_f64(self.pick(&[0.0, 0.0, 0.7]));
                note(format_args!("pauses {these:?} for {pause:?}"));
                let pauses = join_all(these.iter().map(|host| host.pause(pause)));
                tokio::join!(pauses, self.cut(&these, &those, kind == Kind::Partition));
            }
            Kind::Isolation => {
                let mut others = if self.rng.random() { self.run.nodes() } else { self.hosts() };
                others.retain(|other| *other != host);
                self.cut(&[host], &others, true).await;
            }
            Kind::Pause => host.pause(self.length).await,
            Kind::ClockJump => {
                let most = self.pick(&[100_000, 30_000_000, 86_400_000_000]);
                let lead = self.rng.random_range(-most..=most);
                self.toggle(|is_on| host.set_clock_lead(if is_on { lead } else { 0 })).await;
            }
            Kind::Kill | Kind::PowerLoss => self.crash(node, kind == Kind::PowerLoss).await,
            Kind::Blackout => {
                self.run.nodes().into_iter().for_each(Host::cut_power);
                self.length = self.length.min(Duration::from_secs(1));
                self.keep_down(&self.run.nodes()).await;
            }
            Kind::DiskErrors => {
                self.at_rate([0.001, 0.02, 0.5], |p| disk::health(node, |it| it.errors = p)).await;
            }
            Kind::DiskStall => {
                disk::health(node, |it| it.stalled_until = world::now() + self.length);
            }
            Kind::FullDisk => {
                let free = self.pick(&[0, RESERVE_BYTES]) + self.rng.random_range(0..100_000);
                let hosts = if self.rng.random_bool(0.3) { self.run.nodes() } else { vec![node] };
                let set = |host, free| disk::health(host, |it| it.free_bytes = free);
                self.toggle(|is_on| hosts.iter().for_each(|it| set(*it, is_on.then_some(free))))
                    .await;
            }
            Kind::BitRot => {
                let in_log = self.rng.random_bool(0.15);
                if let Some(host) = self.victim(in_log) {
                    let (files, bits) = if in_log { (Files::Log, 1) } else { (Files::Pieces, 8) };
                    (0..bits).for_each(|_| disk::rot(host, files));
                }
            }
            Kind::RecordRot => {
                let files = self.pick(&[Files::Engine, Files::Engine, Files::Log, Files::Marks]);
                if let Some(host) = self.victim(true) {
                    disk::rot(host, files);
                    // Most rot shows only at the next start.
                    let is_power = self.rng.random();
                    self.crash(host, is_power).await;
                }
            }
            Kind::Rollback => {
                if let Some(host) = self.victim(true) {
                    cluster::roll_back(&self.run, self.client, host, self.rng.random());
                }
            }
            Kind::FailedSyncs => {
                let set = |p| disk::health(node, |it| it.failing_syncs = p);
                self.at_rate([0.01, 0.1, 0.5], set).await;
            }
            Kind::Upgrade => {
                if let Some(host) = self.run.nodes().iter().find(|it| it.is_on_first_release()) {
                    note(format_args!("{host} is upgraded"));
                    host.install(false);
                }
            }
            Kind::LostDisk => {
                if let Some(host) = self.victim(true) {
                    note(format_args!("{host} loses its disk"));
                    cluster::replace_node(&self.run, self.client, host, self.length);
                }
            }
            Kind::ClientCrash => {
                let (client, is_power) = (self.pick(&self.run.clients()), self.rng.random());
                note(format_args!("{client} crashes"));
                client.crash(is_power);
            }
            Kind::Growth => {
                let host = Host(self.run.membership.borrow().last.0 + 1);
                if host.0 <= self.run.plan.nodes + MAX_ADDED_NODES {
                    self.run.membership.borrow_mut().last = host;
                    cluster::replace_node(&self.run, self.client, host, Duration::ZERO);
                }
            }
            Kind::Drain => {
                let membership = self.run.membership.borrow();
                let is_free = !membership.damaged.contains(&node)
                    && !membership.draining.contains(&node)
                    && membership.draining.len() < MAX_DRAINS;
                drop(membership);
                if is_free {
                    cluster::drain_and_remove(&self.run, self.client, node);
                }
            }
            // No check depends on whether these two commands succeed.
            Kind::NewWeight => {
                let id = self.run.membership.borrow().nodes[&node];
                let weight = NonZero::new(self.pick(&[8, 64, 300]));
                world::spawn(async move { _ = self.client.set_weight(id, weight).await });
            }
            Kind::Scrub => world::spawn(async move { _ = self.client.begin_scrub().await }),
        }
    }
}
