//! A configuration together with its triggers, checked against each other.

use std::collections::{HashMap, HashSet};
use std::path::{Path, PathBuf};
use std::sync::Arc;

use indexmap::IndexMap;
use percent_encoding::{AsciiSet, NON_ALPHANUMERIC, utf8_percent_encode};
use tokio::sync::watch;

use super::Config;
use super::reach::{self, Reach};
use crate::evaluate;
use crate::import::prometheus::Rules;
use crate::model::Duration;
use crate::model::wording::{quote, suggest};
use crate::source::{FileSource, Source};
use crate::store::{LongerRetention, Retention};
use crate::trigger::{self, Term, Trigger};
use crate::yaml::Report;

pub struct Setup {
    pub config: Config,
    /// By id, in the order of the files. Includes disabled ones.
    pub triggers: IndexMap<String, Arc<Trigger>>,
    /// The embedded store. It has no rows until whoever opens the store puts it here.
    pub local: Arc<dyn Source>,
    /// What `check` has to say of the rule files.
    pub notes: Vec<String>,
    /// By id, for the enabled triggers that any route or inhibition can apply to.
    reach: HashMap<String, Reach>,
}

/// The setup that runs. A reload replaces it whole.
#[derive(Clone)]
pub struct LiveSetup(watch::Sender<Arc<Setup>>);

impl LiveSetup {
    pub fn new(setup: Setup) -> LiveSetup {
        LiveSetup(watch::Sender::new(Arc::new(setup)))
    }

    pub fn get(&self) -> Arc<Setup> {
        self.0.borrow().clone()
    }

    pub fn replace(&self, setup: Setup) {
        self.0.send_replace(Arc::new(setup));
    }

    pub fn subscribe(&self) -> watch::Receiver<Arc<Setup>> {
        self.0.subscribe()
    }
}

impl Setup {
    /// The result is fit to run only if no error was added to `report`.
    pub fn load(path: &Path, report: &mut Report) -> Setup {
        let config = Config::load(path, report);
        let max_bytes = config.limits.yaml_bytes;
        let mut triggers = trigger::load_files(&Setup::trigger_files(path, &config, report), max_bytes, report);
        let mut rules = Rules::default();
        for entry in &config.rule_files {
            rules.add_files(&entry.find(report), &entry.settings, max_bytes, report);
        }
        let notes = rules.notes();
        triggers.extend(rules.into_triggers());
        let setup = Setup { notes, ..Setup::new(config, triggers, report) };
        // A trigger that failed to load might be the one that a route is for.
        if report.errors() == 0 {
            report.0.extend(reach::warnings(
                &setup.config,
                setup.enabled().map(|trigger| (&**trigger, setup.reach(trigger))),
            ));
        }
        setup
    }

    /// The configuration and rule files may lie among the triggers.
    pub fn trigger_files(config_path: &Path, config: &Config, report: &mut Report) -> Vec<PathBuf> {
        let rule_files = config.rule_files.iter().flat_map(|entry| entry.find(&mut Report::default()));
        let others = HashSet::<PathBuf>::from_iter(
            rule_files.chain([config_path.to_owned()]).filter_map(|path| path.canonicalize().ok()),
        );
        let is_wanted =
            |path: &Path| !trigger::is_test_file(path) && !path.canonicalize().is_ok_and(|path| others.contains(&path));
        trigger::find_files(&config.triggers, is_wanted, report)
    }

