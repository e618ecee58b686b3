//! A trigger's page, at one tick and for one group.

mod records;
mod why;

use std::sync::Arc;

use axum::http::StatusCode;
use maud::{Markup, html};
use percent_encoding::percent_decode_str;

use super::deliveries::{self, ParsedDelivery};
use super::frame::HtmlPage;
use super::parts::{labels, message, reload_notice, sentence, timestamp};
use super::request::Link;
use super::{PageRequest, PageResult};

use crate::backtest::Backtest;
use crate::backtest::replay::{Replay, chart_look_back, last_tick};
use crate::chart::Explanation;
use crate::evaluate::{self, Cause, CauseSearch, SEARCH_TIME};
use crate::model::{Duration, Group, Time, Window};
use crate::notify::Status;
use crate::state::{FailureStreak, HistoryEntry, RecordFilter, Silence};
use crate::status::AlertView;
use crate::trigger::Trigger;
use crate::web::HttpError;

/// If the replay takes longer than this, the page is sent without its chart, which the script then fetches.
const REPLAY_WAIT: std::time::Duration = std::time::Duration::from_millis(1_500);
const HISTORY_LIMIT: u32 = 100;
const DELIVERY_LIMIT: u32 = 20;

/// The trigger, tick, group and time span selected by the URL.
#[derive(Clone)]
struct PageParams {
    trigger: Arc<Trigger>,
    /// Absent for the latest tick.
    at: Option<Time>,
    group: Option<Group>,
    /// How much time the chart shows before the tick.
    span: Option<Duration>,
    /// The column in which to look for causes.
    explain: Option<String>,
}

impl PageParams {
    fn fields(&self) -> Vec<(&'static str, String)> {
        let group = self.group.iter().flat_map(Group::values).map(|value| ("group", Some(value.clone())));
        let rest = [("span", self.span.map(|span| span.to_string())), ("explain", self.explain.clone())];
        let all = [("at", self.at.map(|at| at.seconds().to_string()))].into_iter().chain(group).chain(rest);
        all.filter_map(|(name, value)| Some((name, value?))).collect()
    }

    fn link(&self) -> Link {
        self.fields().into_iter().fold(Link::of_trigger(&self.trigger.id), |link, (name, value)| link.with(name, value))
    }
}

/// The trigger's records in the state database. They are the same on every replica.
struct Records {
    alerts: Vec<AlertView>,
    history: Vec<HistoryEntry>,
    deliveries: Vec<ParsedDelivery>,
    silences: Vec<Silence>,
    failure: Option<FailureStreak>,
}

/// The result of replaying the trigger over the rows that the source has now.
struct Replayed {
    tick: Time,
    latest_tick: Time,
    /// Every group's value at the latest tick.
    values: Result<Vec<(Group, Option<f64>)>, String>,
    group: Option<Group>,
    explanation: Result<Explanation, String>,
    queries: Vec<String>,
    /// Absent if they were not looked for.
    causes: Option<Vec<Cause>>,
}

pub async fn show(request: Arc<PageRequest>) -> PageResult {
    let name = percent_decode_str(request.path.trim_start_matches("/triggers/")).decode_utf8_lossy();
    let found = choose(&request, &name);
    let name = found.as_ref().map_or(name, |trigger| trigger.name.clone().into());
    let records = load(&request, &name, found.as_ref().map_or("", |trigger| &trigger.id)).await?;
    let trigger = match found {
        Ok(trigger) => trigger,
        Err(_) if !records.history.is_empty() => return Ok(removed(&request, &name, &records).respond(&request)),
        Err(error) => return Err(error),
    };
    let (named, columns) = (request.group(trigger.group_by()), trigger.group_by());
    let is_outdated = named.is_none();
    let mut alerting = records.alerts.iter().filter_map(|view| Group::with_labels(columns, &view.alert.group));
    let group = named.filter(|group| columns.is_empty() || !group.values().is_empty()).or_else(|| alerting.next());
    let mut params = PageParams {
        trigger: trigger.clone(),
        at: request.parsed("at")?,
        group,
        span: request.parsed("span")?,
        explain: request.field("explain").map(|column| column.trim().to_owned()),
    };

    let reading = request.app.read(replay(request.clone(), params.clone()));
    let replayed = match request.field("wait") {
        Some(_) => Some(reading.await),
        None => tokio::time::timeout(REPLAY_WAIT, reading).await.ok(),
    };
    let found = replayed.as_ref().and_then(|replayed| replayed.as_ref().ok());
    params.group = params.group.or_else(|| found?.group.clone());

    let body = html! {
        (heading(trigger))
        div #why data-live {
            @if is_outdated { p.notice.warn { "The link names a group that this trigger no longer has." } }
            (why::card(&request, &params, &records, found))
        }
        div #troubles data-live { (problems(&request, trigger, &records)) (reload_notice(&request)) }
        section #chart .card data-live aria-label="Chart" { (why::chart(&request, &params, replayed.as_ref())) }
        (why::explanation(&request, &params, found))
        div.columns {
            div {
                @if !trigger.group_by().is_empty() {
                    section #groups data-live { (records::groups(&request, &params, &records, found)) }
                }
                section #history data-live { (records::history(&request, &records)) }
                section #evaluations data-live { (records::evaluations(&request, &params)) }
            }
            div {
                section #deliveries data-live { (records::deliveries(&request, &name, &records)) }
                section #definition data-live { (records::definition(&request, trigger, found)) }
            }
        }
    };
    Ok(HtmlPage::live(name.clone(), body).respond(&request))
}

