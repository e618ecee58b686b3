//! A corpus of triggers with their input and expected output, in the folder that `RATEWATCH_CASES` names.
//!
//! Each case is a folder with `trigger.yaml`, `expected.jsonl` and `data.csv`. One without data of its own
//! ends its description with the path of a file, from the corpus's parent folder.

use std::path::{Path, PathBuf};

use serde_json::Value;

use crate::support::{Sandbox, json_lines};

fn in_order(text: &str) -> Vec<Value> {
    let mut lines = json_lines(text);
    lines.sort_by_key(|line| (line["time"].to_string(), line["group"].to_string()));
    lines
}

fn data_of(case: &Path) -> PathBuf {
    let trigger = std::fs::read_to_string(case.join("trigger.yaml")).unwrap();
    let named = trigger.split_whitespace().find(|word| word.ends_with(".csv"));
    named.map_or(case.join("data.csv"), |path| case.join("../..").join(path))
}

#[test]
#[ignore = "needs the corpus that RATEWATCH_CASES names"]
fn every_case_of_the_corpus_gives_its_expected_lines() {
    let corpus = std::fs::canonicalize(std::env::var("RATEWATCH_CASES").expect("RATEWATCH_CASES is not set")).unwrap();
    let cases: Vec<PathBuf> =
        corpus.read_dir().unwrap().map(|entry| entry.unwrap().path()).filter(|path| path.is_dir()).collect();
    assert!(!cases.is_empty());
    for case in cases {
        let (trigger, data) = (case.join("trigger.yaml"), data_of(&case));
        let printed = Sandbox::new()
            .run(&["backtest", trigger.to_str().unwrap(), "--data", data.to_str().unwrap(), "--format", "jsonl"])
            .ok();
        let (actual, expected) =
            (in_order(&printed), in_order(&std::fs::read_to_string(case.join("expected.jsonl")).unwrap()));
        assert_eq!(actual.len(), expected.len(), "{}", case.display());
        for (mut actual, expected) in actual.into_iter().zip(expected) {
            if let Some((got, wanted)) = actual["value"].as_f64().zip(expected["value"].as_f64())
                && (got - wanted).abs() <= 1e-9 * wanted.abs().max(1e-3)
            {
                actual["value"] = expected["value"].clone();
            }
            assert_eq!(actual, expected, "{}", case.display());
        }
    }
}

#[test]
#[ignore = "needs the rule files beside the corpus that RATEWATCH_CASES names"]
fn real_rule_files_load() {
    let folder = Path::new(&std::env::var("RATEWATCH_CASES").expect("RATEWATCH_CASES is not set"))
        .join("../data/prometheus-rules");
    let files = folder.read_dir().unwrap().map(|entry| std::fs::read_to_string(entry.unwrap().path()).unwrap());
    let alerts: usize = files.map(|text| text.matches("- alert: ").count()).sum();
    let printed = Sandbox::new().run(&["check", folder.to_str().unwrap()]).ok();
    assert!(
        alerts > 100 && printed.contains(&format!("ok: {alerts} triggers")) && !printed.contains("left to the server"),
        "{printed}"
    );
}
