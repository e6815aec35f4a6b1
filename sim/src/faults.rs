//! Carrying out a plan's faults. Any number may overlap, and leave no quorum. Only those that destroy
//! data are held to what the subject tolerates.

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
use crate::run::Run;
use crate::world::disk::Files;
use crate::world::net::weather;
use crate::world::{self, Host, disk, note, sleep};

/// A node refuses pieces when no more than this is free.
const RESERVE_BYTES: u64 = 1 << 30;
const MOST_GROWTH: u8 = 2;
/// So that the cluster file always has the address of a node.
const MOST_DRAINS: usize = 2;

struct Strike {
    run: Rc<Run>,
    client: Client,
    length: Duration,
    chance: Xoshiro256PlusPlus,
}

/// Returns when the last fault has ended.
pub async fn storm(run: &Rc<Run>, client: &Client) {
    let strike = async |&Fault { kind, at, length, seed }| {
        sleep(at).await;
        let (length, chance) = (length.min(run.plan.storm - at), SeedableRng::seed_from_u64(seed));
        Strike { run: run.clone(), client: client.clone(), length, chance }.deal(kind).await;
    };
    let strikes = join_all(run.plan.faults.iter().map(strike));
    tokio::join!(strikes, sleep(run.plan.storm));
}

impl Strike {
    fn nodes(&self) -> Vec<Host> {
        self.run.roster.borrow().nodes.keys().copied().collect()
    }

    fn hosts(&self) -> Vec<Host> {
        [self.nodes(), self.run.clients()].concat()
    }

    fn pick<T: Copy>(&mut self, choices: &[T]) -> T {
        *choices.choose(&mut self.chance).expect("there is always a node and a client")
    }

    /// Has `set` turn something on, and later off.
    async fn meanwhile(&self, set: impl Fn(bool)) {
        set(true);
        sleep(self.length).await;
        set(false);
    }

    async fn cut(&self, from: &[Host], to: &[Host], both_ways: bool) {
        note(format_args!("cuts {from:?} from {to:?}"));
        let pairs = from.iter().flat_map(|from| to.iter().map(|to| (*from, *to)));
        let back = pairs.clone().filter(|_| both_ways).map(|(from, to)| (to, from));
        let pairs: Vec<_> = pairs.chain(back).collect();
        self.meanwhile(|is_on| {
            for pair in &pairs {
                weather(|it| *it.cuts.entry(*pair).or_default() += if is_on { 1 } else { -1 });
            }
        })
        .await;
    }

    async fn keep_down(&self, hosts: &[Host]) {
        self.meanwhile(|is_on| {
            for host in hosts {
                *self.run.kept_down.borrow_mut().entry(*host).or_default() +=
                    if is_on { 1 } else { -1 };
            }
        })
        .await;
    }

    /// Mostly in the midst of its work on the disk.
    async fn crash(&mut self, host: Host, is_power: bool) {
        let changes = self.chance.random_range(0..30);
        if changes > 0 {
            disk::health(host, |it| it.fuse = Some((changes, is_power)));
            let give_up = world::now() + Duration::from_millis(500);
            while host.is_running() && world::now() < give_up {
                sleep(Duration::from_millis(10)).await;
            }
        }
        if is_power {
            host.cut_power()
        } else {
            host.kill()
        }
        self.keep_down(&[host]).await;
    }

    /// A node whose disk may be damaged, or with `wholly` lost, within the tolerance.
    fn prey(&mut self, wholly: bool) -> Option<Host> {
        let ([damages, losses], mut hosts) = (self.run.plan.tolerance(), self.nodes());
        let mut roster = self.run.roster.borrow_mut();
        hosts.retain(|host| {
            !roster.draining.contains(host)
                && (roster.damaged.contains(host) || roster.damaged.len() < damages)
                && (!wholly || roster.doomed.contains(host) || roster.doomed.len() < losses)
        });
        let host = *hosts.choose(&mut self.chance)?;
        roster.damaged.insert(host);
        roster.doomed.extend(wholly.then_some(host));
        Some(host)
    }

