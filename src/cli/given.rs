//! The triggers and Prometheus rules in the files that a command is given.

use std::collections::HashSet;
use std::path::{Path, PathBuf};
use std::sync::Arc;

use anyhow::Result;
use clap::Args;

use super::ConfigOption;
use super::output::UsageError;
use crate::config::Config;
use crate::import::prometheus::{RuleSettings, Rules};
use crate::model::wording::{quote, suggest};
use crate::trigger::{self, Trigger};
use crate::yaml::{self, File, Report};

#[derive(Args)]
pub struct RuleOptions {
    /// The configured source that evaluates Prometheus rule files [default: the only `prometheus` source]
    #[arg(long, value_name = "NAME")]
    pub source: Option<String>,
    /// Take only the trigger or the rules with this name
    #[arg(long)]
    pub name: Option<String>,
}

/// The given files, sorted by their kind.
pub struct GivenFiles {
    triggers: Vec<PathBuf>,
    pub rules: Vec<PathBuf>,
    max_bytes: usize,
}

impl GivenFiles {
    pub fn find(paths: &[PathBuf], max_bytes: usize, report: &mut Report) -> GivenFiles {
        // A file that cannot be read is reported when it is loaded.
        let has_rules = |path: &PathBuf| {
            let documents = File::read(path, max_bytes).ok().and_then(|file| {
                yaml::parse(&Arc::new(yaml::without_escaped_apostrophes(file)), &mut Report::default())
            });
            documents.is_some_and(|documents| trigger::is_rule_file(&documents))
        };
        let is_wanted = |path: &Path| !trigger::is_test_file(path);
        let mut triggers = trigger::find_files(paths, is_wanted, report);
        let mut rules = trigger::find_rule_files(paths, is_wanted, &mut Report::default());
        rules.retain(has_rules);
        // Among rule files an empty one is only warned of, as under `prometheus_rules`.
        let is_empty = |path: &&PathBuf| File::read(path, max_bytes).is_ok_and(|file| file.text.trim().is_empty());
        if !rules.is_empty() {
            rules.extend(triggers.iter().filter(is_empty).cloned());
        }
        let known = HashSet::<&PathBuf>::from_iter(&rules);
        triggers.retain(|path| !known.contains(path));
        GivenFiles { triggers, rules, max_bytes }
    }

    pub fn triggers(&self, report: &mut Report) -> Vec<Trigger> {
        trigger::load_files(&self.triggers, self.max_bytes, report)
    }

    /// With a configuration, a file that is listed under `prometheus_rules` has the settings that it has there.
    pub fn rules(&self, with: Option<(&RuleOptions, &ConfigOption)>, report: &mut Report) -> Result<Rules> {
        let mut rules = Rules::default();
        let Some((options, config)) = with.filter(|_| !self.rules.is_empty()) else {
            rules.add_files(&self.rules, &RuleSettings::new(""), self.max_bytes, report);
            return Ok(rules);
        };
        let sources = config.load(&["sources", "limits"])?;
        // Errors are ignored, so that the secrets of recipients need not be set.
        let is_wanted = |key: &str| ["prometheus_rules", "sources", "recipients"].contains(&key);
        let entries = Config::load_keys(&config.config_path, is_wanted, &mut Report::default()).rule_files;
        let listed = entries
            .iter()
            .flat_map(|entry| entry.find(&mut Report::default()).into_iter().map(|path| (path, &entry.settings)));
        let listed = Vec::from_iter(listed.filter_map(|(path, settings)| Some((path.canonicalize().ok()?, settings))));
        for path in &self.rules {
            let is_same = |other: &PathBuf| path.canonicalize().is_ok_and(|path| path == *other);
            let is_chosen =
                |settings: &RuleSettings| options.source.as_ref().is_none_or(|source| *source == settings.source);
            let settings = match listed.iter().find(|(other, settings)| is_same(other) && is_chosen(settings)) {
                Some((_, settings)) => (*settings).clone(),
                None => RuleSettings::new(&options.source(&sources)?),
            };
            rules.add_files(std::slice::from_ref(path), &settings, self.max_bytes, report);
        }
        Ok(rules)
    }
}

impl RuleOptions {
    /// The name of the source for rule files.
    fn source(&self, config: &Config) -> Result<String, UsageError> {
        let all = Vec::from_iter(
            config.sources.iter().filter(|(_, source)| source.speaks_promql()).map(|(name, _)| name.as_str()),
        );
        let cause = match (self.source.as_deref(), &all[..]) {
            (Some(name), _) if all.contains(&name) => return Ok(name.to_owned()),
            (None, [only]) => return Ok((*only).to_owned()),
            (_, []) => {
                "rule files need a server; add `sources: {prom: {prometheus: {url: ...}}}` to ratewatch.yaml".to_owned()
            }
            (None, _) => format!("rule files need --source; {}", suggest("", all)),
            (Some(name), _) => {
                format!("the configuration has no `prometheus` source {}; {}", quote(name), suggest(name, all))
            }
        };
        Err(UsageError(cause))
    }

    /// Keeps those that `--name` picks, by name or by id.
    pub fn pick(&self, triggers: &mut Vec<Trigger>) -> Result<(), UsageError> {
        let Some(name) = &self.name else { return Ok(()) };
        let hint =
            suggest(name, indexmap::IndexSet::<&str>::from_iter(triggers.iter().map(|trigger| trigger.name.as_str())));
        triggers.retain(|trigger| trigger.name == *name || trigger.id == *name);
        if triggers.is_empty() {
            Err(UsageError(format!("no trigger is named {}; {hint}", quote(name))))
        } else {
            Ok(())
        }
    }
}
