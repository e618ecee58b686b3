use serde_json::{Value, json};

use super::servers::Mock;
use super::*;
use crate::notify::template::{Addressee, Escape, Template};

fn labelled(note: &str) -> Notification {
    Notification { labels: [("note".into(), note.into())].into(), ..firing() }
}

fn render(source: &str, escape: Escape, note: &str) -> Option<String> {
    Template::new(source, escape, Addressee { name: "ops", takes_batches: false }).unwrap().render(&labelled(note))
}

/// Sends to a mock webhook, and returns the request's head and body.
async fn posted(mut webhook: Value, notification: &Notification) -> (String, String) {
    let mock = Mock::http(None, "200 OK", "").await;
    webhook["url"] = json!(format!("http://127.0.0.1:{}", mock.port));
    send(&json!({"recipients": {"ops": {"webhook": webhook}}}).to_string(), notification).await.unwrap();
    mock.received().split_once("\r\n\r\n").map(|(head, body)| (head.to_owned(), body.to_owned())).unwrap()
}

#[test]
fn values_are_escaped_once_for_where_they_go() {
    let source = r#"{% macro m(x) %}{{ x }}{% endmacro %}["{{ labels.note }}", {{ labels.note | tojson }},
        "{{ m(labels.note) }}", "{{ [labels.note] | join(',') }}", {{ test }}, {{ none }}, {{ omitted }}]"#;
    let written: Value = serde_json::from_str(&render(source, Escape::Json, AWKWARD).unwrap()).unwrap();
    assert_eq!(written, json!([AWKWARD, AWKWARD, AWKWARD, AWKWARD, false, null, 0]));
    for (escape, expected) in [
        (Escape::Markup, "&lt;a&amp;b&gt; &quot;&lt;a&amp;b&gt;&quot;"),
        (Escape::Form, "%3Ca%26b%3E %22%3Ca%26b%3E%22"),
        (Escape::Plain, "<a&b> \"<a&b>\""),
    ] {
        assert_eq!(render("{{ labels.note }} {{ labels.note | tojson }}", escape, "<a&b>").unwrap(), expected);
    }
    assert_eq!(render("{{ labels.note | tojson }}", Escape::SlackJson, "<!here>").unwrap(), "\"&lt;!here&gt;\"");
}

#[test]
fn labels_may_be_absent() {
    let source = "{% if labels.team %}x{% endif %}{{ alerts[0].group.rack | default('none') }}";
    assert_eq!(render(source, Escape::Plain, "").unwrap(), "none");
}

#[test]
fn errors_are_found_at_load_at_their_line() {
    for (line, expected) in [
        ("{{ status", "syntax error"),
        ("{% if test %}{{ triger }}{% endif %}", ":8: `template` does not work: unknown variable `triger`"),
        ("{% for a in alerts %}{{ a.sumary }}{% endfor %}", ":8: `template` does not work: undefined value"),
        ("{{ status | lout }}", ":8: `template` does not work: unknown filter"),
        ("{% if %}", ":8: `template` does not work: syntax error"),
        ("\"", "is not JSON"),
        ("{% for a in range(9999) %}{% for b in range(9999) %}{% endfor %}{% endfor %}", "fuel"),
    ] {
        let (_, report) = read(&format!(
            "recipients:\n ops:\n  webhook:\n   url: http://localhost\n   template: |\n    \
             {{\"triger\":\n\n     \"{line}\"\n    }}\n"
        ));
        assert!(report.0.len() == 1 && report.0[0].brief().contains(expected), "{line}: {report}");
    }
}

#[tokio::test]
async fn the_default_body_is_sent_when_a_template_fails() {
    let form = json!({"template": "n={{ labels.note }}", "content_type": "application/x-www-form-urlencoded"});
    let (head, body) = posted(form.clone(), &labelled("a b")).await;
    assert!(head.contains("content-type: application/x-www-form-urlencoded") && body == "n=a+b", "{head}{body}");
    let long = json!({"template": "\"{% for _ in range(9) %}{{ labels.note }}{% endfor %}\""});
    let unquoted = json!({"template": "[{{ labels.note }}]"});
    for (webhook, notification) in [(form, firing()), (unquoted, labelled("a")), (long, labelled(&"x".repeat(150_000)))]
    {
        let (head, body) = posted(webhook, &notification).await;
        assert!(head.contains("content-type: application/json"));
        assert_eq!(serde_json::from_str::<Notification>(&body).unwrap(), notification);
    }
}

#[tokio::test]
async fn a_discord_template_mentions_nobody() {
    let webhook = json!({"format": "discord", "template": r#"{"content": "{{ labels.note }}"}"#});
    let (_, body) = posted(webhook, &labelled("@everyone")).await;
    assert_eq!(body, r#"{"content":"@everyone","allowed_mentions":{"parse":[]}}"#);
}
