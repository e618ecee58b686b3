//! The triggers and Prometheus rules in the files that a command is given.

use std::path::PathBuf;
use std::sync::Arc;

use anyhow::Result;
use clap::Args;

use super::ConfigOption;
use super::output::UsageError;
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
            let documents =
                File::read(path, max_bytes).ok().and_then(|file| yaml::parse(&Arc::new(file), &mut Report::default()));
            documents.is_some_and(|documents| trigger::is_rule_file(&documents))
        };
        let (rules, triggers) =
            trigger::find_files(paths, |path| !trigger::is_test_file(path), report).into_iter().partition(has_rules);
        GivenFiles { triggers, rules, max_bytes }
    }

    pub fn triggers(&self, report: &mut Report) -> Vec<Trigger> {
        trigger::load_files(&self.triggers, self.max_bytes, report)
    }

    pub fn rules(&self, source: &str, report: &mut Report) -> Rules {
        let mut rules = Rules::default();
        rules.add_files(&self.rules, &RuleSettings::new(source), self.max_bytes, report);
        rules
    }
}

impl RuleOptions {
    /// The name of the source for rule files.
    pub fn source(&self, config: &ConfigOption) -> Result<String> {
        let config = config.load(&["sources", "limits"])?;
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
        Err(UsageError(cause).into())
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
