//! The handlers for keys. A value's version is its entity tag, so a conditional request is a
//! compare-and-swap.

use axum::body::Bytes;
use axum::http::{HeaderMap, HeaderName, StatusCode, Uri, header};
use axum::response::IntoResponse;
use base64::Engine;
use base64::prelude::BASE64_STANDARD;
use percent_encoding::{AsciiSet, NON_ALPHANUMERIC, percent_decode_str, percent_encode};
use serde_json::json;
use weftfs_kv_client::{Error, Expected, Keyspace, Outcome, Protocol, Version};

use super::auth::Caller;
use super::conditions::{Conditions, Tags};
use super::response::{Problem, Reply, json_response};

const MAX_LISTED_KEYS: usize = 1000;
const ESCAPED: &AsciiSet = &NON_ALPHANUMERIC.remove(b'-').remove(b'_').remove(b'.').remove(b'/');

fn decoded(text: &str) -> Bytes {
    percent_decode_str(text).collect()
}

/// Returns the keyspace's name and the key, which may be any bytes. The key is either in the path
/// or in the query `parameter`.
fn keyspace_and_key(uri: &Uri, parameter: Option<Bytes>) -> Result<(String, Bytes), Problem> {
    let mut parts = uri.path().splitn(6, '/').skip(3).step_by(2).map(decoded);
    let name = String::from_utf8_lossy(&parts.next().unwrap_or_default()).into_owned();
    match (parts.next().filter(|key| !key.is_empty()), parameter) {
        (Some(_), Some(_)) => Err(Problem::bad("the key is given twice; leave out `key`")),
        (in_path, parameter) => Ok((name, in_path.or(parameter).unwrap_or_default())),
    }
}

fn encoded(key: &[u8]) -> String {
    let text = percent_encode(key, ESCAPED).to_string();
    // Clients and proxies resolve the segments `.` and `..` of a path, and may drop empty ones.
    let is_fragile = text.split('/').any(|segment| matches!(segment, "" | "." | ".."));
    if is_fragile { text.replace('/', "%2F") } else { text }
}

/// Returns the text that addresses exactly `key` when it is appended to `/keys/`.
fn reference(key: &[u8]) -> String {
    // Clients resolve these two even when written as `%2E`, so no path can hold them.
    if matches!(key, b"." | b"..") { format!("?key={}", encoded(key)) } else { encoded(key) }
}

/// Returns the values of the query parameters `names`. Any other is refused, as the client may be
/// relying on its effect.
pub fn parameters<const N: usize>(
    uri: &Uri,
    names: [&str; N],
) -> Result<[Option<Bytes>; N], Problem> {
    let mut values = [const { None }; N];
    for pair in uri.query().unwrap_or_default().split('&').filter(|it| !it.is_empty()) {
        let (name, value) = pair.split_once('=').unwrap_or((pair, ""));
        let at = names.iter().position(|it| *it == name);
        let at = at.ok_or_else(|| {
            Problem::bad(format!("{name:?} is no parameter here; see /openapi.json"))
        })?;
        values[at] = Some(decoded(&value.replace('+', " ")));
    }
    Ok(values)
}

fn number(name: &str, value: Option<Bytes>) -> Result<Option<u64>, Problem> {
    let parse = |it: Bytes| str::from_utf8(&it).ok()?.parse().ok();
    value
        .map(|it| {
            parse(it).ok_or_else(|| Problem::bad(format!("{name} is not a number; give one")))
        })
        .transpose()
}

impl Conditions {
    /// Writes `value`, or deletes the key, if the conditions hold. Returns `None` if they don't.
    async fn write(
        &self,
        keyspace: Keyspace,
        key: Bytes,
        value: Option<Bytes>,
    ) -> Result<Option<Version>, Error> {
        loop {
            let found = match (&self.matches, &self.matches_none) {
                (Some(Tags::Of(all)), None) if all.len() == 1 => {
                    return swap(&keyspace, &key, Some(all[0]), &value).await;
                }
                _ => keyspace.get_versioned(&key).await?.map(|it| it.version),
            };
            if self.matches.as_ref().is_some_and(|it| !it.has(found))
                || self.matches_none.as_ref().is_some_and(|it| it.has(found))
            {
                return Ok(None);
            }
            if let Some(version) = swap(&keyspace, &key, found, &value).await? {
                return Ok(Some(version));
            }
        }
    }
}

async fn swap(
    keyspace: &Keyspace,
    key: &[u8],
    old: Option<Version>,
    value: &Option<Bytes>,
) -> Result<Option<Version>, Error> {
    let outcome = match (value, old) {
        (Some(value), _) => {
            keyspace
                .compare_and_swap(
                    key,
                    old.map_or(Expected::Absent, Expected::Version),
                    value.clone(),
                )
                .await?
        }
        (None, Some(old)) => keyspace.compare_and_delete(key, old).await?,
        (None, None) => Outcome::Applied(Version(0)),
    };
    Ok(if let Outcome::Applied(version) = outcome { Some(version) } else { None })
}

