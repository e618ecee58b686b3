//! HTML fragments shared by several pages.

use indexmap::IndexMap;
use maud::{Markup, PreEscaped, html};

use super::PageRequest;
use super::request::Link;
use crate::chart::{self, Chart};
use crate::evaluate::Cause;
use crate::model::wording::shorten;
use crate::model::{Duration, Group, Time};
use crate::notify::Alert;
use crate::status::AlertView;
use crate::trigger::Trigger;

const MAX_LABEL_CHARS: usize = 300;

/// The time of day, with the date unless that is today's.
pub fn timestamp(request: &PageRequest, time: Time) -> Markup {
    let is_same =
        |format| time.datetime().format(format).to_string() == request.now.datetime().format(format).to_string();
    let date = match (is_same("%F"), is_same("%Y")) {
        (true, _) => "",
        (_, true) => "%b %-d, ",
        _ => "%F ",
    };
    let hour = if time.seconds() % 60 == 0 { "%H:%M" } else { "%T" };
    let exact = time.floor(Duration::seconds(1));
    html! { time datetime=(exact) title=(exact) { (time.datetime().format(&format!("{date}{hour}"))) } }
}

/// Rounds down for display: `40s`, `12m` or `3h5m`.
pub fn roughly(length: Duration) -> Duration {
    let unit = if length < Duration::minutes(1) { Duration::seconds(1) } else { Duration::minutes(1) };
    Duration(length.0.max(0) / unit.0 * unit.0).rough()
}

pub fn ago(request: &PageRequest, time: Time) -> String {
    format!("{} ago", roughly(request.now - time))
}

/// Renders an error or warning, with text in backticks as `<code>`.
pub fn message(text: &str) -> Markup {
    let is_balanced = text.matches('`').count().is_multiple_of(2);
    html! {
        @for (index, part) in text.split(|character| is_balanced && character == '`').enumerate() {
            @if index % 2 == 1 { code { (part) } } @else { (part) }
        }
    }
}

/// A [`message`] with a capital and a full stop.
pub fn sentence(text: &str) -> Markup {
    let mut characters = text.chars();
    let first = characters.next().into_iter().flat_map(char::to_uppercase);
    message(&String::from_iter(first.chain(characters).chain((!text.ends_with(['.', '?'])).then_some('.'))))
}

/// `state` doubles as a CSS class, so it must not be user input.
pub fn badge(state: &str) -> Markup {
    html! { span class={ "badge " (state) } { (state) } }
}

/// The CSS class that colours an alert.
pub fn alert_class(view: &AlertView) -> &'static str {
    if view.state == "firing" { view.alert.severity.name() } else { "pending" }
}

pub fn labels(pairs: &IndexMap<String, String>) -> Markup {
    html! {
        @for (name, value) in pairs {
            bdi.pair { span { (shorten(name, MAX_LABEL_CHARS)) "=" } (shorten(value, MAX_LABEL_CHARS)) } " "
        }
    }
}

pub fn causes(all: &[Cause]) -> Markup {
    html! {
        @for Cause { column, value, without } in all {
            p.cause { "Without " (labels(&IndexMap::from([(column.clone(), value.clone())]))) "it would be " strong { (without) } }
        }
    }
}

/// Says what holds an alert back, if anything does.
pub fn holder(request: &PageRequest, view: &AlertView) -> Markup {
    html! {
        @if let Some(cause) = &view.held_by {
            p.hint.held {
                "Held by " a href=(request.href(Link::of_trigger(&cause.trigger).with_group(&cause.group))) { (cause.trigger) }
                " " (labels(&cause.group))
            }
        }
    }
}

/// The group of an alert of `trigger`. One from before an edit of `group_by` matches no current group.
pub fn group_of(trigger: &Trigger, labels: &IndexMap<String, String>) -> Group {
    Group::with_labels(trigger.group_by(), labels).unwrap_or_else(|| Group::new(labels.values().cloned().collect()))
}

/// An alert's summary without its group, which pages show beside it.
pub fn without_group<'a>(summary: &'a str, group: &IndexMap<String, String>) -> &'a str {
    let pairs = Vec::from_iter(group.iter().map(|(name, value)| format!("{name}={value}")));
    summary.strip_suffix(&format!(" on {}", pairs.join(", "))).unwrap_or(summary)
}

/// The limits of an alert as they were at its tick: `above 100`.
pub fn limits(alert: &Alert) -> String {
    Vec::from_iter(alert.bounds().map(|bound| bound.to_string())).join(" or ")
}

/// Renders the chart at three widths. The style sheet shows the one that fits, so the text is never scaled too small.
pub fn chart(chart: &Chart) -> Markup {
    html! {
        @for (class, width) in [("narrow", 350), ("medium", 640), ("wide", chart::WIDTH)] {
            div class={ "drawing " (class) } { (PreEscaped(chart::render_untitled(chart, width))) }
        }
    }
}

/// Text with a copy button, which stays hidden unless the script runs.
pub fn copyable(id: &str, text: &str) -> Markup {
    html! { div.copyable { pre id=(id) { (text) } button.small type="button" data-copy=(id) hidden { "Copy" } } }
}

/// A banner shown after a failed reload, when the files on disk differ from what is running.
pub fn reload_notice(request: &PageRequest) -> Markup {
    html! {
        @if let Some(errors) = request.service().health.reload.error() {
            div.notice.bad role="alert" {
                strong { "The last reload failed." } " What ran before is still running."
                @for error in errors.split(" | ") { p { (message(error)) } }
            }
        }
    }
}
