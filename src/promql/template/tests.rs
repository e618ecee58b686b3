use std::sync::Arc;

use super::{Input, Labels, Sample, Template};

fn labels(pairs: &[(&str, &str)]) -> Labels {
    Arc::new(pairs.iter().map(|&(name, value)| (name.to_owned(), value.to_owned())).collect())
}

fn expand(source: &str) -> String {
    let own = labels(&[("__name__", "m"), ("job", "api"), ("instance", "db-1.example.com:9100")]);
    let (sample, external_labels) = (&Sample { labels: own, value: 1_234_567.891 }, &labels(&[("region", "eu")]));
    let query = &|text: &str| Ok(Arc::from_iter((text == "m").then(|| sample.clone())));
    match Template::parse(source) {
        Ok(template) => template.expand(Input { sample, external_labels, external_url: "", query }),
        Err(_) => "refused".to_owned(),
    }
}

/// A test against the real Prometheus holds the same lines.
#[test]
fn templates_give_what_prometheus_gives() {
    for line in include_str!("../../../tests/fixtures/templates.txt").lines().filter(|line| !line.starts_with('#')) {
        let (source, expected) = line.split_once(" => ").unwrap();
        let text = expand(source);
        assert_eq!(
            if text.starts_with("<error expanding template: ") { "fails" } else { &text },
            expected,
            "{source}: {text}"
        );
    }
}

#[test]
fn steps_and_output_are_bounded() {
    let deep = format!("{}1{}", "(".repeat(10_000), ")".repeat(10_000));
    for source in [
        "{{ range 9000000000 }}{{ end }}",
        "{{ range 9000 }}0123456789{{ end }}",
        r#"{{ $x := "ab" }}{{ range 60 }}{{ $x = print $x $x }}{{ end }}"#,
        r#"{{ $x := "ab" }}{{ range 60 }}{{ $x = reReplaceAll "" $x $x }}{{ end }}"#,
        r#"{{ $x := 1 }}{{ range 60 }}{{ $x = args $x $x }}{{ end }}{{ $x }}"#,
        r#"{{ define "a" }}{{ template "a" }}{{ end }}{{ template "a" }}"#,
        r#"{{ printf "%999999999d" 1 }}"#,
        r#"{{ match "(a{1000}){1000}" "a" }}"#,
        &format!("{{{{ {deep} }}}}"),
        &"{{ if 1 }}".repeat(5_000),
    ] {
        assert!(expand(source).starts_with("<error expanding template: "), "{source}");
    }
}

#[test]
fn a_function_that_only_prometheus_has_is_no_error_at_load() {
    let template = Template::parse(r#"{{ (toTime $value).Format "2006" }}"#).unwrap();
    assert!(template.unsupported.unwrap().contains("`toTime`"));
}
