//! Tests of puts on an eventual keyspace whose answers are lost.

use std::sync::Arc;

use bytes::Bytes;
use parking_lot::Mutex;
use weftfs_kv_core::EngineKind::Fjall;
use weftfs_kv_core::Error;
use weftfs_kv_core::wire::eventual::{Answer, Operation};
use weftfs_kv_core::wire::{Request, Response};

use super::rig::{Rig, eventually};
use super::{BRIEF, quorums};

/// Puts "first" over "old" and loses the answer. Before the writer tries again, another client reads that
/// value and puts `meanwhile`. Returns the put's result, and the final value.
async fn put_unanswered(meanwhile: Option<&'static str>) -> (Result<(), Error>, Bytes) {
    let (rig, other) = Rig::new(&[Fjall], quorums(1, 1, 1)).await;
    let (is_cut, held) = (Arc::new(Mutex::new(false)), Arc::new(Mutex::new(None)));
    let meddler = {
        let (is_cut, held) = (is_cut.clone(), held.clone());
        move |node, request: &Request| match request {
            _ if !*is_cut.lock() => None,
            Request::Eventual { operation: Operation::Commit(_), .. } => {
                held.lock().get_or_insert((node, request.clone()));
                Some(Response::Pong(Vec::new()))
            }
            Request::Eventual { .. } => Some(Response::Eventual(Answer::NoReplica)),
            _ => None,
        }
    };
    let writer = rig.user(30 * BRIEF, meddler).await;
    writer.keys.put("a", "old").await.unwrap();
    *is_cut.lock() = true;
    let interfere = async {
        eventually(async || held.lock().is_some()).await;
        let ((node, request), router) = (held.lock().clone().unwrap(), other.client.router());
        let Request::Eventual { group, operation, .. } = request else { panic!("{request:?}") };
        // The map of a new cluster may change meanwhile, and a node refuses a request made under an older one.
        eventually(async || {
            let (map_version, operation) = (router.map().version, operation.clone());
            let request = Request::Eventual { map_version, group, operation };
            router.call(node, request, Bytes::new(), router.deadline()).await.is_ok()
        })
        .await;
        assert_eq!(other.keys.get("a").await.unwrap().unwrap(), "first");
        if let Some(value) = meanwhile {
            other.keys.put("a", value).await.unwrap();
        }
        *is_cut.lock() = false;
    };
    let (result, ()) = tokio::join!(writer.keys.put("a", "first"), interfere);
    (result, other.keys.get("a").await.unwrap().unwrap())
}

#[tokio::test]
async fn a_put_whose_answer_is_lost_succeeds() {
    let (result, value) = put_unanswered(None).await;
    assert!(result.is_ok() && value == "first", "{result:?}, {value:?}");
}

#[tokio::test]
async fn a_put_whose_answer_is_lost_does_not_undo_the_write_that_replaced_it() {
    let (result, value) = put_unanswered(Some("second")).await;
    assert!(matches!(result, Err(Error::OutcomeUnknown(_))), "{result:?}");
    assert_eq!(value, "second");
}
