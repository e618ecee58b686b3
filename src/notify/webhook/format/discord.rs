//! A Discord embed: 256 characters in its title, 1,024 in a field and 6,000 in all.

use serde_json::{Map, Value, json};

use super::chat::{fit, links, rows, title, verbatim};
use crate::notify::facts::Facts;
use crate::notify::{Notification, Status};

const MAX_ITEMS: usize = 5;

pub fn body(notification: &Notification) -> Value {
    let facts = Facts::of_first(notification, MAX_ITEMS);
    let colour = match notification.status {
        Status::Firing => 0xb42318,
        Status::Error => 0xb54708,
        Status::Resolved | Status::Recovered => 0x067647,
    };
    let mut lines = vec![fit(&facts.description, 500, escape), facts.notes.join(" ")];
    lines.extend(links(&facts).map(|(name, url)| format!("[{name}]({url})")));
    lines.retain(|line| !line.is_empty());
    let fields = facts.items.iter().map(|item| {
        let text = format!("{}\n{}", item.summary, rows(&item.details));
        json!({"name": item.state, "value": fit(&text, 700, escape)})
    });
    let embed = json!({
        "title": fit(&title(&facts), 256, escape),
        "description": lines.join("\n"),
        "color": colour,
        "fields": Vec::from_iter(fields),
        // A footer is not read as Markdown.
        "footer": {"text": fit(&rows(&facts.details), 350, verbatim)},
    });
    json!({"embeds": [embed], "allowed_mentions": {"parse": []}})
}

/// Disables mentions in a templated body, unless the template sets `allowed_mentions` itself.
pub fn without_mentions(body: String) -> String {
    let Ok(mut message) = serde_json::from_str::<Map<String, Value>>(&body) else { return body };
    message.entry("allowed_mentions").or_insert(json!({"parse": []}));
    Value::Object(message).to_string()
}

fn escape(character: char, text: &mut String) {
    if "\\*_~`|<>[]#-+.@:".contains(character) {
        text.push('\\');
    }
    text.push(character);
}
