//! `ratewatch backtest`.

use std::collections::HashMap;
use std::path::PathBuf;

use anyhow::{Context, Result, bail};
use clap::Args;
use indexmap::{IndexMap, IndexSet};
use serde::Serialize;

use super::given::{GivenFiles, RuleOptions};
use super::history::{History, HistoryOptions, cannot_replay};
use super::output::{self, AlreadyReported, Format, LineWriter, Progress, UsageError, csv_text, csv_value};
use super::{ConfigOption, messages, summary};
use crate::backtest::Backtest;
use crate::backtest::advice::Advisor;
use crate::backtest::episodes::Episodes;
use crate::chart::Chart;
use crate::config::Setup;
use crate::engine::{Groups, Notice, Outcome, Outcomes};
use crate::evaluate::{self, Cause, CauseSearch, Runs, SEARCH_TIME};
use crate::model::{Group, Limits, Reported, Time};
use crate::notify::{Alert, explain};
use crate::source::SourceError;
use crate::trigger::{Term, Trigger};
use crate::yaml::Report;

/// The steps of the progress bar for each trigger.
const PROGRESS_STEPS: u64 = 1_000;

#[derive(Args)]
pub struct BacktestCommand {
    /// Trigger files or Prometheus rule files, or folders of them
    #[arg(required = true)]
    triggers: Vec<PathBuf>,
    /// `table` shows each episode; the others a line for each group at each tick
    #[arg(long, value_enum, default_value = "table")]
    format: Format,
    /// Also draw the data and the calculated value in this file
    #[arg(long, value_name = "FILE.svg", value_parser = output::svg_path)]
    chart: Option<PathBuf>,
    /// Run the triggers together through the routes, batches and inhibitions, and count the messages
    #[arg(long, conflicts_with = "chart")]
    notifications: bool,
    #[command(flatten)]
    rules: RuleOptions,
    #[command(flatten)]
    history: HistoryOptions,
}

#[derive(Serialize)]
struct TickRecord<'a> {
    trigger: &'a str,
    time: Time,
    group: IndexMap<String, String>,
    value: Reported,
    state: &'static str,
    notice: Option<&'static str>,
    /// Only while the group fires, and when it resolves.
    #[serde(skip_serializing_if = "IndexMap::is_empty")]
    annotations: IndexMap<String, String>,
    /// Only with `explain_by`, where the group begins to fire.
    #[serde(skip_serializing_if = "Option::is_none")]
    causes: Option<Vec<Cause>>,
}

/// Loads the triggers and rules in `paths`, and fails if there are none. A rule with an error is reported and left
/// out, and the flag then says so.
pub fn load_triggers(paths: &[PathBuf], options: &RuleOptions, config: &ConfigOption) -> Result<(Vec<Trigger>, bool)> {
    let (mut report, mut of_rules) = (Report::default(), Report::default());
    let files = GivenFiles::find(paths, Limits::default().yaml_bytes, &mut report);
    let mut triggers = files.triggers(&mut report);
    report.0.extend(triggers.iter().flat_map(Trigger::evaluation_errors));
    output::check_report(report)?;
    if !files.rules.is_empty() {
        let mut rules = files.rules(Some((options, config)), &mut of_rules)?.into_triggers();
        let config = config.load(&["labels", "public_url"])?;
        rules.iter_mut().for_each(|rule| rule.inherit(&config.labels, &config.link("")));
        triggers.extend(rules);
    } else if options.source.is_some() {
        return Err(UsageError(
            "--source is for Prometheus rule files; a trigger names its own under `source`".to_owned(),
        )
        .into());
    }
    if !of_rules.0.is_empty() {
        output::eprint(format_args!("{of_rules}\n"));
    }
    if triggers.is_empty() {
        bail!("there is no trigger in {}", paths[0].display());
    }
    options.pick(&mut triggers)?;
    Ok((triggers, of_rules.errors() > 0))
}

