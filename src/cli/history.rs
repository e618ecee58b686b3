//! The flags that select the rows to read: a data file or the configured source, and a time range.

use std::collections::BTreeMap;
use std::path::{Path, PathBuf};
use std::sync::Arc;

use anyhow::{Context, Result, anyhow};
use chrono::NaiveDateTime;
use clap::Args;

use super::ConfigOption;
use super::output::{Progress, UsageError, check_report, eprint};
use crate::backtest::Backtest;
use crate::backtest::advice::Advisor;
use crate::config::{self, Config};
use crate::datafile::{self, ReadOptions, ReadSummary, WantedColumns};
use crate::evaluate;
use crate::model::histogram::BOUND;
use crate::model::wording::quote;
use crate::model::{Aggregate, Duration, Events, Filter, Limits, Operator, Time};
use crate::query::Period;
use crate::source::{FileSource, LocalSource, Source};
use crate::store::Store;
use crate::trigger::{LOCAL_SOURCE, Term, Trigger};
use crate::yaml::Report;

#[derive(Args)]
pub struct HistoryOptions {
    /// Read this CSV, TSV or JSON file (`-` for standard input) in place of the configured source
    #[arg(long, value_name = "FILE")]
    pub data: Option<PathBuf>,
    /// Start here: a time, a date, or a length of time ago such as `7d` [default: the first row]
    #[arg(long, value_name = "TIME", allow_hyphen_values = true)]
    from: Option<String>,
    /// End here [default: the last row]
    #[arg(long, value_name = "TIME", allow_hyphen_values = true)]
    to: Option<String>,
    #[command(flatten)]
    pub config: ConfigOption,
    #[command(flatten, next_help_heading = "Data files")]
    read: ReadOptions,
}

/// The sources that a command reads.
pub struct History {
    pub limits: Limits,
    pub period: Period,
    sources: BTreeMap<String, Arc<dyn Source>>,
}

impl History {
    /// Panics unless `name` was passed to [`HistoryOptions::open`].
    pub fn source(&self, name: &str) -> &dyn Source {
        &*self.sources[name]
    }

    /// Sets up a backtest, and prints warnings about how the trigger fits the data.
    pub async fn prepare<'a>(&'a self, trigger: &'a Trigger, advisor: &mut Advisor) -> Result<Backtest<'a>> {
        let source = self.source(&trigger.source);
        check_report(Report(evaluate::unsupported(source, trigger)))?;
        let backtest =
            Backtest::new(source, trigger, self.period, &self.limits).await.with_context(|| cannot_replay(trigger))?;
        check_report(Report(advisor.warnings(source, trigger, backtest.span).await))?;
        Ok(backtest)
    }
}

impl HistoryOptions {
    /// Opens the sources with these `names`. Of a data file, it reads what `terms` need.
    pub fn open(&self, names: &[&str], terms: &[&Term]) -> Result<History> {
        let period = Period { from: self.time("--from", &self.from)?, to: self.time("--to", &self.to)? };
        if period.from.zip(period.to).is_some_and(|(from, to)| from >= to) {
            return Err(UsageError("--from must be earlier than --to".to_owned()).into());
        }
        let is_remote = names.iter().any(|name| *name != LOCAL_SOURCE);
        let names = names.iter().map(|&name| name.to_owned());
        if let Some(path) = &self.data {
            let is_named = self.config.config_path != Path::new(config::DEFAULT_PATH);
            let limits = if is_named { self.config.load(&["limits"])?.limits } else { Limits::default() };
            let mut file = FileSource::default();
            file.columns = read_file(path, &self.read, &wanted(terms), &limits, |events| file.add(events))?.columns;
            let file: Arc<dyn Source> = Arc::new(file);
            return Ok(History { limits, period, sources: names.map(|name| (name, file.clone())).collect() });
        }
        let mut keys = vec!["data_dir", "memory_mib", "limits"];
        keys.extend(is_remote.then_some("sources"));
        let config = self.config.load(&keys)?;
        let names: std::collections::BTreeSet<String> = names.collect();
        let sources =
            names.into_iter().map(|name| Ok((name.clone(), open_source(&config, &name)?))).collect::<Result<_>>()?;
        Ok(History { limits: config.limits, period, sources })
    }

