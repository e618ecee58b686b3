//! The top of a trigger's page: what changed, by how much and since when, and the chart that shows it.

use indexmap::IndexMap;
use maud::{Markup, html};

use super::{PageParams, Records, Replayed};
use crate::backtest::replay::{chart_look_back, last_tick};
use crate::model::wording::{count, number};
use crate::model::{Duration, Reported, Time};
use crate::notify::{Alert, WindowValue};
use crate::status::AlertView;
use crate::web::HttpError;
use crate::web::page::parts::{
    self, ago, alert_class, badge, labels, limits, roughly, sentence, timestamp, without_group,
};
use crate::web::page::request::Link;
use crate::web::page::{PageRequest, acknowledge, silences};

const SPANS: [Duration; 4] = [Duration::hours(1), Duration::hours(6), Duration::days(1), Duration::days(7)];

type Labels = IndexMap<String, String>;

/// The alert of one group at one tick. A notification sent at that tick is preferred to a replay of today's rows.
struct AlertAtTick<'a> {
    time: Time,
    alert: &'a Alert,
    is_replayed: bool,
}

impl<'a> AlertAtTick<'a> {
    fn find(
        params: &PageParams,
        group: &Labels,
        records: &'a Records,
        replayed: Option<&'a Replayed>,
    ) -> Option<AlertAtTick<'a>> {
        let notifications = records.deliveries.iter().filter_map(|(_, notification)| notification.as_ref());
        let sent =
            notifications.filter(|sent| Some(sent.time.seconds()) == params.at.map(Time::seconds)).find_map(|sent| {
                let alert = sent.alerts.iter().find(|alert| alert.group == *group)?;
                Some(AlertAtTick { time: sent.time, alert, is_replayed: false })
            });
        let again = || Some(AlertAtTick { time: replayed?.tick, alert: replayed_alert(replayed)?, is_replayed: true });
        let last_change = || {
            let alert = &records.alerts.iter().find(|view| view.alert.group == *group)?.alert;
            let latest = alert.latest.or_else(|| Some(alert.terms.values().next()?.latest));
            Some(AlertAtTick { time: latest.map_or(alert.since, |latest| latest.to), alert, is_replayed: false })
        };
        sent.or_else(again).or_else(last_change)
    }

    fn headline(&self) -> String {
        let summary = without_group(&self.alert.summary, &self.alert.group);
        // The summary assumes that the alert has resolved, but a replayed group may never have fired.
        if self.is_replayed { summary.replacen("(no longer ", "(not ", 1) } else { summary.to_owned() }
    }
}

fn replayed_alert(replayed: Option<&Replayed>) -> Option<&Alert> {
    replayed?.explanation.as_ref().ok()?.alert.as_ref()
}

pub fn card(request: &PageRequest, params: &PageParams, records: &Records, replayed: Option<&Replayed>) -> Markup {
    let trigger = &params.trigger;
    let group = params.group.as_ref().map(|group| group.labels(trigger.group_by())).unwrap_or_default();
    let live = records.alerts.iter().find(|view| view.alert.group == group);
    let shown = AlertAtTick::find(params, &group, records, replayed);
    let group_key = params.group.clone().unwrap_or_default();
    let silences =
        Vec::from_iter(records.silences.iter().filter(|silence| silence.covers(trigger, &group_key, request.now)));
    let is_judged = !trigger.disabled && records.failure.is_none();
    let colour = live.map_or(if is_judged { "ok" } else { "muted" }, alert_class);
    let is_link = |text: &&str| ["http://", "https://"].iter().any(|scheme| text.starts_with(scheme));
    html! {
        section class={ "card why " (colour) } aria-label="What happened" {
            div.story {
                p.standing { (current_state(request, params, &group, records, live)) }
                @match &shown {
                    Some(shown) => p.headline { (shown.headline()) },
                    None => p.headline { (trigger.describe()) ", "
                                         (trigger.policy.threshold) },
                }
                @if !group.is_empty() { p { (labels(&group)) } }
                @if let Some(view) = live { (parts::holder(request, view)) }
                (parts::causes(shown.as_ref().filter(|_| replayed.is_none_or(|it| it.causes.is_none())).map_or(&[], |it| &it.alert.causes)))
                (parts::causes(replayed.and_then(|it| it.causes.as_deref()).filter(|_| params.explain.is_none()).unwrap_or_default()))
                @for (name, text) in shown.iter().flat_map(|shown| &shown.alert.annotations) {
                    p.annotation { span.hint { (name) } " " (text) }
                }
            }
            @if let Some(shown) = &shown {
                div.working {
                    (arithmetic(request, shown))
                    (discrepancy(shown, records, replayed))
                }
            }
            div.actions {
                @if let Some(view) = live { (acknowledge::button(request, view)) }
                @if silences.is_empty() && !trigger.disabled { (silences::button(request, &trigger.name, &group)) }
                @if let Some(runbook) = trigger.runbook.as_deref().filter(is_link) {
                    a.button href=(runbook) rel="noreferrer" { "Runbook" }
                }
                a.button href=(request.href(Link::new("/workbench").with("trigger", &trigger.id))) { "What if…" }
            }
        }
        @if !silences.is_empty() {
            ul.card.rows aria-label="Silences" { @for silence in silences { (silences::row(request, silence)) } }
        }
    }
}

