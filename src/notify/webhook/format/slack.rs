//! Slack's blocks: at most 50, with 150 characters in a header and 3,000 in a section.

use serde_json::{Value, json};

use super::chat::{fit, links, rows, title};
use crate::notify::Notification;
use crate::notify::facts::Facts;

const MAX_ITEMS: usize = 10;

pub fn body(notification: &Notification) -> Value {
    let facts = Facts::of_first(notification, MAX_ITEMS);
    let plain = |text: &str, most| json!({"type": "plain_text", "text": fit(text, most, escape), "emoji": false});
    let section =
        |text: &str, most| (!text.trim().is_empty()).then(|| json!({"type": "section", "text": plain(text, most)}));
    let context = |text: &str| (!text.is_empty()).then(|| json!({"type": "context", "elements": [plain(text, 500)]}));

    let mut blocks = vec![json!({"type": "header", "text": plain(&title(&facts), 150)})];
    blocks.extend(section(&facts.description, 1_000));
    for item in &facts.items {
        blocks.extend(section(&format!("{}: {}", item.state, item.summary), 500));
        blocks.extend(context(&rows(&item.details)));
    }
    blocks.extend(section(&facts.notes.join(" "), 200));
    blocks.extend(context(&rows(&facts.details)));
    let links = Vec::from_iter(links(&facts).map(|(name, url)| format!("<{}|{name}>", url.replace('&', "&amp;"))));
    blocks.extend(
        links.iter().map(|link| json!({"type": "section", "text": {"type": "mrkdwn", "text": link, "verbatim": true}})),
    );
    let preview = format!("{}: {}", title(&facts), facts.items.first().map_or("", |item| &item.summary));
    json!({"text": fit(&preview, 500, escape), "mrkdwn": false, "unfurl_links": false, "blocks": blocks})
}

fn escape(character: char, text: &mut String) {
    match character {
        '&' => text.push_str("&amp;"),
        '<' => text.push_str("&lt;"),
        '>' => text.push_str("&gt;"),
        _ => text.push(character),
    }
}
