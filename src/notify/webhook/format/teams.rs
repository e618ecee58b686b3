//! An Adaptive Card for a Teams workflow, within 28 KB.

use serde_json::{Value, json};

use super::chat::{fit, links, rows, title, verbatim};
use crate::notify::facts::Facts;
use crate::notify::{Notification, Status};

const MAX_ITEMS: usize = 8;

pub fn body(notification: &Notification) -> Value {
    let facts = Facts::of_first(notification, MAX_ITEMS);
    let colour = match notification.status {
        Status::Firing => "attention",
        Status::Error => "warning",
        Status::Resolved | Status::Recovered => "good",
    };
    let (bold, small) = (json!({"weight": "bolder"}), json!({"size": "small", "isSubtle": true}));
    let mut blocks = vec![
        paragraph(&title(&facts), 250, json!({"size": "large", "weight": "bolder", "color": colour})),
        paragraph(&facts.description, 1_000, json!({})),
    ];
    for item in &facts.items {
        blocks.push(paragraph(&format!("{}: {}", item.state, item.summary), 400, bold.clone()));
        blocks.push(paragraph(&rows(&item.details), 600, small.clone()));
    }
    blocks.extend([paragraph(&facts.notes.join(" "), 200, bold), paragraph(&rows(&facts.details), 500, small)]);
    let actions = links(&facts).map(|(name, url)| json!({"type": "Action.OpenUrl", "title": name, "url": url}));
    let card = json!({
        "$schema": "http://adaptivecards.io/schemas/adaptive-card.json",
        "type": "AdaptiveCard",
        "version": "1.4",
        "msteams": {"width": "Full"},
        "body": Vec::from_iter(blocks.into_iter().flatten()),
        "actions": Vec::from_iter(actions),
    });
    json!({
        "type": "message",
        "attachments": [
            {"contentType": "application/vnd.microsoft.card.adaptive", "contentUrl": null, "content": card},
        ],
    })
}

/// A TextRun, unlike a TextBlock, is not parsed as Markdown. It does expand `{{DATE(` and `{{TIME(`, so we break those
/// up with an invisible word joiner.
fn paragraph(text: &str, most: usize, mut style: Value) -> Option<Value> {
    let text = text.replace("{{DATE(", "{{\u{2060}DATE(").replace("{{TIME(", "{{\u{2060}TIME(");
    style["type"] = "TextRun".into();
    style["text"] = fit(&text, most, verbatim).into();
    (!text.is_empty()).then(|| json!({"type": "RichTextBlock", "inlines": [style]}))
}
