//! `ratewatch notify-test`.

use anyhow::{Context, Result, bail};
use clap::Args;

use super::{ConfigOption, output};
use crate::model::Time;
use crate::model::wording::{quote, suggest};
use crate::notify::test_notification;

#[derive(Args)]
pub struct NotifyTest {
    /// A recipient from the configuration
    recipient: String,
    #[command(flatten)]
    config: ConfigOption,
}

impl NotifyTest {
    pub async fn run(self) -> Result<()> {
        let recipients = self.config.load(&["recipients", "smtp"])?.recipients;
        let name = quote(&self.recipient);
        let Some(recipient) = recipients.get(&self.recipient) else {
            bail!(
                "the configuration has no recipient {name}; {}",
                suggest(&self.recipient, recipients.keys().map(String::as_str))
            );
        };
        let now = Time::now();
        recipient
            .channel
            .send(&test_notification(now), now)
            .await
            .with_context(|| format!("the test message to {name} failed"))?;
        Ok(output::print(format_args!("sent a test message to {name} ({})", recipient.kind))?)
    }
}