    pub fn new(config: Config, mut triggers: Vec<Trigger>, report: &mut Report) -> Setup {
        let url = config.link("");
        for trigger in &mut triggers {
            trigger.inherit(&config.labels, &url);
            report.0.extend(config.unknown_recipients(trigger));
            match config.source(&trigger.source) {
                Ok(Some(source)) => report.0.extend(evaluate::unsupported(&*source, trigger)),
                Err(error) if !config.source_names.contains(&trigger.source) => {
                    report.push(trigger.origin.error("source", error));
                }
                _ => {}
            }
        }
        let enabled = triggers.iter().filter(|trigger| !trigger.disabled);
        let reach =
            enabled.map(|trigger| (trigger, Reach::of(&config, trigger))).filter(|(_, reach)| !reach.is_empty());
        Setup {
            reach: reach.map(|(trigger, reach)| (trigger.id.clone(), reach)).collect(),
            config,
            triggers: triggers.into_iter().map(|trigger| (trigger.id.clone(), Arc::new(trigger))).collect(),
            local: Arc::new(FileSource::default()),
            notes: Vec::new(),
        }
    }

    /// The source that a loaded trigger names.
    pub fn source(&self, name: &str) -> &Arc<dyn Source> {
        self.config.sources.get(name).unwrap_or(&self.local)
    }

    pub fn with_local(self, local: Arc<dyn Source>) -> Setup {
        Setup { local, ..self }
    }

    pub fn reach(&self, trigger: &Trigger) -> &Reach {
        static NONE: Reach = Reach { routes: Vec::new(), causes: Vec::new(), held_by: Vec::new() };
        self.reach.get(&trigger.id).unwrap_or(&NONE)
    }

    /// The ids of the triggers whose alerts can hold others back.
    pub fn possible_causes(&self) -> HashSet<String> {
        self.reach.iter().filter(|(_, reach)| !reach.causes.is_empty()).map(|(id, _)| id.clone()).collect()
    }

    /// The triggers with this name or id. Prometheus rules may share a name.
    pub fn named(&self, name: &str) -> impl Iterator<Item = &Arc<Trigger>> {
        self.triggers.values().filter(move |trigger| trigger.name == name || trigger.id == name)
    }

    /// The trigger with this id, or else the first with this name.
    pub fn find(&self, name: &str) -> Result<&Arc<Trigger>, String> {
        self.triggers.get(name).or_else(|| self.named(name).next()).ok_or_else(|| {
            let names =
                indexmap::IndexSet::<&str>::from_iter(self.triggers.values().map(|trigger| trigger.name.as_str()));
            format!("there is no trigger {}; {}", quote(name), suggest(name, names))
        })
    }

    pub fn enabled(&self) -> impl Iterator<Item = &Arc<Trigger>> + Clone {
        self.triggers.values().filter(|trigger| !trigger.disabled)
    }

    /// The configured retention, or longer if a trigger could otherwise lose rows that it still needs.
    pub fn retention(&self) -> Retention {
        let mut retention = Retention::from(self.config.retention);
        for (_, term, length) in self.needed_rows() {
            // Weeks of every series would fill `limits.series`, so `periods` keeps only what it reads.
            if term.change.periods() > 1 {
                let (dataset, column) = (term.selection.dataset.clone(), term.selection.column.clone());
                retention.longer.push(LongerRetention { dataset, column, length });
            } else {
                retention.usual = retention.usual.max(length);
            }
        }
        retention
    }

    /// Each term that reads the embedded store, and how long its rows must be kept.
    pub fn needed_rows(&self) -> impl Iterator<Item = (&Trigger, &Term, Duration)> {
        let local = self.enabled().filter(|trigger| !self.source(&trigger.source).is_remote());
        local.flat_map(move |trigger| {
            let length = move |term: &Term| term.look_back(trigger.duration()) + trigger.delay + self.config.catch_up;
            trigger.terms().iter().map(move |term| (&**trigger, term, length(term)))
        })
    }

    /// The path of a trigger's page.
    pub fn page_of(trigger: &str) -> String {
        const ESCAPED: &AsciiSet = &NON_ALPHANUMERIC.remove(b'-').remove(b'_');
        format!("/triggers/{}", utf8_percent_encode(trigger, ESCAPED))
    }

    /// A link to `path` on this service.
    pub fn link(&self, path: &str) -> String {
        self.config.link(path)
    }
}
