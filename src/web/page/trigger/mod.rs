//! A trigger's page, at one tick and for one group.

mod records;
mod why;

use std::sync::Arc;

use axum::http::StatusCode;
use maud::{Markup, html};
use percent_encoding::percent_decode_str;

use super::deliveries::{self, Sent};
use super::frame::Page;
use super::parts::{clock, group_of, labels, message, reload_notice, sentence};
use super::visit::Place;
use super::{Answer, Visit};
use crate::model::wording::{quote, suggest};
use crate::model::{Duration, Group, Time, Window};
use crate::query::moment::{Explanation, Replay, last_tick, lead_up};
use crate::service::AlertView;
use crate::source;
use crate::state::{Failure, HistoryEntry, Search, Silence};
use crate::trigger::Trigger;
use crate::web::Problem;

/// After this long the page comes with what is on record, and the chart follows.
const PATIENCE: std::time::Duration = std::time::Duration::from_millis(1_500);
const HISTORY_READ: u32 = 100;
const DELIVERIES_READ: u32 = 20;

/// What the address asks for.
#[derive(Clone)]
struct Focus {
    trigger: Arc<Trigger>,
    /// Absent for the latest tick.
    at: Option<Time>,
    group: Option<Group>,
    /// How much time the chart shows before the tick.
    span: Option<Duration>,
}

impl Focus {
    fn place(&self) -> Place {
        Place::of_trigger(&self.trigger.name)
            .with_each("at", self.at.map(Time::seconds))
            .with_each("group", self.group.iter().flat_map(Group::values))
            .with_each("span", self.span)
    }
}

/// What the state has of the trigger. It is the same on every replica.
struct Records {
    alerts: Vec<AlertView>,
    history: Vec<HistoryEntry>,
    deliveries: Vec<Sent>,
    silences: Vec<Silence>,
    failure: Option<Failure>,
}

/// What the source gives now.
struct Replayed {
    tick: Time,
    latest_tick: Time,
    /// Of every group at the latest tick.
    values: Result<Vec<(Group, Option<f64>)>, String>,
    group: Option<Group>,
    explanation: Result<Explanation, String>,
    queries: Vec<String>,
}

pub fn find<'a>(visit: &'a Visit, name: &str) -> Result<&'a Arc<Trigger>, Problem> {
    visit.setup.triggers.get(name).ok_or_else(|| {
        let hint = suggest(name, visit.setup.triggers.keys().map(String::as_str));
        Problem::new(StatusCode::NOT_FOUND, format!("there is no trigger {}; {hint}", quote(name)))
    })
}

pub async fn show(visit: Arc<Visit>) -> Answer {
    let name = percent_decode_str(visit.path.trim_start_matches("/triggers/")).decode_utf8_lossy();
    let records = load(&visit, &name).await?;
    let trigger = match find(&visit, &name) {
        Ok(trigger) => trigger,
        Err(_) if !records.history.is_empty() => return Ok(removed(&visit, &name, &records).respond(&visit)),
        Err(problem) => return Err(problem),
    };
    let named = Group::new(visit.fields("group").map(str::to_owned).collect());
    let is_whole = |group: &Group| group.values().len() == trigger.measure.group_by().len();
    let is_outdated = !named.values().is_empty() && !is_whole(&named);
    let alerting = records.alerts.iter().map(|view| group_of(&view.alert.group));
    let group = [named].into_iter().chain(alerting).find(is_whole);
    let mut focus = Focus { trigger: trigger.clone(), at: visit.parsed("at")?, group, span: visit.parsed("span")? };

    let reading = visit.app.read(replay(visit.clone(), focus.clone()));
    let replayed = match visit.field("wait") {
        Some(_) => Some(reading.await),
        None => tokio::time::timeout(PATIENCE, reading).await.ok(),
    };
    let found = replayed.as_ref().and_then(|replayed| replayed.as_ref().ok());
    focus.group = focus.group.or_else(|| found?.group.clone());

    let body = html! {
        (heading(trigger))
        div #why data-live {
            @if is_outdated { p.notice.warn { "The link names a group that this trigger no longer has." } }
            (why::card(&visit, &focus, &records, found))
        }
        div #troubles data-live { (troubles(&visit, trigger, &records)) (reload_notice(&visit)) }
        section #chart .card data-live aria-label="Chart" { (why::chart(&visit, &focus, replayed.as_ref())) }
        div.columns {
            div {
                @if !trigger.measure.group_by().is_empty() {
                    section #groups data-live { (records::groups(&visit, &focus, &records, found)) }
                }
                section #history data-live { (records::history(&visit, &records)) }
                section #evaluations data-live { (records::evaluations(&visit, &focus)) }
            }
            div {
                section #deliveries data-live { (records::deliveries(&visit, &name, &records)) }
                section #definition data-live { (records::definition(&visit, trigger, found)) }
            }
        }
    };
    Ok(Page::live(name.clone(), body).respond(&visit))
}

