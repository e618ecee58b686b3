//! `ratewatch silence`.

use anyhow::Result;
use clap::{ArgGroup, Args, Subcommand};
use indexmap::IndexMap;
use reqwest::Method;
use serde_json::{Value, json};

use super::client::ClientOptions;
use super::{output, pair};
use crate::model::{Duration, Time};
use crate::state::Silence;

#[derive(Subcommand)]
pub enum SilenceCommand {
    /// Keep the alerts that match all that is named from notifying anyone
    Add(Add),
    /// Show the silences that have not ended
    List(ClientOptions),
    /// End a silence
    Remove {
        id: String,
        #[command(flatten)]
        client: ClientOptions,
    },
}

#[derive(Args)]
#[command(group(ArgGroup::new("what").required(true).multiple(true)), group(ArgGroup::new("end").required(true)))]
pub struct Add {
    /// The name of a trigger
    #[arg(long, group = "what", value_name = "NAME")]
    trigger: Option<String>,
    /// A label of the trigger or of the group
    #[arg(long = "label", group = "what", value_name = "NAME=VALUE", value_parser = pair)]
    labels: Vec<(String, String)>,
    /// A column of the group
    #[arg(long, group = "what", value_name = "COLUMN=VALUE", value_parser = pair)]
    group: Vec<(String, String)>,
    /// How long it lasts, such as `2h`
    #[arg(long = "for", visible_alias = "duration", group = "end", value_name = "DURATION")]
    duration: Option<Duration>,
    /// When it ends, such as `2024-01-01T18:00:00Z`
    #[arg(long, group = "end", value_name = "TIME")]
    until: Option<Time>,
    /// When it starts [default: now]
    #[arg(long, value_name = "TIME")]
    from: Option<Time>,
    /// Why, for whoever finds it
    #[arg(long, short = 'm', default_value = "")]
    comment: String,
    #[command(flatten)]
    client: ClientOptions,
}

impl SilenceCommand {
    pub async fn run(self) -> Result<()> {
        let printed = match self {
            SilenceCommand::Add(Add { trigger, labels, group, duration, until, from, comment, client }) => {
                let [labels, group] = [labels, group].map(IndexMap::<_, _>::from_iter);
                let body = json!({"trigger": trigger, "labels": labels, "group": group, "duration": duration,
                    "ends": until, "starts": from, "comment": comment});
                let silence: Silence =
                    client.connect(false)?.call(Method::POST, &["api", "silences"], Some(&body)).await?;
                output::eprint(format_args!("silenced {} until {}", silence.scope(), silence.ends));
                silence.id
            }
            SilenceCommand::List(client) => {
                let silences: Vec<Silence> = client.connect(false)?.list("silences", &[]).await?;
                let rows = silences.iter().map(|silence| {
                    vec![
                        silence.id.clone(),
                        silence.scope(),
                        silence.starts.to_string(),
                        silence.ends.to_string(),
                        silence.comment.clone(),
                    ]
                });
                output::table(["id", "covers", "starts", "ends", "comment"], rows)
            }
            SilenceCommand::Remove { id, client } => {
                client.connect(false)?.call::<Value>(Method::DELETE, &["api", "silences", &id], None).await?;
                format!("ended silence {id}")
            }
        };
        Ok(output::print(printed)?)
    }
}