    async fn deal(mut self, kind: Kind) {
        let (node, host) = (self.pick(&self.nodes()), self.pick(&self.hosts()));
        note(format_args!("{kind:?} for {:?}, with {node} or {host}", self.length));
        match kind {
            Kind::Delay => {
                let most = Duration::from_millis(self.pick(&[20, 200, 1000]));
                self.meanwhile(|is_on| _ = weather(|it| it.slow.insert(host, most * is_on.into())))
                    .await;
            }
            Kind::Loss => {
                let loss = self.pick(&[0.01, 0.05, 0.25]);
                self.meanwhile(|is_on| weather(|it| it.loss = if is_on { loss } else { 0.0 }))
                    .await;
            }
            Kind::Disorder => {
                let share = self.pick(&[0.02, 0.1, 0.3]);
                self.meanwhile(|is_on| weather(|it| it.disorder = if is_on { share } else { 0.0 }))
                    .await;
            }
            Kind::Partition | Kind::OneWayPartition => {
                let (mut these, mut those) = (Vec::new(), Vec::new());
                // A host on neither side, or on both, is a bridge between them.
                let bridges = self.pick(&[0.0, 0.0, 0.3]);
                for host in self.hosts() {
                    if !self.chance.random_bool(bridges) {
                        if self.chance.random() { &mut these } else { &mut those }.push(host);
                    }
                }
                // Hosts that sleep through most of it wake up believing what they did before.
                let nap = self.length.mul_f64(self.pick(&[0.0, 0.0, 0.7]));
                note(format_args!("pauses {these:?} for {nap:?}"));
                let naps = join_all(these.iter().map(|host| host.pause(nap)));
                tokio::join!(naps, self.cut(&these, &those, kind == Kind::Partition));
            }
            Kind::Isolation => {
                let mut others = if self.chance.random() { self.nodes() } else { self.hosts() };
                others.retain(|other| *other != host);
                self.cut(&[host], &others, true).await;
            }
            Kind::Pause => host.pause(self.length).await,
            Kind::ClockJump => {
                let most = self.pick(&[100_000, 30_000_000, 86_400_000_000]);
                let lead = self.chance.random_range(-most..=most);
                self.meanwhile(|is_on| host.set_clock_lead(if is_on { lead } else { 0 })).await;
            }
            Kind::Kill | Kind::PowerLoss => self.crash(node, kind == Kind::PowerLoss).await,
            Kind::Blackout => {
                self.nodes().into_iter().for_each(Host::cut_power);
                self.length = self.length.min(Duration::from_secs(1));
                self.keep_down(&self.nodes()).await;
            }
            Kind::DiskErrors => {
                let share = self.pick(&[0.001, 0.02, 0.5]);
                self.meanwhile(|is_on| {
                    disk::health(node, |it| it.errors = if is_on { share } else { 0.0 })
                })
                .await;
            }
            Kind::DiskStall => {
                disk::health(node, |it| it.stalled_until = world::now() + self.length);
            }
            Kind::FullDisk => {
                let free = self.pick(&[0, RESERVE_BYTES]) + self.chance.random_range(0..100_000);
                let hosts = if self.chance.random_bool(0.3) { self.nodes() } else { vec![node] };
                self.meanwhile(|is_on| {
                    for host in &hosts {
                        disk::health(*host, |it| it.free_bytes = is_on.then_some(free));
                    }
                })
                .await;
            }
            Kind::BitRot => {
                let in_log = self.chance.random_bool(0.15);
                if let Some(host) = self.prey(in_log) {
                    let (files, bits) = if in_log { (Files::Log, 1) } else { (Files::Pieces, 8) };
                    (0..bits).for_each(|_| disk::rot(host, files));
                }
            }
            Kind::RecordRot => {
                let files = self.pick(&[Files::Engine, Files::Engine, Files::Log, Files::Marks]);
                if let Some(host) = self.prey(true) {
                    disk::rot(host, files);
                    // Most rot shows only at the next start.
                    let is_power = self.chance.random();
                    self.crash(host, is_power).await;
                }
            }
            Kind::Rollback => {
                if let Some(host) = self.prey(true) {
                    cluster::roll_back(&self.run, self.client, host, self.chance.random());
                }
            }
            Kind::FailedSyncs => {
                let share = self.pick(&[0.01, 0.1, 0.5]);
                self.meanwhile(|is_on| {
                    disk::health(node, |it| it.failing_syncs = if is_on { share } else { 0.0 })
                })
                .await;
            }
            Kind::Upgrade => {
                if let Some(host) = self.nodes().into_iter().find(|it| it.is_on_first_release()) {
                    note(format_args!("{host} is upgraded"));
                    host.install(false);
                }
            }
            Kind::LostDisk => {
                if let Some(host) = self.prey(true) {
                    note(format_args!("{host} loses its disk"));
                    cluster::renew(&self.run, self.client, host, self.length);
                }
            }
            Kind::ClientCrash => {
                let (client, is_power) = (self.pick(&self.run.clients()), self.chance.random());
                note(format_args!("{client} crashes"));
                if is_power { client.cut_power() } else { client.kill() }
            }
            Kind::Growth => {
                let host = Host(self.run.roster.borrow().last.0 + 1);
                if host.0 <= self.run.plan.nodes + MOST_GROWTH {
                    self.run.roster.borrow_mut().last = host;
                    cluster::renew(&self.run, self.client, host, Duration::ZERO);
                }
            }
            Kind::Drain => {
                let roster = self.run.roster.borrow();
                let is_free = !roster.damaged.contains(&node)
                    && !roster.draining.contains(&node)
                    && roster.draining.len() < MOST_DRAINS;
                drop(roster);
                if is_free {
                    cluster::retire(&self.run, self.client, node);
                }
            }
            // Whether these get through matters to no check.
            Kind::NewWeight => {
                let id = self.run.roster.borrow().nodes[&node];
                let weight = NonZero::new(self.pick(&[8, 64, 300]));
                world::spawn(async move { _ = self.client.set_weight(id, weight).await });
            }
            Kind::Scrub => world::spawn(async move { _ = self.client.begin_scrub().await }),
        }
    }
}
