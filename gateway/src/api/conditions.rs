//! `If-Match` and `If-None-Match`. No route ignores one and then makes a change.
//!
//! Only values have entity tags. On anything else no tag matches, and `*` matches whatever exists.

use axum::extract::Request;
use axum::http::{HeaderMap, HeaderName, StatusCode, header};
use axum::middleware::Next;
use weftfs_kv_client::Version;

use super::response::{Problem, Reply};

/// The value of `If-Match` or `If-None-Match`.
pub enum Tags {
    Any,
    /// The listed tags. One that is not a version is left out, as it matches nothing.
    Of(Vec<Version>),
}

pub struct Conditions {
    pub matches: Option<Tags>,
    pub matches_none: Option<Tags>,
}

impl Tags {
    fn of(headers: &HeaderMap, name: HeaderName) -> Option<Self> {
        let lines = headers.get_all(&name).iter().map(|it| it.to_str().unwrap_or_default());
        let tags: Vec<_> = lines.flat_map(|line| line.split(',')).map(str::trim).collect();
        let version = |tag: &&str| {
            let tag =
                tag.strip_prefix("W/").filter(|_| name == header::IF_NONE_MATCH).unwrap_or(tag);
            tag.strip_prefix('"')?.strip_suffix('"')?.parse().ok().map(Version)
        };
        match tags[..] {
            [] => None,
            _ if tags.contains(&"*") => Some(Self::Any),
            _ => Some(Self::Of(tags.iter().filter_map(version).collect())),
        }
    }

    pub fn has(&self, version: Option<Version>) -> bool {
        version.is_some_and(
            |version| if let Self::Of(all) = self { all.contains(&version) } else { true },
        )
    }
}

impl Conditions {
    pub fn of(headers: &HeaderMap) -> Self {
        Self {
            matches: Tags::of(headers, header::IF_MATCH),
            matches_none: Tags::of(headers, header::IF_NONE_MATCH),
        }
    }

    pub fn are_none(&self) -> bool {
        self.matches.is_none() && self.matches_none.is_none()
    }
}

async fn run_if(holds: bool, request: Request, next: Next) -> Reply {
    let why = "the condition doesn't hold, and nothing has changed; only values have entity tags, so leave it out";
    match holds {
        true => Ok(next.run(request).await),
        false => Err(Problem::new(StatusCode::PRECONDITION_FAILED, why)),
    }
}

/// The middleware of routes that have no entity tags and need their resource to exist.
pub async fn on_existing(request: Request, next: Next) -> Reply {
    let Conditions { matches, matches_none } = Conditions::of(request.headers());
    let wants_none = matches!(matches_none, Some(Tags::Any)) && !request.method().is_safe();
    run_if(!matches!(matches, Some(Tags::Of(_))) && !wants_none, request, next).await
}

/// The middleware of routes that have no entity tags and create their resource.
pub async fn on_created(request: Request, next: Next) -> Reply {
    run_if(Conditions::of(request.headers()).matches.is_none(), request, next).await
}