/// Asks which values of any column are behind the value at the tick that is shown.
pub fn explanation(request: &PageRequest, params: &PageParams, replayed: Option<&Replayed>) -> Markup {
    let (trigger, found) = (&params.trigger, replayed.and_then(|replayed| replayed.causes.as_deref()));
    html! {
        @if trigger.promql().is_none() {
            section #explain .card.padded aria-label="What changed" {
                form.actions action={ (request.href(Link::of_trigger(&trigger.id))) "#explain" } {
                    @for (name, value) in params.fields().into_iter().filter(|(name, _)| *name != "explain") {
                        input type="hidden" name=(name) value=(value);
                    }
                    input type="hidden" name="wait" value="1";
                    input name="explain" value=[&params.explain] list="columns" placeholder="A column, such as route" aria-label="Column" required;
                    datalist #columns { @for column in &trigger.explain_by { option value=(column); } }
                    button { "What changed?" }
                }
                @match (&params.explain, found) {
                    (Some(column), Some([])) => p.hint { "No one value of " code { (column) } " moves it towards not firing." },
                    (Some(_), Some(all)) => (parts::causes(all)),
                    (Some(_), None) => p.hint { "There is no value to explain at this tick." },
                    (None, _) => {},
                }
            }
        }
    }
}

/// The group's current state, even if the page is showing an earlier tick.
fn current_state(
    request: &PageRequest,
    params: &PageParams,
    group: &Labels,
    records: &Records,
    live: Option<&AlertView>,
) -> Markup {
    let last = records.history.iter().find(|entry| entry.group == *group);
    let resolved = last.filter(|entry| entry.notice.as_deref() == Some("resolved"));
    html! {
        @if let Some(view @ AlertView { alert, .. }) = live {
            (badge(alert_class(view))) " "
            strong { @if view.state == "firing" { "Firing " } "for " (roughly(request.now - alert.since)) }
            ", "
            @let start = PageParams { at: Some(alert.since), ..params.clone() }.link();
            span.since { "since " a href=(request.href(start)) { (timestamp(request, alert.since)) } " UTC" }
            @if view.acknowledged { " " (badge("acknowledged")) }
        } @else if params.trigger.disabled {
            (badge("disabled")) " This trigger is not run."
        } @else if records.failure.is_some() {
            (badge("failing")) " Nothing is judged while evaluation fails."
        } @else if let Some(entry) = resolved {
            (badge("ok")) " " strong { "Resolved " (ago(request, entry.time)) }
            ", at " (timestamp(request, entry.time)) " UTC"
        } @else {
            (badge("ok")) " Not firing"
        }
    }
}