pub fn open_history(options: &HistoryOptions, triggers: &[Trigger]) -> Result<History> {
    let sources = Vec::from_iter(triggers.iter().map(|trigger| trigger.source.as_str()));
    // A data file is read only in the columns that terms name, so those of `explain_by` go in as groups.
    let with_causes = |trigger: &Trigger, term: &Term| {
        let mut term = term.clone();
        term.selection.group_by.extend(trigger.explain_by.iter().cloned());
        term
    };
    let terms = Vec::from_iter(
        triggers.iter().flat_map(|trigger| trigger.terms().iter().map(move |term| with_causes(trigger, term))),
    );
    options.open(&sources, &Vec::from_iter(&terms))
}

/// Writes a line for each group at each tick.
struct TickWriter<'a> {
    /// The lines of the current tick, which wait for their causes.
    waiting: Vec<(Group, TickRecord<'a>)>,
    format: Format,
    lines: LineWriter,
    /// For CSV: those of all triggers.
    group_columns: IndexSet<&'a String>,
    /// The last alert of each firing group, for its annotations.
    alerts: HashMap<Group, Alert>,
}

impl<'a> TickWriter<'a> {
    fn write(&mut self, trigger: &'a Trigger, outcome: &Outcome) {
        let is_firing = outcome.phase().incident().is_some();
        let has_annotations = self.format == Format::Jsonl && (trigger.is_rule() || !trigger.annotations.is_empty());
        let alert = (has_annotations && (is_firing || outcome.notice.is_some()))
            .then(|| explain::alert(trigger, outcome, self.alerts.remove(outcome.group).as_ref()));
        let line = TickRecord {
            trigger: &trigger.name,
            time: outcome.tick,
            group: outcome.group.labels(trigger.group_by()),
            value: Reported(outcome.reading.value),
            state: outcome.phase().name(),
            notice: outcome.notice.map(Notice::name),
            annotations: alert.as_ref().map(|alert| alert.annotations.clone()).unwrap_or_default(),
            causes: (outcome.starts_firing() && !trigger.explain_by.is_empty()).then(Vec::new),
        };
        self.alerts.extend(alert.filter(|_| is_firing).map(|alert| (outcome.group.clone(), alert)));
        match self.format {
            Format::Jsonl if trigger.explain_by.is_empty() => return self.lines.json(&line),
            Format::Jsonl => return self.waiting.push((outcome.group.clone(), line)),
            Format::Csv | Format::Table => {}
        }
        let cells = outcome.group.cells(trigger.group_by());
        let place = |column| trigger.group_by().iter().position(|own| own == column);
        let groups =
            self.group_columns.iter().map(|&column| place(column).map(|at| csv_text(&cells[at])).unwrap_or_default());
        let rest = [csv_value(line.value.0), line.state.to_owned(), line.notice.unwrap_or_default().to_owned()];
        self.lines.csv([csv_text(line.trigger), line.time.to_string()].into_iter().chain(groups).chain(rest));
    }

    async fn end_tick(&mut self, &Backtest { source, trigger, limits, .. }: &Backtest<'_>, tick: Time) {
        let mut starting =
            Vec::from_iter(self.waiting.iter_mut().filter(|(_, line)| line.causes.is_some() && line.value.0.is_some()));
        let groups = Vec::from_iter(starting.iter().filter_map(|(group, line)| Some((group.clone(), line.value.0?))));
        if !groups.is_empty() {
            let deadline = tokio::time::Instant::now() + SEARCH_TIME.to_std();
            let found = CauseSearch { source, trigger, columns: &trigger.explain_by, tick, limits, deadline }
                .run(&groups)
                .await;
            starting.iter_mut().zip(found).for_each(|((_, line), causes)| line.causes = Some(causes));
        }
        self.waiting.drain(..).for_each(|(_, line)| self.lines.json(&line));
    }
}

