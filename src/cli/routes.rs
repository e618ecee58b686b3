//! `ratewatch routes`.

use anyhow::{Result, anyhow};
use clap::Args;
use indexmap::IndexMap;

use super::output::{self, UsageError};
use super::{ConfigOption, pair};
use crate::config::{AlertLabels, Setup};
use crate::model::wording::{quote, suggest};
use crate::model::{Duration, Group, is_all_labels};
use crate::routing::routes::{Target, targets};
use crate::trigger::{Severity, Trigger};
use crate::yaml::Report;

#[derive(Args)]
pub struct Routes {
    /// The name of a trigger
    trigger: String,
    /// A column of the alert's group
    #[arg(long, value_name = "COLUMN=VALUE", value_parser = pair)]
    group: Vec<(String, String)>,
    /// info, warning, error or critical [default: the trigger's worst]
    #[arg(long, value_parser = |name: &str| Severity::named(name).ok_or("write info, warning, error or critical"))]
    severity: Option<Severity>,
    #[command(flatten)]
    config: ConfigOption,
}

impl Routes {
    pub fn run(self) -> Result<()> {
        super::run::require_setup(&self.config.config_path)?;
        let mut report = Report::default();
        let setup = Setup::load(&self.config.config_path, &mut report);
        report.0.retain(|found| found.is_error);
        output::check_report(report)?;
        setup.find(&self.trigger).map_err(|cause| anyhow!(cause))?;
        let all =
            setup.named(&self.trigger).map(|trigger| self.describe(&setup, trigger)).collect::<Result<Vec<_>>>()?;
        Ok(output::print(all.join("\n\n"))?)
    }

    fn group(&self, trigger: &Trigger) -> Result<Group, UsageError> {
        let (columns, mut labels) = (trigger.group_by(), IndexMap::from_iter(self.group.iter().cloned()));
        if !is_all_labels(columns) {
            columns.iter().for_each(|column| _ = labels.entry(column.clone()).or_default());
        }
        Group::with_labels(columns, &labels).ok_or_else(|| {
            let unknown = labels.keys().find(|name| !columns.contains(name)).cloned().unwrap_or_default();
            let hint = if columns.is_empty() {
                "it has no `group_by`".to_owned()
            } else {
                suggest(&unknown, columns.iter().map(String::as_str))
            };
            UsageError(format!("the groups of {} have no {}; {hint}", quote(&trigger.name), quote(&unknown)))
        })
    }

    fn describe(&self, setup: &Setup, trigger: &Trigger) -> Result<String> {
        let (group, possible) = (&self.group(trigger)?, trigger.severities());
        let of_label =
            || Severity::of_label(AlertLabels { trigger, group, severity: Severity::Info }.get("labels.severity")?);
        let usual = || of_label().filter(|_| trigger.alerts_on_presence()).or(possible.iter().copied().max());
        let severity = self.severity.or_else(usual).unwrap_or(Severity::Critical);
        let heading = format!("{}, {}", trigger.name, severity.name());
        if trigger.disabled || !possible.contains(&severity) {
            let cause = if trigger.disabled { "it is disabled" } else { "its alerts never have this severity" };
            return Ok(format!("{heading}: nobody hears of it, since {cause}"));
        }
        let alert = AlertLabels { trigger, group, severity };
        let mut all = targets(setup, alert);
        all.retain(|target| setup.config.recipients[target.recipient].takes(severity));
        all.sort_by_key(|target| target.after);
        let rows = all.iter().map(|&Target { recipient: name, after, route }| {
            let recipient = &setup.config.recipients[name];
            let mut when = if after == Duration::ZERO {
                "at once".to_owned()
            } else {
                format!("after {after}, unless acknowledged")
            };
            recipient
                .batching
                .iter()
                .for_each(|batching| when += &format!(", in a batch that waits {}", batching.wait));
            when += if recipient.has_quiet_hours() { ", outside its quiet hours" } else { "" };
            let line = match (route, &trigger.notify) {
                (Some(route), _) => route.place.to_string(),
                (None, Some(_)) => trigger.origin.place_of("notify"),
                (None, None) => "no route matches".to_owned(),
            };
            vec![name.to_owned(), when, line]
        });
        let who = if all.is_empty() {
            "nobody hears of it".to_owned()
        } else {
            output::table(["recipient", "when", "by"], rows)
        };
        let inhibitions = setup.reach(trigger).held_by.iter().map(|&index| &setup.config.inhibitions[index]);
        let holding =
            inhibitions.filter(|it| it.hold.holds_for(alert) && it.same.iter().all(|name| alert.get(name).is_some()));
        let holding = String::from_iter(
            holding.map(|it| format!("\nIt is held while a cause of the inhibition at {} fires.", it.place)),
        );
        Ok(format!("{heading}\n{who}{holding}"))
    }
}
