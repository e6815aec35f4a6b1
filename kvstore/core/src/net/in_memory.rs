//! Frames in memory, for the fuzz targets.

use futures_util::FutureExt;
use serde::de::DeserializeOwned;
use serde::ser::{Serialize, SerializeTuple, Serializer};

use super::frame;

/// Bytes that are serialised as they are.
struct Verbatim<'a>(&'a [u8]);

impl Serialize for Verbatim<'_> {
    fn serialize<S: Serializer>(&self, serializer: S) -> Result<S::Ok, S::Error> {
        let mut tuple = serializer.serialize_tuple(self.0.len())?;
        self.0.iter().try_for_each(|byte| tuple.serialize_element(byte))?;
        tuple.end()
    }
}

/// A frame with a good checksum, whatever its head is.
pub fn framed(head: &[u8], body: &[u8]) -> Vec<u8> {
    [&frame::prelude(1, &Verbatim(head), body.len())[..], body].concat()
}

/// Decodes the heads of the frames in `stream`, up to the first invalid frame.
pub fn heads<T: DeserializeOwned>(mut stream: &[u8]) -> Vec<T> {
    let next = || frame::read(&mut stream).now_or_never().expect("a slice never waits").ok();
    std::iter::from_fn(next).map(|frame| frame.head).collect()
}
