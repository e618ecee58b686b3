//! `ratewatch resend`.

use anyhow::Result;
use clap::Args;
use reqwest::Method;

use super::client::ClientOptions;
use super::output;

#[derive(Args)]
pub struct Resend {
    /// Failed deliveries, as `ratewatch status` lists them
    #[arg(required = true, value_name = "ID")]
    ids: Vec<u64>,
    #[command(flatten)]
    client: ClientOptions,
}

impl Resend {
    pub async fn run(mut self) -> Result<()> {
        let client = self.client.connect(false)?;
        // Oldest first, so that a `resolved` does not overtake its `firing`.
        self.ids.sort_unstable();
        for id in self.ids {
            client
                .call::<serde_json::Value>(Method::POST, &["api", "deliveries", &id.to_string(), "retry"], None)
                .await?;
            output::print(format_args!("queued delivery {id} again"))?;
        }
        Ok(())
    }
}
