//! Asking before a command destroys data. Only a user at a terminal is asked, and never a script.

use std::io::{self, IsTerminal, Write};

use crate::error::{Error, Result};

#[derive(clap::Args)]
pub struct Confirm {
    /// Don't ask first. Nothing is asked unless standard input is a terminal
    #[arg(long, short)]
    yes: bool,
}

impl Confirm {
    /// Fails unless the user agrees. `question` runs only if it is to be asked.
    pub async fn ask(&self, question: impl Future<Output = Result<String>>) -> Result<()> {
        if self.yes || !io::stdin().is_terminal() {
            return Ok(());
        }
        let question = question.await?;
        let _ = write!(io::stderr(), "{question} [y/N] ");
        // The runtime goes on meanwhile, to renew leases and to hear Ctrl-C.
        let answer = tokio::task::spawn_blocking(|| io::stdin().lines().next()?.ok()).await;
        match answer.ok().flatten().unwrap_or_default().trim().to_lowercase().as_str() {
            "y" | "yes" => Ok(()),
            _ => Err(Error::Declined),
        }
    }
}