    /// Parses a date, or a time without a zone, in the zone of `--timezone`.
    fn local_time(&self, text: &str) -> Option<Time> {
        let text = text.replace('T', " ");
        let spellings = [text.clone(), format!("{text}:00"), format!("{text} 00:00:00")];
        let local = spellings.iter().find_map(|text| NaiveDateTime::parse_from_str(text, "%F %T%.f").ok())?;
        Time::from_datetime(&local.and_local_timezone(self.read.timezone.unwrap_or_default().0).earliest()?)
    }

    fn time(&self, flag: &str, text: &Option<String>) -> Result<Option<Time>> {
        let Some(text) = text else { return Ok(None) };
        let ago = text.trim_start_matches("now").trim_start_matches('-').trim_end_matches("ago").trim();
        let time = match ago.parse::<Duration>() {
            _ if ago.is_empty() => Ok(Time::now()),
            Ok(ago) if ago > Duration::ZERO => Ok(Time::now() - ago),
            _ => self.local_time(text).map_or_else(|| text.parse(), Ok),
        };
        Ok(Some(time.map_err(|cause| UsageError(format!("{flag}: {cause}")))?))
    }
}

pub fn cannot_replay(trigger: &Trigger) -> String {
    format!("cannot replay {}", quote(&trigger.name))
}

/// Opens a configured source, or a read-only snapshot of the embedded store.
pub fn open_source(config: &Config, name: &str) -> Result<Arc<dyn Source>> {
    match config.source(name).map_err(|error| anyhow!(error))? {
        Some(remote) => Ok(remote),
        None => {
            Ok(Arc::new(LocalSource::new(Arc::new(Store::open_to_read(&config.data_dir, config.store_options())?))))
        }
    }
}

/// Reads a data file with a progress bar, and shows what was skipped.
pub fn read_file(
    path: &Path,
    options: &ReadOptions,
    wanted: &WantedColumns,
    limits: &Limits,
    mut take: impl FnMut(Events),
) -> Result<ReadSummary> {
    let progress = Progress::new("reading", path.metadata().map_or(0, |file| file.len()));
    let mut sink = |events| {
        take(events);
        Ok(())
    };
    let summary = datafile::read(path, options, wanted, limits, &|bytes| progress.set_position(bytes), &mut sink)?;
    drop(progress);
    summary.notes.iter().for_each(|note| eprint(format_args!("warning: {note}")));
    Ok(summary)
}

/// Whether the filter sets a bound such as `> 20`, which only numbers can pass.
fn is_numeric(filter: &&Filter) -> bool {
    let is_bound = matches!(filter.operator, Operator::Above | Operator::AtLeast | Operator::Below | Operator::AtMost);
    is_bound && filter.operands.iter().all(|operand| operand.number.is_some())
}

fn wanted(terms: &[&Term]) -> WantedColumns {
    let (mut numbers, mut labels, mut other_text) = (Vec::new(), Vec::new(), false);
    for term in terms {
        let is_counted = term.calculation.aggregate().is_count() && term.steps.is_none();
        if is_counted { &mut labels } else { &mut numbers }.extend(term.selection.column.clone());
        labels
            .extend(term.selection.label_columns().map(str::to_owned).chain(term.series_by.iter().flatten().cloned()));
        labels.extend(matches!(term.calculation.aggregate(), Aggregate::Percentile(_)).then(|| BOUND.to_owned()));
        numbers.extend(term.selection.filters().filter(is_numeric).map(|filter| filter.column.clone()));
        // The warnings about rates look at individual series, and any text column may identify one.
        other_text |= (term.steps.is_some() || term.calculation.is_rate()) && term.series_by.is_none();
        other_text |= term.read_selection().groups_by_all_text();
    }
    WantedColumns::Only { numbers, labels, other_text }
}
