//! `ratewatch tune`.

use std::collections::BTreeMap;
use std::path::PathBuf;

use anyhow::{Context, Result, bail};
use clap::Args;

use super::backtest::{load_triggers, open_history};
use super::given::RuleOptions;
use super::history::HistoryOptions;
use super::output::{self, Progress, UsageError};
use super::summary::{heading, length_of, per_week, with_share};
use crate::backtest::advice::Advisor;
use crate::backtest::tune::{AlertRate, ThresholdTrial, tune};
use crate::model::Duration;
use crate::model::rounding::difference;
use crate::model::wording::{count, quote, suggest};
use crate::promql::Comparison;
use crate::trigger::{Bound, Trigger};

#[derive(Args)]
pub struct Tune {
    /// A trigger file or a Prometheus rule file, or a folder of them
    trigger: PathBuf,
    /// How often it should alert, such as `2/7d` or `2/week`
    #[arg(long, value_name = "N/DURATION")]
    alerts: AlertRate,
    #[command(flatten)]
    rules: RuleOptions,
    #[command(flatten)]
    history: HistoryOptions,
}

impl Tune {
    pub async fn run(self) -> Result<()> {
        let (triggers, _) = load_triggers(std::slice::from_ref(&self.trigger), &self.rules, &self.history.config)?;
        let trigger = self.pick(&triggers)?;
        let history = open_history(&self.history, std::slice::from_ref(trigger))?;
        let Some(with_limit) = &trigger.with_limit() else {
            let threshold = trigger.policy.threshold.mildest();
            if threshold.bounds == [Bound::ANY] {
                bail!(
                    "{} does not end in a comparison with a number, so there is no limit to move",
                    quote(&trigger.name)
                );
            }
            bail!(
                "{} alerts when it is {threshold}, so there is no limit to move; try `for` in a backtest",
                quote(&trigger.name)
            );
        };
        let backtest = history.prepare(with_limit, &mut Advisor::new(history.limits)).await?;
        let target = |trial: &ThresholdTrial| {
            trigger.objective().map(|_| difference(100.0, trial.threshold.mildest().bounds[0].limit))
        };
        let (span, AlertRate { alerts, per }) = (backtest.span, self.alerts);
        let length = length_of(span).rough();
        let due = f64::from(alerts) * length_of(span).as_seconds() / per.as_seconds();
        // 0.9 and not 1, because a week of rows usually spans slightly less than a week.
        if alerts > 0 && due < 0.9 {
            let needed = Duration(per.0 / i64::from(alerts)).rough();
            bail!("{length} of data is too short to expect an alert at {alerts} in {per}; give at least {needed}");
        }
        let wanted = due.round().min(f64::from(u32::MAX)) as usize;
        let progress = Progress::new(&trigger.name, span.length().0.max(1) as u64);
        let tuning = tune(&backtest, wanted, &|tick| progress.set_position((tick - span.from).0 as u64)).await;
        drop(progress);
        let Some(tuning) = tuning.with_context(|| format!("cannot tune {}", quote(&trigger.name)))? else {
            bail!("{} has no finite value at any tick; look at its column and filters", quote(&trigger.name));
        };
        let rows = tuning.trials.iter().enumerate().map(|(index, trial)| {
            vec![
                target(trial).map_or(trial.threshold.mildest().to_string(), |target| format!("target {target}")),
                trial.alerts.to_string(),
                per_week(trial.alerts, span),
                with_share(trial.time_firing, span),
                if index == tuning.chosen { "<-" } else { "" }.to_owned(),
            ]
        });
        let table = output::table(["limit", "alerts", "a week", "firing", ""], rows);
        let aim = format!("{alerts} in {per} is {} in these {length}.", count(wanted, "alert"));
        output::print(format_args!("{}\n{aim}\n\n{table}\n", heading(trigger)))?;
        let chosen = &tuning.trials[tuning.chosen];
        let (asked, given) = (count(wanted, "alert"), count(chosen.alerts, "alert"));
        if target(chosen).is_some_and(|target| target <= 1.0) {
            bail!("no target gives as few as {asked}, since nearly everything was bad at times; try `min_total`");
        }
        if chosen.alerts > wanted {
            bail!("no limit gives as few as {asked}: {given} come from missing data, infinite values or another level");
        }
        if chosen.alerts < wanted && !tuning.was_exceeded {
            bail!("no limit was found that gives {asked}; the most was {given}, so ask for fewer");
        }
        if chosen.alerts < wanted {
            output::print(format_args!(
                "No limit was found that gives exactly {asked}. The nearest below gives {given}:"
            ))?;
        } else {
            output::print(format_args!("This gives {given}:"))?;
        }
        let comparison =
            trigger.promql().filter(|promql| !promql.has_threshold).and_then(|it| it.expression.comparison.as_ref());
        let line = match (comparison, target(chosen)) {
            (Some(Comparison { left_side, operator, .. }), _) => {
                let text = format!("{left_side} {operator} {}", chosen.threshold.mildest().bounds[0].limit);
                // A comment at the end of the left side would swallow the comparison.
                let text =
                    if left_side.contains('#') { text.replacen(left_side, &format!("{left_side}\n"), 1) } else { text };
                serde_yaml::to_string(&BTreeMap::from([(trigger.calculation_key(), text)]))?.trim_end().to_owned()
            }
            (_, Some(target)) => format!("target: {target}"),
            _ => format!("threshold: {}", chosen.yaml()),
        };
        Ok(output::print(line)?)
    }

    /// `triggers` are those that `--name` has left.
    fn pick<'a>(&self, triggers: &'a [Trigger]) -> Result<&'a Trigger, UsageError> {
        let cause = match (triggers, &self.rules.name) {
            ([only], _) => return Ok(only),
            (_, None) => {
                let hint = suggest("", triggers.iter().map(|trigger| trigger.name.as_str()));
                format!("there are {} triggers, so --name is needed; {hint}", triggers.len())
            }
            (_, Some(name)) => {
                let each = triggers.iter().map(|rule| {
                    format!("\n  --name {}  ({}, {})", rule.id, rule.origin.place(), rule.policy.threshold)
                });
                format!(
                    "{} rules are named {}; pick one by its id:{}",
                    triggers.len(),
                    quote(name),
                    String::from_iter(each)
                )
            }
        };
        Err(UsageError(cause))
    }
}
