//! Tests of keyspaces on real nodes.

mod credentials;
mod garbage;
mod mixed;
mod moves;
mod raft;
mod registers;
mod retries;
pub mod rig;
mod scrub;

use std::collections::BTreeMap;
use std::time::Duration;

use bytes::Bytes;
use futures_util::future::try_join_all;
use weftfs_kv_core::EngineKind::{Fjall, Sled};
use weftfs_kv_core::{
    Error, MAX_KEY_BYTES, MAX_KEYSPACE_VALUE_BYTES, Protocol, Quorums, RegisterCode,
};

use self::rig::{Rig, eventually, noise};
use crate::Expected;

/// For a call that is meant to run out of time.
const BRIEF: Duration = Duration::from_secs(2);

fn raft(code: &str) -> Protocol {
    Protocol::Raft(code.parse().unwrap())
}

fn code(n: usize, f: usize, delta: usize) -> RegisterCode {
    RegisterCode::new(n, f, delta).unwrap()
}

fn quorums(n: usize, r: usize, w: usize) -> Protocol {
    Protocol::Eventual(Quorums::new(n, r, w).unwrap())
}

#[tokio::test]
async fn every_protocol_keeps_values_up_to_the_limits_through_a_restart() {
    let oreas = Protocol::Oreas { code: code(5, 1, 0), max_skew: Duration::from_secs(1) };
    for protocol in
        [raft("3+2"), raft("1+2"), Protocol::Treas(code(5, 1, 1)), oreas, quorums(3, 2, 2)]
    {
        let (mut rig, user) = Rig::new(&[Fjall, Sled, Fjall, Sled, Fjall], protocol).await;
        let (keys, mut model) = (&user.keys, BTreeMap::<Bytes, Bytes>::new());
        let sizes = [0, 1, 16 << 10, (16 << 10) + 1, 200_001, MAX_KEYSPACE_VALUE_BYTES];
        model.extend(sizes.map(|len| (format!("size/{len}").into(), noise(len))));
        model.extend((0..60).map(|n| (format!("many/{n}").into(), noise(n))));
        model.insert(vec![0xff; MAX_KEY_BYTES].into(), "last".into());
        try_join_all(model.iter().map(|(key, value)| keys.put(key, value.clone()))).await.unwrap();
        keys.delete("many/7").await.unwrap();
        keys.delete("never there").await.unwrap();
        model.remove(&b"many/7"[..]);
        keys.flush().await;

        user.requests();
        assert!(matches!(keys.put("", "v").await, Err(Error::EmptyKey)));
        for (key, value) in [(MAX_KEY_BYTES + 1, 1), (1, MAX_KEYSPACE_VALUE_BYTES + 1)] {
            assert!(matches!(
                keys.put(noise(key), noise(value)).await,
                Err(Error::TooLarge { .. })
            ));
        }
        if !matches!(protocol, Protocol::Raft(_)) {
            let swap = keys.compare_and_swap("a", Expected::Absent, "v").await.err();
            let refusals = [swap, keys.append("a", "v").await.err(), keys.watch("").await.err()];
            assert!(refusals.iter().all(|it| matches!(it, Some(Error::Unsupported { .. }))));
        }
        assert!(user.requests().is_empty());

        (1..=5).for_each(|node| rig.stop(node));
        for node in 2..=5 {
            rig.start(node).await;
        }
        assert_eq!(keys.get("many/7").await.unwrap(), None);
        let (mut scanned, mut next) = (Vec::new(), Some(Bytes::new()));
        while let Some(from) = next {
            let page = keys.scan("", from, 25).await.unwrap();
            assert!(page.entries.len() <= 25);
            scanned.extend(page.entries);
            next = page.next;
        }
        assert!(scanned == Vec::from_iter(model), "{protocol}");
        let fives = keys.scan("many/5", "many/51", 100).await.unwrap();
        assert_eq!((fives.entries.len(), fives.next), (9, None));

        rig.client().await.delete_keyspace("k").await.unwrap();
        eventually(async || matches!(keys.get("a").await, Err(Error::NoSuchKeyspace(_)))).await;
    }
}
