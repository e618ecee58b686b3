//! `ratewatch status`.

use anyhow::Result;
use clap::Args;
use reqwest::Method;
use serde_json::Value;

use super::client::{ApiError, ClientOptions};
use super::output::{self, AlreadyReported, print};
use crate::model::Time;
use crate::model::wording::{count, one_line, shorten};
use crate::status::{AlertView, StatusReport};

const MAX_SHOWN: usize = 50;

#[derive(Args)]
pub struct Status {
    #[command(flatten)]
    client: ClientOptions,
}

impl Status {
    pub async fn run(self) -> Result<()> {
        let client = self.client.connect(false)?;
        let report: StatusReport<String> = client.call(Method::GET, &["api", "status"], None).await?;
        let uptime = (Time::now() - report.started).rough();
        print(format_args!("ratewatch {}, up for {uptime}, {}", report.version, count(report.triggers, "trigger")))?;
        for replica in &report.replicas {
            let mark = if replica.is_this_one { " (this one)" } else { "" };
            print(format_args!("replica {} is {}{mark}", one_line(&replica.name), replica.standing.name()))?;
        }
        let reload = report.reload_error.iter().map(|error| format!("the last reload failed: {error}"));
        let problems: Vec<String> = report.problems.iter().cloned().chain(reload).collect();
        problems.iter().try_for_each(|problem| print(format_args!("problem: {}", one_line(problem))))?;

        report.warnings.iter().try_for_each(|warning| print(format_args!("warning: {}", one_line(warning))))?;
        let alerts: Vec<AlertView> = match client.list("alerts", &[]).await {
            // The state database is unavailable, and the problems printed above already say so.
            Err(error)
                if !problems.is_empty()
                    && error.downcast_ref().is_some_and(|ApiError { status, .. }| status.is_server_error()) =>
            {
                return Err(AlreadyReported.into());
            }
            alerts => alerts?,
        };
        let rows = alerts.iter().take(MAX_SHOWN).map(|view| {
            let marks = [
                (view.silenced, " (silenced)"),
                (view.held_by.is_some(), " (held)"),
                (view.acknowledged, " (acknowledged)"),
            ];
            let state = view.state.clone()
                + &String::from_iter(marks.into_iter().filter_map(|(applies, mark)| applies.then_some(mark)));
            vec![
                state,
                view.trigger.clone(),
                view.alert.since.to_string(),
                view.current_value.to_string(),
                view.alert.summary.clone(),
            ]
        });
        match alerts.len() {
            0 => print("\nnothing is firing or pending")?,
            _ => print(format_args!(
                "\n{}",
                output::table(["state", "trigger", "since", "value now", "last change"], rows)
            ))?,
        }
        if alerts.len() > MAX_SHOWN {
            print(format_args!("and {} more", alerts.len() - MAX_SHOWN))?;
        }

        let failed: Vec<Value> =
            client.list("deliveries", &[("status", "failed"), ("limit", &MAX_SHOWN.to_string())]).await?;
        if !failed.is_empty() {
            let text = |value: &Value| shorten(value.as_str().unwrap_or_default(), 100);
            let rows = failed.iter().map(|delivery| {
                vec![
                    delivery["id"].to_string(),
                    text(&delivery["recipient"]),
                    text(&delivery["trigger"]),
                    text(&delivery["queued"]),
                    if delivery["retrying"] == true { "still trying" } else { "given up" }.to_owned(),
                    text(&delivery["attempts"][0]["error"]),
                ]
            });
            print(format_args!(
                "\nfailed deliveries, which `ratewatch resend ID` sends again:\n{}",
                output::table(["id", "recipient", "trigger", "queued", "state", "error"], rows)
            ))?;
        }
        if problems.is_empty() { Ok(()) } else { Err(AlreadyReported.into()) }
    }
}
