use super::*;

fn load(text: &str) -> (Vec<Trigger>, Vec<String>, Vec<String>) {
    let (mut rules, mut report) = (Rules::default(), Report::default());
    rules.add_file(File::new("r.yaml", text.to_owned()), &RuleSettings::new("prom"), &mut report);
    let notes = rules.notes();
    (rules.into_triggers(), report.0.iter().map(Diagnostic::brief).collect(), notes)
}

fn ids(rules: &[&str]) -> Vec<String> {
    let (triggers, messages, _) = load(&format!("groups: [{{name: g, rules: [{}]}}]", rules.join(", ")));
    assert_eq!(messages, [""; 0]);
    triggers.into_iter().map(|trigger| trigger.id).collect()
}

#[test]
fn an_id_survives_reordering_a_new_sibling_and_an_edit_of_the_expression() {
    let (warning, critical) = ("{alert: A, expr: a > 1, labels: {severity: warning}}", "{alert: A, expr: a > 2}");
    let (twin, slower) = ("{alert: A, expr: b > 2}", "{alert: A, expr: b > 2, for: 5m}");
    let all = ids(&[warning, critical, twin, slower]);
    assert!(ids(&[slower, twin, critical, warning]).iter().eq(all.iter().rev()));
    assert_eq!(ids(&[&warning.replace("> 1", "> 5")]), all[..1]);
    assert_eq!(BTreeSet::from_iter(ids(&[warning, critical, twin, slower, slower])).len(), 5);
}

#[test]
fn what_prometheus_accepts_loads() {
    let text = "groups:
- name: 1
  interval: 0
  query_offset: 1m30s
  limit: 0
  labels: {team: a, severity: page}
  rules:
  - &first {alert: 404, expr: 1, for: 1y, labels: {team: true, empty: null}, annotations: null}
  - {<<: *first, alert: \"Disk: 90 % ü\", record: ''}
  - {record: 'a:b', expr: a, labels: {x: '{{ oops'}}
- {name: none, rules: null}
";
    let (triggers, messages, notes) = load(text);
    assert_eq!(messages, [""; 0]);
    assert_eq!(Vec::from_iter(triggers.iter().map(|trigger| &trigger.name)), ["404", "Disk: 90 % ü"]);
    assert_eq!(serde_json::json!(triggers[1].labels), serde_json::json!({"team": "true", "severity": "page"}));
    assert_eq!(
        (triggers[0].schedule.interval(), triggers[0].promql().unwrap().offset),
        (Duration::minutes(1), Duration::seconds(90))
    );
    assert!(notes[0].ends_with("1 recording rule") && notes[1].ends_with("critical: `page`"), "{notes:?}");
    for nothing in ["groups: []", "groups:", "# none\n", "{}", "kind: Service", "rule_files: [a]\ntests: []"] {
        assert_eq!(load(nothing).1, [""; 0], "{nothing}");
    }
}

#[test]
fn objects_are_found_in_lists_and_in_further_documents() {
    let object = |name| {
        format!("{{kind: PrometheusRule, spec: {{groups: [{{name: g, rules: [{{alert: {name}, expr: a}}]}}]}}}}")
    };
    let (triggers, ..) = load(&format!("{}\n---\nkind: List\nitems: [{}]\n---\n", object("A"), object("B")));
    assert_eq!(Vec::from_iter(triggers.iter().map(|trigger| &trigger.name)), ["A", "B"]);
}

#[test]
fn a_mistake_is_named_at_its_line_and_spoils_no_other_rule() {
    for (keys, expected) in [
        ("for: 5", "r.yaml:7: `5` is not a length of time"),
        ("fro: 5m", "r.yaml:7: "),
        (
            "annotations:\n      a: |\n        fine\n        {{ $lables.a }}",
            "r.yaml:10: the template of `a` is wrong: there is no variable `$lables`; did you mean `$labels`?",
        ),
    ] {
        let (triggers, messages, _) = load(&format!(
            "groups:\n- name: g\n  rules:\n  - {{alert: A, expr: a}}\n  - alert: B\n    expr: b\n    {keys}\n"
        ));
        assert!(triggers.len() == 1 && messages.len() == 1 && messages[0].starts_with(expected), "{messages:?}");
    }
}

#[test]
fn what_is_valid_but_beyond_us_is_a_warning() {
    let rules = "{alert: A, expr: 'with (f = a) f'}, {alert: B, expr: ALERTS}, {alert: C, expr: a, labels: {a: '{{ toTime 1 }}'}}";
    let (triggers, messages, _) = load(&format!("groups: [{{name: g, rules: [{rules}]}}]"));
    assert_eq!(triggers.len(), 3);
    assert!(
        messages
            .iter()
            .zip(["left to the server", "`ALERTS`", "`toTime`"])
            .all(|(message, part)| message.contains(part))
            && messages.len() == 3
    );
}

#[test]
fn an_escaped_apostrophe_and_a_stray_document_are_read_as_by_prometheus() {
    let rule = r#"{alert: A, expr: up, labels: {a: "é it\'s \'x\'", b: "\\'", c: x\'y}}"#;
    let (triggers, messages, _) = load(&format!("groups: [{{name: g, rules: [{rule}]}}]\n---\nowner: ops"));
    assert_eq!(Vec::from_iter(triggers[0].labels.values()), ["é it's 'x'", r"\'", r"x\'y"]);
    assert!(matches!(&messages[..], [only] if only.contains("has no `groups`")), "{messages:?}");
}
