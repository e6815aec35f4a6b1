//! The handlers for the cluster, its sites, volumes and keyspaces.

use axum::body::Bytes;
use axum::extract::Path;
use axum::http::{StatusCode, Uri};
use axum::response::IntoResponse;
use clap::{Args, FromArgMatches};
use serde_json::{Value, json};
use weftfs_kv_client::{Error, NodeId};
use weftfs_proxy::Features;

use super::auth::Caller;
use super::keys::parameters;
use super::response::{Problem, Reply, json_response};
use crate::admin::{self, KeyspaceFlags, LabelFlags, SettingFlags, VolumeFlags, status_json};

/// The members of a volume's description that are fixed, besides those that [`VolumeFlags`] names.
const FIXED_MEMBERS: [&str; 3] = ["name", "encrypted", "quorums"];

fn members(body: &[u8]) -> Result<serde_json::Map<String, Value>, Problem> {
    let mut members: serde_json::Map<_, _> =
        serde_json::from_slice(if body.is_empty() { b"{}" } else { body }).map_err(|why| {
            Problem::bad(format!("the body is not a JSON object ({why}); send one"))
        })?;
    members.retain(|_, value| !value.is_null());
    Ok(members)
}

fn has_flag<T: Args>(member: &str) -> bool {
    let (command, name) = (T::augment_args(clap::Command::new("")), member.replace('_', "-"));
    let mut names = command.get_arguments().filter_map(clap::Arg::get_long_and_visible_aliases);
    names.any(|all| all.contains(&name.as_str()))
}

/// Parses a JSON object as if each member were the flag of that name.
fn flags<T: Args + FromArgMatches>(body: &[u8]) -> Result<T, Problem> {
    let members = members(body)?;
    if let Some(name) = members.keys().find(|name| !has_flag::<T>(name)) {
        let cause = format!("{name:?} is not a setting of this request");
        return Err(crate::error::Error::Usage(cause).into());
    }
    let text = |value: &Value| value.as_str().map_or_else(|| value.to_string(), str::to_owned);
    let flag = |(name, value): (&String, &Value)| {
        let value = value
            .as_array()
            .map_or_else(|| text(value), |all| Vec::from_iter(all.iter().map(text)).join(","));
        format!("--{}={value}", name.replace('_', "-"))
    };
    let given = members.iter().map(flag);
    let command =
        T::augment_args(clap::Command::new("").no_binary_name(true).disable_help_flag(true));
    Ok(command
        .try_get_matches_from(given)
        .and_then(|it| T::from_arg_matches(&it))
        .map_err(crate::error::Error::from)?)
}

fn is_forced(uri: &Uri) -> Result<bool, Problem> {
    let [force] = parameters(uri, ["force"])?;
    Ok(force.is_some_and(|it| it == "true"))
}

fn done() -> Reply {
    Ok(StatusCode::NO_CONTENT.into_response())
}

fn ok(value: Value) -> Reply {
    Ok(json_response(StatusCode::OK, value))
}

pub async fn status(caller: Caller) -> Reply {
    ok(status_json(&caller.client.status().await))
}

pub async fn sites(caller: Caller) -> Reply {
    ok(status_json(&caller.client.status().await)["sites"].take())
}

pub async fn volumes(caller: Caller) -> Reply {
    ok(status_json(&caller.client.status().await)["volumes"].take())
}

pub async fn keyspaces(caller: Caller) -> Reply {
    ok(status_json(&caller.client.status().await)["keyspaces"].take())
}

pub async fn drain_site(caller: Caller, Path(site): Path<String>) -> Reply {
    caller.client.drain_site(&site, true).await?;
    Ok(StatusCode::ACCEPTED.into_response())
}

pub async fn undrain_site(caller: Caller, Path(site): Path<String>) -> Reply {
    caller.client.drain_site(&site, false).await?;
    done()
}

pub async fn remove_site(caller: Caller, Path(site): Path<String>, uri: Uri) -> Reply {
    caller.client.remove_site(&site, is_forced(&uri)?).await?;
    done()
}

pub async fn label(caller: Caller, Path(id): Path<String>, body: Bytes) -> Reply {
    let id = id.parse().map_err(|_| Problem::bad("that is not a node's id; give a number"))?;
    let given: LabelFlags = flags(&body)?;
    caller.client.label_nodes(&[NodeId(id)], |_, labels| given.change(labels)).await?;
    done()
}

async fn describe(caller: &Caller, name: &str) -> Result<Value, Problem> {
    let features = Features::of(&caller.client.volume(name).await?)
        .await
        .map_err(crate::error::Error::from)?;
    let found = caller.client.status().await.volumes.into_iter().find(|it| it.info.name == name);
    let mut value = admin::volume_json(&found.ok_or_else(|| Error::NoSuchVolume(name.to_owned()))?);
    value["compression"] = json!(if features.compresses { "lz4" } else { "off" });
    value["versions"] = json!(features.versions.map_or("off".to_owned(), |it| it.to_string()));
    value["encrypted"] = json!(features.is_encrypted());
    Ok(value)
}

pub async fn volume(caller: Caller, Path(name): Path<String>) -> Reply {
    ok(describe(&caller, &name).await?)
}

pub async fn create_volume(caller: Caller, Path(name): Path<String>, body: Bytes) -> Reply {
    flags::<VolumeFlags>(&body)?.create(&caller.client, &name, None).await?;
    Ok(json_response(StatusCode::CREATED, describe(&caller, &name).await?))
}

pub async fn change_volume(caller: Caller, Path(name): Path<String>, body: Bytes) -> Reply {
    let is_fixed = |name: &str| {
        FIXED_MEMBERS.contains(&name)
            || has_flag::<VolumeFlags>(name) && !has_flag::<SettingFlags>(name)
    };
    if let Some(member) = members(&body)?.keys().find(|name| is_fixed(name)) {
        let setting = format!("{member:?}");
        return Err(crate::error::Error::Fixed { setting, of: "volume" }.into());
    }
    flags::<SettingFlags>(&body)?.apply(&caller.client, &name).await?;
    ok(describe(&caller, &name).await?)
}

pub async fn delete_volume(caller: Caller, Path(name): Path<String>, uri: Uri) -> Reply {
    admin::delete_volume(&caller.client, &name, is_forced(&uri)?).await?;
    done()
}

pub async fn create_keyspace(caller: Caller, Path(name): Path<String>, body: Bytes) -> Reply {
    let nodes = caller.client.status().await.members().count();
    let keyspace = flags::<KeyspaceFlags>(&body)?.create(&caller.client, nodes, &name).await?;
    let info = keyspace.info();
    Ok(json_response(
        StatusCode::CREATED,
        json!({ "name": info.name, "protocol": info.protocol.to_string() }),
    ))
}

pub async fn delete_keyspace(caller: Caller, Path(name): Path<String>) -> Reply {
    caller.client.delete_keyspace(&name).await?;
    done()
}
