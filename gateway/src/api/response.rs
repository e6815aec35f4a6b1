//! Responses, and the one place where an error becomes an HTTP status.

use axum::http::{HeaderValue, StatusCode, header};
use axum::response::{IntoResponse, Response};
use serde_json::json;
use weftfs_kv_client::Error as StoreError;

use crate::error::Error;

pub type Reply = Result<Response, Problem>;

/// An error response, which is sent as `{"error": "cause; remedy"}`.
pub struct Problem {
    status: StatusCode,
    text: String,
}

impl Problem {
    pub fn new(status: StatusCode, text: impl ToString) -> Self {
        Self { status, text: text.to_string() }
    }

    pub fn bad(text: impl ToString) -> Self {
        Self::new(StatusCode::BAD_REQUEST, text)
    }
}

impl From<StoreError> for Problem {
    fn from(error: StoreError) -> Self {
        use StoreError::*;
        let status = match &error {
            NoSuchVolume(_) | NoSuchKeyspace(_) | NoSuchNode(_) | NoSuchSite(_) => {
                StatusCode::NOT_FOUND
            }
            Denied(_) => StatusCode::FORBIDDEN,
            BadCredential(_) | Credential(_) => StatusCode::UNAUTHORIZED,
            TooLarge { .. } => StatusCode::PAYLOAD_TOO_LARGE,
            Full(_) | Quota(_) => StatusCode::INSUFFICIENT_STORAGE,
            VolumeName(_)
            | BadCode(_)
            | BadQuorums { .. }
            | BadRegisterCode { .. }
            | EmptyKey
            | Unsupported { .. } => StatusCode::BAD_REQUEST,
            VolumeExists(_)
            | TooManyVolumes(_)
            | CodeDoesNotFit { .. }
            | ReplicasDoNotFit { .. }
            | TooFewNodes { .. }
            | TooManyLosses { .. }
            | NodeInUse(_)
            | Siting(_) => StatusCode::CONFLICT,
            _ => StatusCode::SERVICE_UNAVAILABLE,
        };
        let missing =
            |what, route| format!("there is no {what}; GET {route} shows those there are");
        let text = match error {
            NoSuchVolume(name) => missing(format!("volume named {name:?}"), "/v1/volumes"),
            NoSuchKeyspace(name) => missing(format!("keyspace named {name:?}"), "/v1/keyspaces"),
            NoSuchSite(name) => missing(format!("site named {name:?}"), "/v1/sites"),
            NoSuchNode(id) => missing(id.to_string(), "/v1/status"),
            error => error.to_string(),
        };
        Self { status, text }
    }
}

impl From<Error> for Problem {
    fn from(error: Error) -> Self {
        match error {
            Error::Cluster(error) => error.into(),
            Error::Usage(text) => Self::bad(format!("{text}; see /openapi.json")),
            Error::QuorumsNotEventual | Error::Fixed { .. } => Self::bad(error),
            Error::VolumeMounted(_) => Self::new(StatusCode::CONFLICT, error),
            _ => Self::new(StatusCode::SERVICE_UNAVAILABLE, error),
        }
    }
}

pub fn json_response(status: StatusCode, value: serde_json::Value) -> Response {
    (status, [(header::CONTENT_TYPE, "application/json")], format!("{value}\n")).into_response()
}

impl IntoResponse for Problem {
    fn into_response(self) -> Response {
        let mut response = json_response(self.status, json!({ "error": self.text }));
        if self.status == StatusCode::UNAUTHORIZED {
            response
                .headers_mut()
                .insert(header::WWW_AUTHENTICATE, HeaderValue::from_static("Bearer"));
        }
        response
    }
}