async fn load(visit: &Visit, name: &str) -> Result<Records, Problem> {
    let (context, state) = (visit.context(), &visit.context().state);
    let search = |limit| Search { trigger: Some(name.to_owned()), limit: Some(limit), ..Search::default() };
    let mut alerts = context.alerts().await?;
    alerts.retain(|view| view.trigger == name);
    let failing = state.failures().await?.0.into_iter().find(|failing| failing.trigger == name);
    Ok(Records {
        alerts,
        history: state.history(search(HISTORY_READ)).await?,
        deliveries: deliveries::load(visit, search(DELIVERIES_READ)).await?,
        silences: state.silences(visit.now).await?,
        failure: failing.map(|failing| failing.failure),
    })
}

async fn replay(visit: Arc<Visit>, focus: Focus) -> Result<Replayed, Problem> {
    let trigger = &*focus.trigger;
    let (source, _turn) = visit.source(&trigger.source).await;
    let replay = Replay { source: &*source, trigger, limits: &visit.setup.config.limits };
    let tick_until = |time| last_tick(trigger, time).ok_or_else(|| Problem::bad_request("no tick lies before then"));
    let latest_tick = tick_until(visit.now - trigger.delay)?;
    // A link gives whole seconds, and a tick may lie between two.
    let tick = focus.at.map_or(Ok(latest_tick), |at| tick_until(latest_tick.min(at + Duration::millis(999))))?;

    let values = replay.values(latest_tick).await.map_err(|error| error.to_string());
    let group = focus.group.or_else(|| Some(values.as_ref().ok()?.first()?.0.clone()));
    let before = focus.span.unwrap_or_else(|| lead_up(trigger));
    let span = Window { from: tick - before, to: latest_tick.min(tick + Duration(before.0 / 3)) };
    let explanation = match (&group, &values) {
        (Some(group), _) => replay.explain(group, tick, span).await.map_err(|error| error.to_string()),
        (None, Ok(_)) => Err("no group has rows at the latest tick".to_owned()),
        (None, Err(error)) => Err(error.clone()),
    };
    let queries = source::queries(&*source, &trigger.measure, tick).await;
    Ok(Replayed { tick, latest_tick, values, group, explanation, queries })
}

fn heading(trigger: &Trigger) -> Markup {
    html! {
        div.heading {
            div {
                h1 { (trigger.name) }
                @if !trigger.description.is_empty() { p.text.hint { (trigger.description) } }
            }
            @if !trigger.labels.is_empty() { div.own-labels { (labels(&trigger.labels)) } }
        }
    }
}

fn troubles(visit: &Visit, trigger: &Trigger, records: &Records) -> Markup {
    html! {
        @if let Some(failure) = &records.failure {
            p.notice.bad role="alert" {
                strong { "Evaluation has been failing since " (clock(visit, failure.since)) ". " }
                (sentence(&failure.error))
            }
        } @else {
            @for warning in visit.context().board.read(&trigger.name, |status| status.warnings.clone()) {
                p.notice.warn { (message(&warning)) }
            }
        }
    }
}

/// A notification's link may outlive its trigger.
fn removed(visit: &Visit, name: &str, records: &Records) -> Page {
    let body = html! {
        div.heading { h1 { (name) } }
        p.notice.warn { "This trigger has been removed or renamed. This is what is left on record." }
        section { (records::history(visit, records)) }
        section { (records::deliveries(visit, name, records)) }
    };
    Page { status: StatusCode::NOT_FOUND, ..Page::new(name, body) }
}
