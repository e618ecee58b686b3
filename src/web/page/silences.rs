//! Setting, listing and ending silences.

use std::sync::Arc;

use indexmap::IndexMap;
use maud::{Markup, html};

use super::frame::Page;
use super::parts::{clock, labels, roughly};
use super::visit::Place;
use super::{Answer, Visit, trigger};
use crate::state::Silence;
use crate::web::Problem;
use crate::web::access::Role;
use crate::web::api::NewSilence;

const LENGTHS: [(&str, &str); 4] = [("1h", "1 hour"), ("4h", "4 hours"), ("1d", "1 day"), ("7d", "1 week")];
const MOST_LISTED: usize = 500;

/// The group stays in the address, as a browser would rewrite the line breaks of a field.
fn place(trigger: &str, group: &IndexMap<String, String>) -> Place {
    Place::new("/silences/new").with("trigger", trigger).with_each("group", group.values())
}

/// The first of two clicks. A reader is asked for an admin token in between.
pub fn button(visit: &Visit, trigger: &str, group: &IndexMap<String, String>) -> Markup {
    html! { a.button href=(visit.href(place(trigger, group).with("next", visit.here()))) { "Silence" } }
}

/// The trigger and the group that the address names.
fn subject(visit: &Visit) -> Result<(&str, IndexMap<String, String>), Problem> {
    let name = visit.field("trigger").unwrap_or_default();
    let columns = trigger::find(visit, name)?.measure.group_by();
    let values = Vec::from_iter(visit.fields("group").map(str::to_owned));
    if !values.is_empty() && values.len() != columns.len() {
        return Err(Problem::bad_request("the trigger has no such group; its `group_by` may have changed"));
    }
    Ok((name, columns.iter().cloned().zip(values).collect()))
}

pub async fn form(visit: Arc<Visit>) -> Answer {
    let (trigger, group) = subject(&visit)?;
    let body = html! {
        form.card.dialog method="post" action=(visit.href(place(trigger, &group).with("next", visit.next()))) {
            h1 { "Silence " (trigger) }
            p.hint { "It is still evaluated. If it fires when the silence ends, you hear of it then." }
            @if !group.is_empty() {
                fieldset {
                    legend { "Which alerts" }
                    label.choice { input type="radio" name="scope" value="group" checked; span { (labels(&group)) } }
                    label.choice { input type="radio" name="scope" value="trigger"; span { "Every group" } }
                }
            }
            label for="comment" { "Comment " span.hint { "(optional)" } }
            input #comment name="comment" maxlength="1000";
            fieldset.lengths {
                legend { "Silence for" }
                @for (length, name) in LENGTHS { button.primary name="duration" value=(length) { (name) } }
            }
            a href=(visit.href(visit.next())) { "Cancel" }
        }
    };
    Ok(Page::new(format!("Silence {trigger}"), body).respond(&visit))
}

pub async fn add(visit: Arc<Visit>) -> Answer {
    let (trigger, group) = subject(&visit)?;
    let new = NewSilence {
        trigger: Some(trigger.to_owned()),
        group: if visit.field("scope") == Some("trigger") { IndexMap::new() } else { group },
        duration: visit.parsed("duration")?,
        comment: visit.field("comment").unwrap_or_default().to_owned(),
        ..NewSilence::default()
    };
    visit.app.add_silence(new).await?;
    Ok(visit.redirect(visit.next()))
}

pub async fn end(visit: Arc<Visit>) -> Answer {
    visit.app.remove_silence(visit.field("id").unwrap_or_default().to_owned()).await?;
    Ok(visit.redirect(visit.next()))
}

pub async fn list(visit: Arc<Visit>) -> Answer {
    let silences = visit.context().state.silences(visit.now).await?;
    let body = html! {
        div.heading { h1 { "Silences" } }
        div #silences data-live {
            @if silences.is_empty() {
                p.card.empty { "Nothing is silenced. Each alert has a button for it." }
            } @else {
                ul.card.rows { @for silence in silences.iter().take(MOST_LISTED) { (row(&visit, silence)) } }
            }
            @if silences.len() > MOST_LISTED {
                p.more { (silences.len() - MOST_LISTED) " more are in " code { "ratewatch silence list" } "." }
            }
        }
    };
    Ok(Page::live("Silences", body).respond(&visit))
}

pub fn row(visit: &Visit, silence: &Silence) -> Markup {
    let end = Place::new("/silences/end").with("id", &silence.id).with("next", visit.here());
    html! {
        li.entry {
            div {
                @match &silence.trigger {
                    Some(name) => a href=(visit.href(Place::of_trigger(name))) { strong { (name) } },
                    None => strong { "Any trigger" },
                }
                " " (labels(&silence.labels)) (labels(&silence.group))
                p.hint {
                    "Silenced "
                    @if silence.starts > visit.now {
                        "from " (clock(visit, silence.starts))
                    } @else {
                        "for another " (roughly(silence.ends - visit.now)) ","
                    }
                    " until " (clock(visit, silence.ends))
                }
                @if !silence.comment.is_empty() { p.text { (silence.comment) } }
            }
            @if visit.may(Role::Admin) { form method="post" action=(visit.href(end)) { button { "End" } } }
        }
    }
}
