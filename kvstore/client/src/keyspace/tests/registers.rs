//! TREAS-OPT and OREAS, with crashed writers, wrong clocks and full disks.

use std::time::Duration;

use weftfs_kv_core::EngineKind::Fjall;
use weftfs_kv_core::clock::now_micros;
use weftfs_kv_core::wire::{Request, Response, register as registers};
use weftfs_kv_core::{Error, Protocol};

use super::rig::Rig;
use super::{BRIEF, code};

#[tokio::test]
async fn past_delta_crashed_writers_a_read_fails_until_the_next_write() {
    let (rig, user) = Rig::new(&[Fjall; 5], Protocol::Treas(code(5, 1, 1))).await;
    let crash_after = async |slots: &'static [u8]| {
        let drop_puts = move |_, request: &Request| match request {
            Request::Register { operation: registers::Operation::Put { row, .. }, .. }
                if !slots.contains(row) =>
            {
                Some(Response::Failed("dropped".to_owned()))
            }
            _ => None,
        };
        assert!(rig.user(BRIEF, drop_puts).await.keys.put("a", "lost").await.is_err());
    };
    user.keys.put("a", "old").await.unwrap();
    user.keys.flush().await;
    crash_after(&[0]).await;
    assert_eq!(user.keys.get("a").await.unwrap().unwrap(), "old");
    for slots in [&[1], &[2], &[3]] {
        crash_after(slots).await;
    }
    let reader = rig.user(BRIEF, |_, _| None).await;
    let read = reader.keys.get("a").await;
    assert!(matches!(read, Err(Error::Undecodable { delta: 1, .. })), "{read:?}");
    user.keys.put("a", "new").await.unwrap();
    assert_eq!(user.keys.get("a").await.unwrap().unwrap(), "new");
}

#[tokio::test]
async fn oreas_writes_in_one_round_and_only_with_a_clock_that_a_quorum_shares() {
    let max_skew = Duration::from_secs(10);
    let (rig, user) =
        Rig::new(&[Fjall; 3], Protocol::Oreas { code: code(3, 1, 0), max_skew }).await;
    user.keys.put("a", "right").await.unwrap();
    let is_query = |it: &Request| {
        matches!(it, Request::Register { operation: registers::Operation::Get { .. }, .. })
    };
    assert!(!user.requests().iter().any(|(_, request)| is_query(request)));
    for (wrong_nodes, lead_micros) in [(2, 60_000_000), (3, -60_000_000), (1, 60_000_000)] {
        let skew_clock = move |node: weftfs_kv_core::NodeId, request: &Request| {
            let is_wrong = matches!(request, Request::Clock) && node.0 <= wrong_nodes;
            is_wrong.then(|| Response::Clock(now_micros().wrapping_add_signed(lead_micros)))
        };
        assert_eq!(user.keys.get("a").await.unwrap().unwrap(), "right");
        match rig.user(30 * BRIEF, skew_clock).await.keys.put("a", "other").await {
            Err(Error::ClockSkew { skew, .. }) => assert!(wrong_nodes > 1 && skew > 5 * max_skew),
            outcome => assert!(wrong_nodes == 1 && outcome.is_ok()),
        }
    }
}

#[tokio::test]
async fn a_write_outranks_one_from_before_the_clocks_were_set_back() {
    let max_skew = Duration::from_secs(1);
    let (rig, user) =
        Rig::new(&[Fjall; 3], Protocol::Oreas { code: code(3, 1, 0), max_skew }).await;
    user.keys.0.registers.as_ref().unwrap().clocks.note(now_micros() + 3_600_000_000);
    user.keys.put("a", "earlier").await.unwrap();
    rig.user(30 * BRIEF, |_, _| None).await.keys.put("a", "later").await.unwrap();
    assert_eq!(user.keys.get("a").await.unwrap().unwrap(), "later");
}

#[tokio::test]
async fn a_write_that_finds_the_disks_full_leaves_the_old_value_readable() {
    let (rig, user) = Rig::new(&[Fjall; 3], Protocol::Treas(code(3, 1, 0))).await;
    user.keys.put("a", "old").await.unwrap();
    user.keys.flush().await;
    let is_full = |it: &Request| {
        matches!(
            it,
            Request::Register { operation: registers::Operation::Put { row: 1.., .. }, .. }
        )
    };
    let user =
        rig.user(30 * BRIEF, move |_, request| is_full(request).then_some(Response::Full)).await;
    assert!(matches!(user.keys.put("a", "new").await, Err(Error::Full(_))));
    assert_eq!(user.keys.get("a").await.unwrap().unwrap(), "old");
}
