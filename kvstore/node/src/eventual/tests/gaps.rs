//! A replica that has lost writes, where nothing outside the protocol has noticed.

use super::key;
use super::rig::Rig;
use crate::engine::keys::KeyKind;

#[tokio::test(start_paused = true)]
async fn what_one_replica_has_lost_comes_back_and_is_deleted_nowhere() {
    // The replica that is rolled back is first the writes' coordinator, and then each other one.
    for victim in [1, 2, 3] {
        let rig = Rig::new(1, 1);
        let a = rig.user(1, &[1]);
        a.put("early", "1").await;
        rig.run(30);
        let earlier = rig.world().everything(victim);
        a.put("lost", "2").await;
        rig.run(30);
        rig.world().roll_back(victim, earlier);
        rig.user(2, &[1]).put("later", "3").await;
        rig.run(120);
        for (name, value) in [("early", "1"), ("lost", "2"), ("later", "3")] {
            rig.assert_everywhere(name, &[value]);
        }
        assert_eq!(rig.world().lagging(), 0, "node {victim}");
    }
}

#[tokio::test(start_paused = true)]
async fn a_deletion_whose_coordinator_is_removed_reaches_a_replica_that_was_away() {
    let rig = Rig::new(1, 1);
    rig.user(1, &[1]).put("k", "stale").await;
    rig.run(30);
    rig.part(&[3]);
    rig.user(2, &[2]).apply(|it| it.delete(key("k"))).await;
    rig.run(30);
    rig.world().remove(2);
    rig.run(300);
    assert_eq!(rig.world().values(3, "k"), ["stale"]);
    rig.part(&[2]);
    rig.run(300);
    for node in [1, 3, 4] {
        assert_eq!(rig.world().stored(node, KeyKind::Live), [], "node {node}");
    }
    assert_eq!(rig.world().stored(1, KeyKind::Tombstones), []);
}

#[tokio::test(start_paused = true)]
async fn an_audit_finds_a_record_that_the_tree_still_vouches_for() {
    let rig = Rig::new(1, 1);
    rig.user(1, &[1]).put("k", "v").await;
    rig.run(3);
    rig.world().erase(2, "k");
    assert_eq!([1, 2, 3].map(|node| rig.world().audit(node).is_ok()), [true, false, true]);
}
