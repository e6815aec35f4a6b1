//! The ways in which a run can fail.

/// A promise that a run has seen broken.
#[derive(Clone, Debug, PartialEq, Eq, thiserror::Error)]
#[expect(missing_docs, reason = "each message documents its variant")]
pub enum Failure {
    #[error("the history breaks the level's promise: {0}")]
    History(String),
    #[error("something acknowledged is lost: {0}")]
    Lost(String),
    #[error("something was done twice: {0}")]
    Twice(String),
    #[error("a read gave bytes that nobody wrote: {0}")]
    Garbled(String),
    #[error("the volume is unsound: {0}")]
    Unsound(String),
    #[error("a process stopped for no fault of its machine: {0}")]
    Stopped(String),
    #[error("with no fault left, {what} did not come about: {why}")]
    Stuck { what: &'static str, why: String },
}
