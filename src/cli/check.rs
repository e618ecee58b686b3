//! `ratewatch check`.

use std::path::{Path, PathBuf};

use anyhow::Result;
use clap::Args;

use super::ConfigOption;
use super::history::open_source;
use super::output::{self, Shown};
use crate::model::wording::count;
use crate::model::{Duration, Limits, Window};
use crate::query::advice::Advisor;
use crate::service::Setup;
use crate::service::config::{self, Config};
use crate::trigger::{self, LOCAL_SOURCE};
use crate::yaml::Report;

#[derive(Args)]
pub struct Check {
    /// Check only these trigger files or folders, and no configuration unless --config names one
    paths: Vec<PathBuf>,
    #[command(flatten)]
    config: ConfigOption,
}

impl Check {
    pub async fn run(self) -> Result<()> {
        let mut report = Report::default();
        let path = &self.config.config_path;
        let given = |limits: &Limits, report: &mut Report| {
            let files = trigger::find_files(&self.paths, |path| !trigger::is_test_file(path), report);
            trigger::load_files(&files, limits.yaml_bytes, report)
        };
        let triggers = if !self.paths.is_empty() && path == Path::new(config::DEFAULT_PATH) {
            given(&Limits::default(), &mut report).len()
        } else {
            let setup = if self.paths.is_empty() {
                super::run::require_setup(path)?;
                Setup::load(path, &mut report)
            } else {
                let config = Config::load(path, &mut report);
                let triggers = given(&config.limits, &mut report);
                Setup::new(config, triggers, &mut report)
            };
            check_against_stored_rows(&setup, &mut report).await;
            setup.triggers.len()
        };

        let (errors, warnings) = (report.errors(), report.0.len() - report.errors());
        if !report.0.is_empty() {
            output::print(format_args!("{report}\n"))?;
        }
        if errors > 0 {
            output::remark(format_args!("{}, {}", count(errors, "error"), count(warnings, "warning")));
            return Err(Shown.into());
        }
        Ok(output::print(format_args!("ok: {}, {}", count(triggers, "trigger"), count(warnings, "warning")))?)
    }
}

/// Before the first row is stored there is nothing to check against.
async fn check_against_stored_rows(setup: &Setup, report: &mut Report) {
    let Ok(source) = open_source(&setup.config, LOCAL_SOURCE) else { return };
    let mut advisor = Advisor::new(setup.config.limits);
    for trigger in setup.enabled().filter(|trigger| trigger.source == LOCAL_SOURCE) {
        let extent = source.extent(&trigger.measure.terms[0].selection).await.ok().flatten().unwrap_or(Window::ALL);
        let recent = Window::ending(extent.to, (trigger.measure.duration * 2).max(Duration::hours(1)));
        report.0.extend(advisor.warnings(&*source, trigger, recent).await);
    }
}
