//! The types through which callers reach a volume: [`Proxy`] for its files, and
//! [`Maintenance`] for work on the whole of it.

mod builder;
mod collector;
pub(crate) mod detach;
mod features;
mod maintenance;
mod proxy;

pub use self::builder::{MemoryBudget, ProxyBuilder};
pub use self::collector::Collector;
pub use self::maintenance::{Maintenance, Upkeep};
pub use self::proxy::Proxy;