fn tag(version: Option<Version>) -> Option<[(HeaderName, String); 1]> {
    version.map(|it| [(header::ETAG, format!("\"{}\"", it.0))])
}

fn precondition_failed() -> Problem {
    Problem::new(
        StatusCode::PRECONDITION_FAILED,
        "the key is not as expected, and is left as it was; get it, and try again",
    )
}

fn has_versions(keyspace: &Keyspace) -> bool {
    matches!(keyspace.info().protocol, Protocol::Raft(_))
}

pub async fn get(caller: Caller, uri: Uri, headers: HeaderMap) -> Reply {
    let [key, at] = parameters(&uri, ["key", "version"])?;
    let ((name, key), conditions) = (&keyspace_and_key(&uri, key)?, &Conditions::of(&headers));
    let at = number("version", at)?;
    let read = |keyspace: Keyspace| async move {
        Ok(match at {
            Some(at) => keyspace
                .get_at(key, Version(at))
                .await?
                .and_then(|it| Some((it.value?, Some(it.version)))),
            None if has_versions(&keyspace) || !conditions.are_none() => {
                keyspace.get_versioned(key).await?.map(|it| (it.value, Some(it.version)))
            }
            None => keyspace.get(key).await?.map(|value| (value, None)),
        })
    };
    let missing = || {
        Problem::new(StatusCode::NOT_FOUND, "the key has no value; list the keys to see which do")
    };
    let (value, version) = caller.with_keyspace(name, read).await?.ok_or_else(missing)?;
    if conditions.matches.as_ref().is_some_and(|it| !it.has(version)) {
        return Err(precondition_failed());
    }
    Ok(match conditions.matches_none.as_ref().is_some_and(|it| it.has(version)) {
        true => (StatusCode::NOT_MODIFIED, tag(version), ()).into_response(),
        false => {
            (tag(version), [(header::X_CONTENT_TYPE_OPTIONS, "nosniff")], value).into_response()
        }
    })
}

async fn write(caller: Caller, uri: Uri, headers: HeaderMap, value: Option<Bytes>) -> Reply {
    let [key] = parameters(&uri, ["key"])?;
    let ((name, key), conditions, value) =
        (&keyspace_and_key(&uri, key)?, &Conditions::of(&headers), &value);
    let write = |keyspace: Keyspace| async move {
        Ok(match value.clone() {
            value if !conditions.are_none() => {
                conditions.write(keyspace, key.clone(), value).await?.map(Some)
            }
            Some(value) if has_versions(&keyspace) => {
                Some(Some(keyspace.put_versioned(key, value).await?))
            }
            Some(value) => keyspace.put(key, value).await.map(|()| Some(None))?,
            None => keyspace.delete(key).await.map(|()| Some(None))?,
        })
    };
    let version = caller.with_keyspace(name, write).await?.ok_or_else(precondition_failed)?;
    Ok((StatusCode::NO_CONTENT, tag(version.filter(|_| value.is_some())), ()).into_response())
}

pub async fn put(caller: Caller, uri: Uri, headers: HeaderMap, value: Bytes) -> Reply {
    write(caller, uri, headers, Some(value)).await
}

pub async fn delete(caller: Caller, uri: Uri, headers: HeaderMap) -> Reply {
    write(caller, uri, headers, None).await
}

pub async fn append(caller: Caller, uri: Uri, headers: HeaderMap, value: Bytes) -> Reply {
    let [key] = parameters(&uri, ["key"])?;
    let ((name, key), value) = (&keyspace_and_key(&uri, key)?, &value);
    if !Conditions::of(&headers).are_none() {
        return Err(Problem::bad("an append takes no condition; put the whole value"));
    }
    let append = |keyspace: Keyspace| async move { keyspace.append(key, value.clone()).await };
    Ok(json_response(
        StatusCode::OK,
        json!({ "length": caller.with_keyspace(name, append).await? }),
    ))
}

pub async fn scan(caller: Caller, uri: Uri) -> Reply {
    let [prefix, from, limit] = parameters(&uri, ["prefix", "from", "limit"])?;
    let (prefix, from) = (&prefix.unwrap_or_default(), &from.unwrap_or_default());
    let limit = number("limit", limit)?
        .map_or(MAX_LISTED_KEYS, |it| it.min(MAX_LISTED_KEYS as u64) as usize);
    let scan = |keyspace: Keyspace| async move { keyspace.scan(prefix, from, limit).await };
    let listing = caller.with_keyspace(&keyspace_and_key(&uri, None)?.0, scan).await?;
    let entry = |(key, value): &(Bytes, _)| json!({ "key": reference(key), "value": BASE64_STANDARD.encode(value) });
    let entries: Vec<_> = listing.entries.iter().map(entry).collect();
    Ok(json_response(
        StatusCode::OK,
        json!({ "entries": entries, "next": listing.next.as_deref().map(encoded) }),
    ))
}
