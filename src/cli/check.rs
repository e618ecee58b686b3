//! `ratewatch check`.

use std::collections::hash_map::Entry;
use std::collections::{HashMap, HashSet};
use std::path::{Path, PathBuf};

use anyhow::Result;
use clap::Args;

use super::ConfigOption;
use super::given::{GivenFiles, RuleOptions};
use super::history::open_source;
use super::output::{self, AlreadyReported};
use crate::backtest::advice::{Advisor, unseen_in};
use crate::model::wording::{count, quote};
use crate::model::{Duration, Limits, Time, Window};

use crate::config::{self, Config, Setup};
use crate::evaluate;
use crate::source::SourceError;
use crate::trigger::{LOCAL_SOURCE, Trigger};
use crate::yaml::Report;

#[derive(Args)]
pub struct Check {
    /// Check only these trigger files, rule files or folders, and no configuration unless with --config, --source or --show-query
    paths: Vec<PathBuf>,
    /// Ask the remote sources for their columns, and print the queries that each trigger sends them
    #[arg(long)]
    show_query: bool,
    #[command(flatten)]
    rules: RuleOptions,
    #[command(flatten)]
    config: ConfigOption,
}

impl Check {
    pub async fn run(self) -> Result<()> {
        let mut report = Report::default();
        let path = &self.config.config_path;
        let asks_sources = self.show_query || self.rules.source.is_some();
        let mut notes = Vec::new();
        let mut given = |limits: &Limits, report: &mut Report, needs_source: bool| {
            let files = GivenFiles::find(&self.paths, limits.yaml_bytes, report);
            let rules = files.rules(needs_source.then_some((&self.rules, &self.config)), report)?;
            notes = rules.notes();
            let mut triggers = Vec::from_iter(files.triggers(report).into_iter().chain(rules.into_triggers()));
            self.rules.pick(&mut triggers)?;
            anyhow::Ok(triggers)
        };
        let triggers = if !self.paths.is_empty() && path == Path::new(config::DEFAULT_PATH) && !asks_sources {
            let triggers = given(&Limits::default(), &mut report, false)?;
            report.0.extend(triggers.iter().flat_map(Trigger::evaluation_errors));
            triggers.len()
        } else {
            let setup = if self.paths.is_empty() {
                super::run::require_setup(path)?;
                Setup::load(path, &mut report)
            } else {
                let config = Config::load(path, &mut report);
                let triggers = given(&config.limits, &mut report, true)?;
                Setup::new(config, triggers, &mut report)
            };
            notes.extend(setup.notes.iter().cloned());
            report.0.extend(setup.triggers.values().flat_map(|trigger| trigger.evaluation_errors()));
            check_against_stored_rows(&setup, &mut report).await;
            show_longer_retention(&setup)?;
            if asks_sources && report.errors() == 0 {
                ask_sources(&setup, self.show_query, &mut report).await?;
            }
            setup.triggers.len()
        };
        notes.iter().try_for_each(|note| output::print(format_args!("note: {note}")))?;
        let (errors, warnings) = (report.errors(), report.0.len() - report.errors());
        if !report.0.is_empty() {
            output::print(format_args!("{report}\n"))?;
        }
        if errors > 0 {
            output::eprint(format_args!("{}, {}", count(errors, "error"), count(warnings, "warning")));
            return Err(AlreadyReported.into());
        }
        Ok(output::print(format_args!("ok: {}, {}", count(triggers, "trigger"), count(warnings, "warning")))?)
    }
}

fn show_longer_retention(setup: &Setup) -> Result<()> {
    let usual = setup.retention().usual;
    for (trigger, term, length) in setup.needed_rows().filter(|&(.., length)| length > usual) {
        let column =
            term.selection.column.as_deref().map(|column| format!("{} in ", quote(column))).unwrap_or_default();
        output::print(format_args!(
            "note: for the `periods` of {}, the rows of {column}{} are kept for {}, which is {} longer than other rows",
            quote(&trigger.name),
            quote(trigger.dataset()),
            length.rough(),
            (length - usual).rough()
        ))?;
    }
    Ok(())
}

/// Checks each remote trigger against the names that its source has, and reports an error if that cannot list them.
/// With `shows_queries`, also prints the queries for its next tick.
async fn ask_sources(setup: &Setup, shows_queries: bool, report: &mut Report) -> Result<()> {
    let (mut datasets, mut down) = (HashMap::new(), HashSet::new());
    for trigger in setup.enabled() {
        let Some(source) = setup.config.sources.get(&trigger.source).filter(|_| !down.contains(&trigger.source)) else {
            continue;
        };
        let key = (&trigger.source, trigger.dataset());
        if let Entry::Vacant(entry) = datasets.entry(key) {
            entry.insert(source.names(key.1).await);
        }
        match &datasets[&key] {
            Err(error @ SourceError::Unavailable(_)) => {
                down.insert(&trigger.source);
                report.push(trigger.origin.error("source", error.to_string()));
            }
            Err(error) => report.push(trigger.origin.error("dataset", error.to_string())),
            Ok(names) => {
                let unseen = unseen_in(trigger, names);
                report.0.extend(unseen.into_iter().map(|(key, text)| trigger.origin.warning(key, text)));
                if trigger.promql().is_some() {
                    let (tick, limits) =
                        ((Time::now() - trigger.delay).floor(Duration::seconds(1)), &setup.config.limits);
                    let outcome = evaluate::values(&**source, trigger, [tick].into_iter(), limits, |_| Ok(())).await;
                    let key = if trigger.is_rule() { "expr" } else { "promql" };
                    report.0.extend(outcome.err().map(|error| trigger.origin.error(key, error.to_string())));
                }
                if !shows_queries {
                    continue;
                }
                let tick = trigger.schedule.next(Time::now()).unwrap_or(Time::now());
                let queries = evaluate::queries(&**source, trigger, tick).await.join("\n\n");
                let (name, source) = (quote(&trigger.name), quote(&trigger.source));
                output::print(format_args!("{name} on {source}, at {tick}:\n{queries}\n"))?;
            }
        }
    }
    Ok(())
}

/// Warns about triggers that do not fit the embedded store's rows. Does nothing if there is no store yet.
async fn check_against_stored_rows(setup: &Setup, report: &mut Report) {
    let Ok(source) = open_source(&setup.config, LOCAL_SOURCE) else { return };
    let mut advisor = Advisor::new(setup.config.limits);
    for trigger in setup.enabled().filter(|trigger| !setup.source(&trigger.source).is_remote()) {
        let Some(selection) = trigger.selection() else { continue };
        let extent = source.extent(selection).await.ok().flatten().unwrap_or(Window::ALL);
        let recent = Window::ending(extent.to, (trigger.duration() * 2).max(Duration::hours(1)));
        report.0.extend(advisor.warnings(&*source, trigger, recent).await);
    }
}