/// History knows a Prometheus rule only by its name. Of several with that name, the group's labels tell which is meant.
fn choose<'a>(request: &'a PageRequest, name: &str) -> Result<&'a Arc<Trigger>, HttpError> {
    let group = Vec::from_iter(request.fields("column").zip(request.fields("group")));
    let agrees = |trigger: &&Arc<Trigger>| {
        group.iter().all(|&(name, value)| trigger.labels.get(name).is_none_or(|own| own == value))
    };
    let by_name = || request.setup.triggers.values().filter(|trigger| trigger.name == name).find(agrees);
    request.setup.triggers.get(name).or_else(by_name).map_or_else(|| request.trigger(name), Ok)
}

async fn load(request: &PageRequest, name: &str, id: &str) -> Result<Records, HttpError> {
    let (service, state) = (request.service(), &request.service().state);
    let filter = |limit| RecordFilter { trigger: Some(name.to_owned()), limit: Some(limit), ..RecordFilter::default() };
    let mut alerts = service.status.alerts(Some(name)).await?;
    alerts.retain(|view| view.trigger_id == id);
    let failing = state.failures().await?.0.into_iter().find(|failing| failing.trigger_id == id);
    let mut history = state.history(filter(HISTORY_LIMIT)).await?;
    if let Some(rule) = request.setup.triggers.get(id).filter(|_| request.setup.named(name).count() > 1) {
        history.retain(|entry| {
            entry.group.iter().all(|(name, value)| rule.labels.get(name).is_none_or(|own| own == value))
        });
    }
    Ok(Records {
        alerts,
        history,
        deliveries: deliveries::load(request, filter(DELIVERY_LIMIT)).await?,
        silences: state.silences(request.now).await?,
        failure: failing.map(|failing| failing.failure),
    })
}

async fn replay(request: Arc<PageRequest>, params: PageParams) -> Result<Replayed, HttpError> {
    let trigger = &*params.trigger;
    let (source, _permit) = request.source(&trigger.source).await;
    let replay = Replay { source: &*source, trigger, limits: &request.setup.config.limits };
    let tick_until = |time| last_tick(trigger, time).ok_or_else(|| HttpError::bad_request("no tick lies before then"));
    let latest_tick = tick_until(request.now - trigger.delay)?;
    // Links carry whole seconds, but a tick can fall on a fraction of one.
    let tick = params.at.map_or(Ok(latest_tick), |at| tick_until(latest_tick.min(at + Duration::millis(999))))?;

    let values = replay.values(latest_tick).await.map_err(|error| error.to_string());
    let group = params.group.or_else(|| Some(values.as_ref().ok()?.first()?.0.clone()));
    let before = params.span.unwrap_or_else(|| chart_look_back(trigger));
    let span = Window { from: tick - before, to: latest_tick.min(tick + Duration(before.0 / 3)) };
    let explanation = match (&group, &values) {
        (Some(group), _) => {
            Explanation::of(Backtest { source: &*source, trigger, limits: replay.limits, span }, group, tick)
                .await
                .map_err(|error| error.to_string())
        }
        (None, Ok(_)) => Err("no group has rows at the latest tick".to_owned()),
        (None, Err(error)) => Err(error.clone()),
    };
    let queries = evaluate::queries(&*source, trigger, tick).await;
    // The page refreshes itself, so a quiet tick is explained only on request.
    let alert = explanation.as_ref().ok().and_then(|explanation| explanation.alert.as_ref());
    let value = alert
        .filter(|alert| params.explain.is_some() || alert.status == Status::Firing)
        .and_then(|alert| alert.value.0);
    let columns = params.explain.map_or_else(|| trigger.explain_by.clone(), |column| vec![column]);
    let mut causes = None;
    if let Some(valued) = group.clone().zip(value).filter(|_| !columns.is_empty()) {
        let deadline = tokio::time::Instant::now()
            + if request.field("wait").is_some() { SEARCH_TIME.to_std() } else { REPLAY_WAIT / 2 };
        let search =
            CauseSearch { source: &*source, trigger, columns: &columns, tick, limits: replay.limits, deadline };
        causes = search.run(&[valued]).await.pop();
    }
    Ok(Replayed { tick, latest_tick, values, group, explanation, queries, causes })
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

fn problems(request: &PageRequest, trigger: &Trigger, records: &Records) -> Markup {
    html! {
        @if let Some(failure) = &records.failure {
            p.notice.bad role="alert" {
                strong { "Evaluation has been failing since " (timestamp(request, failure.since)) ". " }
                (sentence(&failure.error))
            }
        } @else {
            @for warning in request.service().health.read(&trigger.id, |status| status.warnings.clone()) {
                p.notice.warn { (message(&warning)) }
            }
        }
    }
}

/// The page for a trigger that no longer exists, which old notifications still link to.
fn removed(request: &PageRequest, name: &str, records: &Records) -> HtmlPage {
    let body = html! {
        div.heading { h1 { (name) } }
        p.notice.warn { "This trigger has been removed or renamed. This is what is left on record." }
        section { (records::history(request, records)) }
        section { (records::deliveries(request, name, records)) }
    };
    HtmlPage { status: StatusCode::NOT_FOUND, ..HtmlPage::new(name, body) }
}
