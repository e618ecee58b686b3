//! A notification as a mail with a text and an HTML part.

use std::sync::LazyLock;

use email_encoding::headers::rfc2047;
use email_encoding::headers::writer::EmailWriter;
use lettre::Message;
use lettre::message::header::{ContentType, HeaderName, HeaderValue};
use lettre::message::{Attachment, MultiPart, SinglePart};
use minijinja::Environment;
use minijinja::value::Serde;
use serde::Serialize;

use super::Email;
use super::picture::Picture;
use super::thread::Thread;
use crate::model::Time;
use crate::model::wording::{one_line, shorten};
use crate::notify::facts::Facts;
use crate::notify::template::Escape;
use crate::notify::{Notification, text};

const LONGEST_SUBJECT_SUMMARY: usize = 150;
const LONGEST_CUSTOM_SUBJECT: usize = 250;
/// The first alerts of a mail get a picture each.
const MAX_PICTURES: usize = 5;

static TEMPLATES: LazyLock<Environment> = LazyLock::new(Environment::new);

#[derive(Serialize)]
struct HtmlContext<'a> {
    #[serde(flatten)]
    facts: &'a Facts<'a>,
    /// One per item of `facts`, in the same order.
    pictures: &'a [Option<Picture>],
}

pub fn compose(email: &Email, notification: &Notification, now: Time) -> anyhow::Result<Message> {
    let facts = Facts::of(notification);
    let thread = Thread::of(email, notification);
    let custom_subject = email.subject.as_ref().and_then(|template| template.render(notification));
    let subject = match custom_subject.as_deref().map(str::trim) {
        Some(custom) if !custom.is_empty() => shorten(&one_line(custom), LONGEST_CUSTOM_SUBJECT),
        _ if notification.batch.is_some() => {
            shorten(&one_line(&format!("[{}] {}", facts.banner, facts.trigger)), LONGEST_CUSTOM_SUBJECT)
        }
        _ => subject(&facts, notification.omitted),
    };
    let mut builder = Message::builder()
        .from(email.server.from.clone())
        .date(now.max(Time(0)).datetime().into())
        .message_id(Some(thread.message_id))
        .raw_header(subject_header(subject)?)
        .raw_header(HeaderValue::new(HeaderName::new_from_ascii_str("Auto-Submitted"), "auto-generated".to_owned()));
    for address in &email.to {
        builder = builder.to(address.clone());
    }
    if let Some(parent) = thread.references.last() {
        builder = builder.in_reply_to(parent.clone()).references(thread.references.join(" "));
    }
    let mut pictures = Vec::new();
    let html = match email.body.as_ref().and_then(|template| Some((template.escape, template.render(notification)?))) {
        Some((Escape::Markup, html)) => html,
        Some((_, plain)) => return Ok(builder.singlepart(SinglePart::plain(printable(&plain)))?),
        None => {
            let alerts = facts.items.iter().map_while(|item| item.alert).take(MAX_PICTURES).enumerate();
            let id = |place| format!("windows-{place}.{}@ratewatch", notification.id);
            pictures.extend(alerts.map(|(place, alert)| Picture::of(alert, id(place))));
            let page = HtmlContext { facts: &facts, pictures: &pictures };
            // The `.html` extension turns on auto-escaping.
            TEMPLATES.render_named_str("message.html", include_str!("message.html"), Serde(&page))?
        }
    };
    let plain = text::lines(&facts).join("\n") + "\n";
    Ok(builder.multipart(parts(printable(&plain), printable(&html), pictures.into_iter().flatten().collect())?)?)
}

/// Nests the pictures under the HTML part, so that plain-text clients do not show them as attachments.
fn parts(plain: String, html: String, pictures: Vec<Picture>) -> anyhow::Result<MultiPart> {
    if pictures.is_empty() {
        return Ok(MultiPart::alternative_plain_html(plain, html));
    }
    let mut related = MultiPart::related().singlepart(SinglePart::html(html));
    for Picture { content_id, png, .. } in pictures {
        related = related.singlepart(Attachment::new_inline(content_id).body(png, ContentType::parse("image/png")?));
    }
    Ok(MultiPart::alternative().singlepart(SinglePart::plain(plain)).multipart(related))
}

fn subject(facts: &Facts, omitted: usize) -> String {
    let mut subject = format!("[{}] {}", facts.banner, facts.trigger);
    // A firing mail may list resolved groups first.
    if let Some(item) = facts.items.iter().find(|item| item.status == facts.status).or(facts.items.first()) {
        subject = format!("{subject}: {}", shorten(&item.summary, LONGEST_SUBJECT_SUMMARY));
    }
    match facts.items.len().saturating_add(omitted) {
        0 | 1 => one_line(&subject),
        all => format!("{} (and {} more)", one_line(&subject), all - 1),
    }
}

/// Encodes the subject ourselves: lettre leaves `=?` alone, so clients would decode user text that looks like RFC 2047.
fn subject_header(subject: String) -> Result<HeaderValue, std::fmt::Error> {
    let name = HeaderName::new_from_ascii_str("Subject");
    if subject.is_ascii() && !subject.contains("=?") {
        return Ok(HeaderValue::new(name, subject));
    }
    let mut encoded = String::new();
    rfc2047::encode(&subject, &mut EmailWriter::new(&mut encoded, "Subject: ".len(), 0, false))?;
    Ok(HeaderValue::dangerous_new_pre_encoded(name, subject, encoded))
}

/// Escapes control characters other than line breaks and tabs: servers reject a mail with a lone carriage return.
fn printable(body: &str) -> String {
    body.lines().map(|line| line.split('\t').map(one_line).collect::<Vec<_>>().join("\t") + "\n").collect()
}
