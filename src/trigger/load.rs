//! Finding and reading trigger files.

use std::collections::{HashMap, HashSet};
use std::path::{Path, PathBuf};
use std::sync::Arc;

use super::{Trigger, validate};
use crate::model::wording::quote;
use crate::yaml::{self, Diagnostic, File, Node, Report};

/// Lists the files in `paths`, and the YAML files under its folders that pass `is_wanted`, in a stable order.
pub fn find_files(paths: &[PathBuf], is_wanted: impl Fn(&Path) -> bool, report: &mut Report) -> Vec<PathBuf> {
    walk(paths, |path| is_yaml(path) && is_wanted(path), report)
}

/// As [`find_files`], and also the files that end in `.rules`, as Prometheus's often do.
pub fn find_rule_files(paths: &[PathBuf], is_wanted: impl Fn(&Path) -> bool, report: &mut Report) -> Vec<PathBuf> {
    walk(paths, |path| (is_yaml(path) || path.extension().is_some_and(|it| it == "rules")) && is_wanted(path), report)
}

fn walk(paths: &[PathBuf], is_wanted: impl Fn(&Path) -> bool, report: &mut Report) -> Vec<PathBuf> {
    let mut files = Vec::new();
    let mut seen = HashSet::new();
    let mut pending: Vec<PathBuf> = paths.iter().rev().cloned().collect();
    while let Some(path) = pending.pop() {
        // Symlinks can reach a file twice, or form a cycle.
        if !seen.insert(path.canonicalize().unwrap_or(path.clone())) {
            continue;
        }
        if !path.is_dir() {
            files.push(path);
            continue;
        }
        let entries = std::fs::read_dir(&path).and_then(|entries| entries.map(|entry| Ok(entry?.path())).collect());
        let mut entries: Vec<PathBuf> = entries.unwrap_or_else(|error| {
            report.push(Diagnostic::plain(format!("cannot read {}: {error}", path.display())));
            Vec::new()
        });
        entries.retain(|entry| !is_hidden(entry) && (entry.is_dir() || is_wanted(entry)));
        entries.sort();
        pending.extend(entries.into_iter().rev());
    }
    files
}

/// Hidden names are skipped because editors use them for lock files, and Kubernetes for old copies of a volume.
fn is_hidden(path: &Path) -> bool {
    path.file_name().is_some_and(|name| name.as_encoded_bytes().starts_with(b"."))
}

fn is_yaml(path: &Path) -> bool {
    path.extension()
        .is_some_and(|extension| extension.eq_ignore_ascii_case("yaml") || extension.eq_ignore_ascii_case("yml"))
}

/// Unit tests lie beside the triggers, under names such as `network.test.yaml`.
pub fn is_test_file(path: &Path) -> bool {
    path.file_stem().is_some_and(|stem| stem.as_encoded_bytes().ends_with(b".test"))
}

/// Returns the valid triggers in `files`, and adds errors and warnings to `report`.
pub fn load_files(files: &[PathBuf], max_bytes: usize, report: &mut Report) -> Vec<Trigger> {
    let mut triggers = Vec::new();
    for path in files {
        match File::read(path, max_bytes) {
            Ok(file) => triggers.extend(read_file(&Arc::new(file), report)),
            Err(diagnostic) => report.push(diagnostic),
        }
    }
    report_duplicate_names(&triggers, report);
    triggers
}

pub fn load_text(name: &str, text: &str, report: &mut Report) -> Vec<Trigger> {
    let triggers = read_file(&Arc::new(File::new(name, text.replace("\r\n", "\n"))), report);
    report_duplicate_names(&triggers, report);
    triggers
}

fn read_file(file: &Arc<File>, report: &mut Report) -> Vec<Trigger> {
    // An editor that is saving a file empties it for a moment, which must not delete its triggers.
    if file.text.trim().is_empty() {
        report
            .push(Diagnostic::plain(format!("{} is empty; write `[]` in it if it is to hold no triggers", file.name)));
    }
    let documents = yaml::parse(file, report).unwrap_or_default();
    if is_rule_file(&documents) {
        let hint = "list it under `prometheus_rules` in the configuration";
        report.error(file, documents[0].span.clone(), format!("this is one of Prometheus's rule files; {hint}"));
        return Vec::new();
    }
    documents.iter().flat_map(|document| document.items()).filter_map(|node| validate(file, node, report)).collect()
}

/// Whether these are the documents of a file in Prometheus's format, or of Kubernetes's objects.
pub fn is_rule_file(documents: &[Node]) -> bool {
    let keys = documents.iter().flat_map(Node::entries).filter_map(|(key, _)| key.text());
    keys.into_iter().any(|key| ["groups", "kind", "rule_files"].contains(&key))
        && documents.iter().all(|it| it.get("name").is_none())
}

fn report_duplicate_names(triggers: &[Trigger], report: &mut Report) {
    let mut first_by_name: HashMap<&str, &Trigger> = HashMap::new();
    for trigger in triggers {
        let first = *first_by_name.entry(&trigger.id).or_insert(trigger);
        if !std::ptr::eq(first, trigger) {
            let text = format!(
                "the name {} is taken by the trigger at {}; give each its own",
                quote(&trigger.name),
                first.origin.place()
            );
            report.push(trigger.origin.error("name", text));
        }
    }
}