/// `240 - 60 = 180, above 100`, and the windows that its numbers come from.
fn arithmetic(request: &PageRequest, AlertAtTick { time, alert, .. }: &AlertAtTick) -> Markup {
    let window = |name: &str, prefix: &str, window: Option<WindowValue>| {
        html! {
            @if let Some(WindowValue { from, to, value, points }) = window {
                div class={ "side " (name) } {
                    span { (prefix) (name) } " " strong { (value) } " "
                    span.hint { (timestamp(request, from)) " – " (timestamp(request, to)) } " "
                    span.hint { (count(points as usize, "point")) }
                }
            }
        }
    };
    let earlier = |prefix: &str, preceding: Option<WindowValue>, periods: &[WindowValue]| {
        let all = periods.iter().rev().copied().chain(preceding.filter(|_| periods.is_empty()));
        html! { @for period in all { (window("preceding", prefix, Some(period))) } }
    };
    html! {
        p.hint { "At " (timestamp(request, *time)) ", " (ago(request, *time)) }
        @if let Some(value) = alert.value.0 {
            p.arithmetic {
                @if alert.arithmetic.is_empty() { (number(value)) } @else { (alert.arithmetic) }
                @if alert.bounds().next().is_some() { ", " }
                span {
                    @if alert.bounds().map(|bound| bound.is_crossed_by(value)).max() == Some(false) { "not " }
                    (limits(alert))
                }
            }
        }
        div.sides {
            (earlier("", alert.preceding, &alert.periods)) (window("latest", "", alert.latest))
            @for (name, term) in &alert.terms {
                @let prefix = format!("{name}, ");
                (earlier(&prefix, term.preceding, &term.periods)) (window("latest", &prefix, Some(term.latest)))
            }
        }
        @if alert.partial { p.caution { "ratewatch was down for a part of a window." } }
    }
}

/// Warns if the replayed value differs from the one recorded at the time.
fn discrepancy(shown: &AlertAtTick, records: &Records, replayed: Option<&Replayed>) -> Markup {
    let Some(replayed) = replayed.filter(|replayed| replayed.tick == shown.time && replayed.explanation.is_ok()) else {
        return html! {};
    };
    let mut entries = records.history.iter();
    let entry = entries.find(|entry| entry.time == shown.time && entry.group == shown.alert.group);
    let then = entry.map_or(shown.alert.value, |entry| entry.value);
    let now = replayed_alert(Some(replayed)).map_or(Reported(None), |alert| alert.value);
    html! {
        @if then.to_string() != now.to_string() {
            p.caution {
                "The value was " (then) " at the time, and the chart has " (now) ". "
                "Rows have arrived or expired since, or the trigger was edited."
            }
        }
    }
}

/// `replayed` is `None` if the source has not responded yet.
pub fn chart(request: &PageRequest, params: &PageParams, replayed: Option<&Result<Replayed, HttpError>>) -> Markup {
    let missing = |cause: &str| html! { p.empty { "There is no chart. " (sentence(cause)) } };
    html! {
        @match replayed {
            None => p.empty data-awaited {
                "The chart takes a while. " a href=(request.href(params.link().with("wait", 1))) { "Wait for it" }
            },
            Some(Err(error)) => (missing(&error.cause)),
            Some(Ok(replayed)) => {
                @match &replayed.explanation {
                    Ok(explanation) => (parts::chart(&explanation.chart)),
                    Err(cause) => (missing(cause)),
                }
                (controls(request, params, replayed))
            }
        }
    }
}

fn controls(request: &PageRequest, params: &PageParams, &Replayed { tick, latest_tick, .. }: &Replayed) -> Markup {
    let (trigger, usual) = (&params.trigger, chart_look_back(&params.trigger));
    let at = |at| request.href(PageParams { at, ..params.clone() }.link());
    let mut later = trigger.schedule.ticks(tick).take_while(|&later| later <= latest_tick).take(10_000);
    let later = later.find(|&later| trigger.schedule.is_active(later));
    let spans = [None].into_iter().chain(SPANS.into_iter().filter(|&span| span > usual).map(Some));
    html! {
        div.controls {
            nav.tabs aria-label="Tick" {
                @if let Some(earlier) = last_tick(trigger, tick - Duration(1)) {
                    a #earlier href=(at(Some(earlier))) { "‹ Earlier" }
                }
                @if later.is_some() { a #later href=(at(later)) { "Later ›" } }
                a href=(at(None)) aria-current=[params.at.is_none().then_some("true")] { "Latest" }
            }
            nav.tabs aria-label="Time shown" {
                @for span in spans {
                    @let href = request.href(PageParams { span, ..params.clone() }.link());
                    a href=(href) aria-current=[(span == params.span).then_some("true")] {
                        (span.unwrap_or(usual).rough())
                    }
                }
            }
        }
    }
}
