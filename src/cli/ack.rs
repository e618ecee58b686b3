//! `ratewatch ack`.

use anyhow::Result;
use clap::Args;
use indexmap::IndexMap;
use reqwest::Method;
use serde_json::{Value, json};

use super::client::ClientOptions;
use super::{output, pair};
use crate::model::wording::count;

#[derive(Args)]
pub struct Ack {
    /// The name of a trigger
    trigger: String,
    /// Only the alerts whose group has this [default: all that are firing]
    #[arg(long, value_name = "COLUMN=VALUE", value_parser = pair)]
    group: Vec<(String, String)>,
    /// A note for the history
    #[arg(long, short = 'm', default_value = "")]
    comment: String,
    /// Take the acknowledgement back
    #[arg(long)]
    undo: bool,
    #[command(flatten)]
    client: ClientOptions,
}

impl Ack {
    pub async fn run(self) -> Result<()> {
        let body =
            json!({"trigger": self.trigger, "group": IndexMap::<_, _>::from_iter(self.group), "comment": self.comment});
        let (method, done) =
            if self.undo { (Method::DELETE, "no longer acknowledged") } else { (Method::POST, "acknowledged") };
        let reply: Value = self.client.connect(false)?.call(method, &["api", "acknowledgements"], Some(&body)).await?;
        Ok(output::print(format_args!("{} {done}", count(reply["alerts"].as_u64().unwrap_or(0) as usize, "alert")))?)
    }
}
