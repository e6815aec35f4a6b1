//! Seeded runs with lost, repeated and late messages, partitions, crashes and clients that move.

use std::collections::BTreeMap;

use rand::rngs::StdRng;
use rand::{RngExt, SeedableRng};

use super::*;

const SEEDS: u64 = 40;
const STEPS: u32 = 300;

fn disturb(rig: &Rig, users: &[User], random: &mut StdRng) {
    let node = random.random_range(1..=3);
    let user = &users[random.random_range(0..users.len())];
    match random.random_range(0..20) {
        0 => rig.part(&[node]),
        1 => rig.part(&[]),
        2 => rig.world().crash(node),
        3 | 4 => user.reach(&[node]),
        5 => user.lose_next_answer_and_reach(&[node]),
        6 => rig.run(60),
        _ => rig.world().tick(),
    }
    let mut world = rig.world();
    for _ in 0..random.random_range(0..=world.in_flight.len().min(200)) {
        let at = if random.random_ratio(1, 8) {
            random.random_range(0..=world.in_flight.len())
        } else {
            0
        };
        let Some(message) = world.in_flight.remove(at) else { continue };
        match random.random_range(0..12) {
            0 => continue,
            1 => world.in_flight.push_back(message.clone()),
            _ => {}
        }
        world.deliver(message);
    }
}

/// Each user has its own keys, which must always read as it last wrote them. All also write a shared key.
#[tokio::test(start_paused = true)]
async fn users_read_their_own_writes_and_replicas_converge_on_them() {
    for seed in 0..SEEDS {
        let (rig, mut random) = (Rig::new(1, 1), StdRng::seed_from_u64(seed));
        let (users, mut model) = ([1, 2, 3].map(|id| rig.user(id.into(), &[id])), BTreeMap::new());
        for step in 0..STEPS {
            disturb(&rig, &users, &mut random);
            let id = random.random_range(0..users.len());
            let (user, name) = (&users[id], format!("{id} {}", random.random_range(0..3)));
            let found = user.record(&name).await;
            let value = found.as_ref().map(|record| &record.value);
            assert_eq!(value, model.get(&name).and_then(Option::as_ref), "seed {seed} step {step}");
            let next = random.random_ratio(2, 3).then(|| Bytes::from(step.to_string()));
            let mut batch = Batch::default();
            batch.expect(key(&name), found.map(|record| record.version));
            match next.clone() {
                Some(next) => batch.put(key(&name), next.clone()).put(key("shared"), next),
                None => batch.delete(key(&name)),
            };
            assert_ne!(user.volume.commit(batch).await.unwrap(), Outcome::Conflict, "seed {seed}");
            model.insert(name, next);
        }
        rig.part(&[]);
        rig.run(150);
        let world = rig.world();
        for node in 1..=3 {
            for (name, value) in &model {
                assert_eq!(world.values(node, name), Vec::from_iter(value.clone()), "seed {seed}");
            }
            assert_eq!(world.values(node, "shared"), world.values(1, "shared"), "seed {seed}");
            let left =
                [KeyKind::Hints, KeyKind::Tombstones].map(|kind| world.stored(node, kind).len());
            assert_eq!(left, [0, 0], "seed {seed}");
        }
    }
}
