//! The `prometheus_rules` section of the configuration.

use std::path::PathBuf;

use schemars::JsonSchema;
use serde::Deserialize;

use super::routes::{Place, read_recipient_names};
use crate::import::prometheus::RuleSettings;
use crate::model::Duration;
use crate::model::wording::{quote, suggest};
use crate::trigger::{self, OnError};
use crate::yaml::{List, Node, Report, Section};

/// Prometheus's rule files, run as they are.
#[derive(Default, Deserialize, JsonSchema)]
#[serde(default, deny_unknown_fields)]
#[schemars(rename = "RuleFiles", extend("required" = ["files", "source"]))]
pub struct RawRuleFiles {
    /// Files, and folders that are searched for them.
    files: List<PathBuf>,
    /// The `prometheus` source that evaluates their expressions.
    source: Option<String>,
    /// Recipients, besides those of the routes. Default: `console`, where no route matches.
    notify: Option<List<String>>,
    /// How long after a tick to wait for late samples. Default: `10s`.
    delay: Option<Duration>,
    /// How often to notify again while firing. Default: never.
    repeat: Option<Duration>,
    /// Whether failing evaluations are notified.
    on_error: Option<OnError>,
}

pub struct RuleFiles {
    pub paths: Vec<PathBuf>,
    pub settings: RuleSettings,
    place: Place,
}

impl RuleFiles {
    pub fn find(&self, report: &mut Report) -> Vec<PathBuf> {
        let files = trigger::find_rule_files(&self.paths, |_| true, report);
        let text = "there is no file here that ends in `.yaml`, `.yml` or `.rules`, so no rule runs";
        report.0.extend(files.is_empty().then(|| self.place.warning(text)));
        files
    }
}

/// Reads `prometheus_rules`. Names are checked here, or a wrong one would be reported for each rule.
pub fn read_rule_files(root: &mut Section) -> Vec<RuleFiles> {
    let config = root.node;
    let read = |node| {
        let mut yaml = root.at(node);
        let raw: RawRuleFiles = yaml.read();
        for (key, example) in [("files", "[rules]"), ("source", "prom")] {
            yaml.refuse_if(yaml.lacks(key), key, &format!("`{key}` is missing; add a line such as `{key}: {example}`"));
        }
        yaml.refuse_if(
            raw.repeat == Some(Duration::ZERO),
            "repeat",
            "`repeat` cannot be zero; write a length such as `4h`",
        );
        let source = raw.source?;
        let sources =
            config.get("sources").into_iter().flat_map(Node::entries).filter(|(_, it)| it.get("prometheus").is_some());
        let sources = Vec::from_iter(sources.filter_map(|(name, _)| name.text()));
        if !sources.contains(&source.as_str()) {
            yaml.error(
                "source",
                format!(
                    "the configuration has no `prometheus` source {}; {}",
                    quote(&source),
                    suggest(&source, sources)
                ),
            );
        }
        let usual = RuleSettings::new(&source);
        let notify = raw.notify.map(|names| read_recipient_names(&mut yaml, config, names.0));
        let (delay, on_error) = (raw.delay.unwrap_or(usual.delay), raw.on_error.unwrap_or(usual.on_error));
        let paths = Vec::from_iter(raw.files.0.iter().map(|path| yaml.folder.join(path)));
        let has_pattern = paths.iter().any(|path| path.to_string_lossy().contains('*') && !path.exists());
        yaml.refuse_if(has_pattern, "files", "patterns with `*` are not expanded; name the folder, which is searched");
        let place = Place::new(&yaml, node.key_span("files"));
        yaml.is_sound().then_some(RuleFiles {
            paths,
            place,
            settings: RuleSettings { source, notify, delay, repeat: raw.repeat, on_error },
        })
    };
    config.get("prometheus_rules").map_or(&[][..], Node::items).iter().filter_map(read).collect()
}
