//! Prometheus's rule files, and Kubernetes's `PrometheusRule` objects, read as they are.

mod raw;
mod rule;
#[cfg(test)]
mod tests;

use std::collections::{BTreeSet, HashMap};
use std::path::{Path, PathBuf};
use std::sync::Arc;

use sha2::{Digest, Sha256};

use crate::model::Duration;
use crate::model::wording::{count, quote};
use crate::trigger::{self, DEFAULT_DELAY, OnError, Severity, Trigger};
use crate::yaml::{self, Content, Diagnostic, File, Node, Report, Section};
use raw::RawFile;

/// What a rule file does not say, and every rule in it takes.
#[derive(Clone, Debug)]
pub struct RuleSettings {
    pub source: String,
    pub notify: Option<Vec<String>>,
    pub delay: Duration,
    pub repeat: Option<Duration>,
    pub on_error: OnError,
}

impl RuleSettings {
    pub fn new(source: &str) -> RuleSettings {
        RuleSettings {
            source: source.to_owned(),
            notify: None,
            delay: DEFAULT_DELAY,
            repeat: None,
            on_error: OnError::Alert,
        }
    }
}

/// Skips a bare `-`, as is left of an item that was commented out.
fn written_items(list: &Node) -> impl Iterator<Item = &Node> {
    list.items().iter().filter(|item| !matches!(item.content, Content::Null))
}

/// The rules of some files.
#[derive(Default)]
pub struct Rules {
    alerts: Vec<Trigger>,
    recording: usize,
}

impl Rules {
    /// Adds the valid rules in `files`, and adds errors and warnings to `report`.
    pub fn add_files(&mut self, files: &[PathBuf], settings: &RuleSettings, max_bytes: usize, report: &mut Report) {
        for path in files {
            match File::read(path, max_bytes) {
                Ok(file) => self.add_file(file, settings, report),
                Err(diagnostic) => report.push(diagnostic),
            }
        }
    }

    fn add_file(&mut self, file: File, settings: &RuleSettings, report: &mut Report) {
        let file = &Arc::new(yaml::without_escaped_apostrophes(file));
        if file.text.trim().is_empty() {
            report.push(Diagnostic::warning(file, 0..0, "this file is empty, so it has no rules"));
        }
        for (index, document) in yaml::parse(file, report).unwrap_or_default().iter().enumerate() {
            // Prometheus reads only the first, so a later one may be anything.
            if index > 0 && !trigger::is_rule_file(std::slice::from_ref(document)) {
                report.push(Diagnostic::warning(
                    file,
                    document.span.clone(),
                    "this document has no `groups`, so it has no rules",
                ));
            } else {
                self.add_document(&mut Section::new(file, document, Path::new(""), report), settings);
            }
        }
    }

    fn add_document(&mut self, yaml: &mut Section, settings: &RuleSettings) {
        let node = yaml.node;
        match node.get("kind").and_then(Node::text) {
            Some("PrometheusRule" | "VMRule") => match node.get("spec") {
                Some(spec) => self.add_groups(&mut yaml.at(spec), settings),
                None => yaml.warn("kind", "this object has no `spec` beside its `kind`, so it has no rules"),
            },
            Some(kind) if kind.ends_with("List") => {
                node.get("items")
                    .into_iter()
                    .flat_map(Node::items)
                    .for_each(|item| self.add_document(&mut yaml.at(item), settings));
            }
            Some("ConfigMap") => {
                yaml.warn("kind", "rules inside a `ConfigMap` are not read; mount it, and list its folder")
            }
            // Other objects, and the unit tests of `promtool`, often lie in the same folder.
            Some(_) => {}
            None if node.get("rule_files").is_some() || matches!(node.content, Content::Null) => {}
            None => self.add_groups(yaml, settings),
        }
    }

    fn add_groups(&mut self, yaml: &mut Section, settings: &RuleSettings) {
        let _: RawFile = yaml.read();
        for group in yaml.node.get("groups").into_iter().flat_map(written_items) {
            let (alerts, recording) = rule::read_group(&mut yaml.at(group), settings);
            self.alerts.extend(alerts);
            self.recording += recording;
        }
    }

    /// What someone who moves these rules here should know.
    pub fn notes(&self) -> Vec<String> {
        let labels = self.alerts.iter().filter_map(|trigger| trigger.labels.get("severity"));
        let others =
            BTreeSet::from_iter(labels.filter(|label| Severity::of_label(label).is_none()).map(|label| quote(label)));
        let recording = (self.recording > 0).then(|| {
            format!(
                "ratewatch does not run recording rules, so leave them with the server: these files have {}",
                count(self.recording, "recording rule")
            )
        });
        let others = (!others.is_empty()).then(|| {
            format!("these values of the label `severity` count as critical: {}", Vec::from_iter(others).join(", "))
        });
        recording.into_iter().chain(others).collect()
    }

    /// Gives each rule an id that does not depend on its place in the files. It comes from the rule's name, source and
    /// labels, as its alerts' identity does. Only where two rules have all of those in common does the rest count.
    pub fn into_triggers(mut self) -> Vec<Trigger> {
        let details: [fn(&Trigger) -> String; 3] =
            [|_| String::new(), |it| it.calculation().to_owned(), |it| it.origin.yaml.clone()];
        let mut unsettled = Vec::from_iter(0..self.alerts.len());
        let mut ids = Vec::from_iter(self.alerts.iter().map(|trigger| trigger.id.clone()));
        for detail in details {
            let mut uses: HashMap<String, usize> = HashMap::new();
            for &index in &unsettled {
                ids[index] += &detail(&self.alerts[index]);
                *uses.entry(ids[index].clone()).or_default() += 1;
            }
            unsettled.retain(|&index| uses[&ids[index]] > 1);
        }
        // Copies of one rule differ in nothing, so their order cannot matter.
        let mut copies: HashMap<String, usize> = HashMap::new();
        for (trigger, id) in self.alerts.iter_mut().zip(ids) {
            let copy = copies.entry(id.clone()).and_modify(|copy| *copy += 1).or_default();
            let digest = Sha256::digest(format!("{id}{copy}"));
            trigger.id =
                format!("{}-{}", trigger.name, String::from_iter(digest[..5].iter().map(|byte| format!("{byte:02x}"))));
        }
        self.alerts
    }
}
