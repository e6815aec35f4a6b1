//! What a command that measures for minutes needs: a progress bar, and a way to stop it tidily.

use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering};

use indicatif::{ProgressBar, ProgressStyle};

use crate::error::Result;
use crate::process;

/// Drawn on standard error, if that is a terminal.
pub fn progress_bar(template: &str, steps: u64) -> ProgressBar {
    let style = ProgressStyle::with_template(template);
    ProgressBar::new(steps).with_style(style.unwrap_or_else(|_| ProgressStyle::default_bar()))
}

/// While this lives, a signal to stop raises a flag instead of ending the process.
pub struct Interrupt {
    pub flag: Arc<AtomicBool>,
    _runtime: tokio::runtime::Runtime,
}

impl Interrupt {
    pub fn watch() -> Result<Self> {
        let (runtime, flag) = (process::workers()?, Arc::new(AtomicBool::new(false)));
        let (stop, raised) = (runtime.block_on(async { process::stop_signal() })?, flag.clone());
        runtime.spawn(async move {
            stop.await;
            raised.store(true, Ordering::Relaxed);
        });
        Ok(Self { flag, _runtime: runtime })
    }
}
