//! A node of a weftfs cluster.
//!
//! From the bottom up: `engine` and `disk` store bytes. `block`, `raft`, `eventual` and `register` are
//! the node's side of each protocol. `stores` runs those on their threads, `workers` repair and move
//! data in the background, and `server` connects it all to the network. [`Node`] is the way in.

mod block;
mod disk;
mod engine;
mod eventual;
#[cfg(any(test, fuzzing))]
pub mod fuzz;
mod gossip;
mod marks;
mod memory;
mod node;
mod progress;
mod raft;
mod register;
mod server;
mod stores;
#[cfg(test)]
mod wire_vectors;
mod workers;

pub use node::Node;
