//! `ratewatch backtest --notifications`.

use std::cmp::Reverse;
use std::collections::{BTreeMap, BTreeSet};

use anyhow::Result;
use serde::Serialize;

use super::history::History;
use super::output::{self, Format, LineWriter, Progress, csv_text};
use super::summary::{length_of, per_week};
use crate::backtest::Backtest;
use crate::backtest::advice::Advisor;
use crate::backtest::notifications::{Message, replay};
use crate::config::Setup;
use crate::model::wording::{count, quote};
use crate::model::{Duration, Time, Window};
use crate::notify::Status;
use crate::trigger::CONSOLE;

/// The keys of the configuration that decide who hears what.
pub const KEYS: [&str; 6] = ["recipients", "smtp", "routes", "inhibit", "labels", "limits"];
const NOISIEST: usize = 10;

#[derive(Serialize)]
struct MessageRecord<'a> {
    time: Time,
    recipient: &'a str,
    alerts: usize,
}

#[derive(Default)]
struct Tally {
    messages: usize,
    firing: usize,
}

impl Tally {
    fn add(&mut self, is_firing: bool) {
        self.messages += 1;
        self.firing += usize::from(is_firing);
    }
}

/// Returns whether every trigger could be replayed.
pub async fn run(setup: &Setup, history: &History, format: Format) -> Result<bool> {
    let (mut advisor, mut backtests, mut is_whole) = (Advisor::new(history.limits), Vec::<Backtest>::new(), true);
    for trigger in setup.enabled() {
        match history.prepare(trigger, &mut advisor).await {
            Ok(backtest) => backtests.push(backtest),
            Err(error) => (_, is_whole) = (output::exit_code(&error), false),
        }
    }
    let Some(span) = backtests.iter().map(|backtest| backtest.span).reduce(Window::hull) else { return Ok(is_whole) };
    let names = setup.config.recipients.keys().filter(|name| *name != CONSOLE);
    let (mut by_recipient, mut by_trigger) =
        (BTreeMap::from_iter(names.map(|name| (name.clone(), Tally::default()))), BTreeMap::<String, Tally>::new());
    let (mut lines, progress) = (LineWriter::new(), Progress::new("replaying", span.length().0.max(1) as u64));
    if format == Format::Csv {
        lines.csv(["time", "recipient", "alerts"].map(String::from));
    }
    let send = |Message { time, recipient, notification }| {
        let line = MessageRecord {
            time: time.floor(Duration::seconds(1)),
            recipient: &recipient,
            alerts: notification.alert_count(),
        };
        match format {
            Format::Jsonl => lines.json(&line),
            Format::Csv => lines.csv([line.time.to_string(), csv_text(line.recipient), line.alerts.to_string()]),
            Format::Table => {}
        }
        let firing = notification.members().iter().filter(|member| member.status == Status::Firing);
        let firing = BTreeSet::from_iter(firing.map(|member| &member.trigger));
        for trigger in BTreeSet::from_iter(notification.members().iter().map(|member| &member.trigger)) {
            by_trigger.entry(trigger.clone()).or_default().add(firing.contains(trigger));
        }
        by_recipient.entry(recipient).or_default().add(!firing.is_empty());
    };
    let errors = replay(setup, &backtests, send, |time| progress.set_position((time - span.from).0 as u64)).await;
    drop(progress);
    for (index, error) in &errors {
        output::eprint(format_args!("error: cannot replay {}: {error}", quote(&backtests[*index].trigger.name)));
    }
    if format == Format::Table {
        let (from, length) = (span.to - length_of(span), length_of(span).rough());
        lines.text(format_args!("{} from {from} to {} ({length})\n", count(backtests.len(), "trigger"), span.to));
        lines.text(table("recipient", by_recipient, usize::MAX, span));
        if !by_trigger.is_empty() {
            lines.text(format_args!("\n{}", table("noisiest trigger", by_trigger, NOISIEST, span)));
        }
    }
    lines.finish()?;
    Ok(is_whole && errors.is_empty())
}

fn table(heading: &str, tallies: BTreeMap<String, Tally>, most: usize, span: Window) -> String {
    let mut tallies = Vec::from_iter(tallies);
    tallies.sort_by_key(|(_, tally)| Reverse(tally.messages));
    let rows = tallies.into_iter().take(most).map(|(name, Tally { messages, firing })| {
        vec![name, messages.to_string(), firing.to_string(), per_week(messages, span)]
    });
    output::table([heading, "messages", "of them firing", "a week"], rows)
}