impl BacktestCommand {
    pub async fn run(self) -> Result<()> {
        let (triggers, mut has_failed) = load_triggers(&self.triggers, &self.rules, &self.history.config)?;
        let history = open_history(&self.history, &triggers)?;
        if self.notifications {
            let setup = Setup::new(self.history.config.load(&messages::KEYS)?, triggers, &mut Report::default());
            // A data file stands in for the sources, and `prepare` checks the others.
            let unknown = setup.enabled().flat_map(|trigger| setup.config.unknown_recipients(trigger));
            output::check_report(Report(unknown.collect()))?;
            let is_whole = messages::run(&setup, &history, self.format).await?;
            return if is_whole && !has_failed { Ok(()) } else { Err(AlreadyReported.into()) };
        }
        let group_columns = triggers.iter().flat_map(|trigger| trigger.group_by()).collect();
        let mut writer = TickWriter {
            format: self.format,
            lines: LineWriter::new(),
            group_columns,
            alerts: HashMap::new(),
            waiting: Vec::new(),
        };
        if self.format == Format::Csv {
            let groups = writer.group_columns.iter().map(|column| csv_text(column));
            let (first, last) = (["trigger", "time"].map(String::from), ["value", "state", "notice"].map(String::from));
            writer.lines.csv(first.into_iter().chain(groups).chain(last));
        }
        let (mut advisor, mut charts, mut totals) = (Advisor::new(history.limits), Vec::new(), Vec::new());
        let progress = Progress::new("", triggers.len() as u64 * PROGRESS_STEPS);
        for (index, trigger) in triggers.iter().enumerate() {
            let replay = async {
                progress.hide();
                let backtest = history.prepare(trigger, &mut advisor).await?;
                progress.start_step(&trigger.name, index, triggers.len());
                let episodes = self
                    .replay(&backtest, &mut writer, |share| {
                        progress.set_position(((index as f64 + share) * PROGRESS_STEPS as f64) as u64)
                    })
                    .await;
                let episodes = episodes.with_context(|| cannot_replay(trigger))?;
                progress.hide();
                if self.format == Format::Table {
                    let gap = if totals.is_empty() { "" } else { "\n" };
                    writer.lines.text(format_args!("{gap}{}", summary::describe(trigger, &episodes)));
                    totals.push(summary::Total::of(trigger, &episodes));
                }
                if self.chart.is_some() {
                    charts.push(
                        Chart::of_backtest(&backtest, &episodes, None).await.with_context(|| cannot_replay(trigger))?,
                    );
                }
                anyhow::Ok(())
            };
            if let Err(error) = replay.await {
                progress.hide();
                output::exit_code(&error);
                has_failed = true;
            }
        }
        drop(progress);
        if totals.len() > 1 && triggers.iter().any(Trigger::is_rule) {
            writer.lines.text(format_args!("\n{}", summary::overview(totals, triggers.len())));
        }
        if let Some(path) = self.chart.as_ref().filter(|_| !charts.is_empty()) {
            output::write_charts(path, &charts)?;
        }
        writer.lines.finish()?;
        if has_failed { Err(AlreadyReported.into()) } else { Ok(()) }
    }

    /// `progress` is called with the share of the ticks that is done.
    async fn replay<'a>(
        &self,
        backtest: &Backtest<'a>,
        writer: &mut TickWriter<'a>,
        progress: impl Fn(f64),
    ) -> Result<Episodes<'a>, SourceError> {
        let (Backtest { source, trigger, limits, span }, mut groups) = (*backtest, Groups::default());
        let mut episodes = Episodes::new(backtest);
        writer.alerts.clear();
        progress(0.0);
        let mut runs =
            Runs::of(source, trigger, backtest.ticks().filter(|&tick| trigger.schedule.is_active(tick)), limits);
        while let Some(readings) = runs.next().await? {
            for tick in 0..readings.ticks.len() {
                evaluate::apply(
                    source,
                    trigger,
                    &mut groups,
                    (&readings, tick),
                    limits,
                    Outcomes::All,
                    &mut |outcome: &Outcome| {
                        if self.format == Format::Table || self.chart.is_some() {
                            episodes.add(outcome);
                        }
                        if self.format != Format::Table {
                            writer.write(trigger, outcome);
                        }
                    },
                )?;
                writer.end_tick(backtest, readings.ticks[tick]).await;
            }
            progress((readings.ticks[readings.ticks.len() - 1] - span.from).as_seconds() / span.length().as_seconds());
        }
        Ok(episodes)
    }
}
