//! User-written Jinja templates for bodies and subjects.

mod escape;
mod variables;

use minijinja::{Environment, UndefinedBehavior, Value};
use serde::de::IgnoredAny;

pub use escape::Escape;

use super::{Notification, Status};
use crate::jinja::{self, TemplateError};

const NAME: &str = "template";
const FUEL: u64 = 1_000_000;
const LARGEST_OUTPUT: usize = 1 << 20;

/// The recipient that a template is for.
#[derive(Clone, Copy)]
pub struct Addressee<'a> {
    pub name: &'a str,
    pub takes_batches: bool,
}

pub struct Template {
    environment: Environment<'static>,
    recipient: String,
    /// Its variables are those of a batch.
    takes_batches: bool,
    pub escape: Escape,
}

impl Template {
    /// Compiles the template and renders samples, so that errors show up at load time and not during an incident.
    pub fn new(
        source: &str,
        escape: Escape,
        Addressee { name, takes_batches }: Addressee,
    ) -> Result<Template, TemplateError> {
        let mut environment = jinja::environment(FUEL);
        escape.install(&mut environment);
        environment.add_template_owned(NAME, source.to_owned())?;
        let mut template = Template { environment, recipient: name.to_owned(), takes_batches, escape };
        jinja::check_names(&template.environment, NAME, &variables::names(takes_batches))?;
        for status in [Status::Firing, Status::Resolved] {
            template.try_render(variables::sample(status, takes_batches))?;
        }
        // A real notification may lack a label, so let `if` test undefined values.
        template.environment.set_undefined_behavior(UndefinedBehavior::SemiStrict);
        Ok(template)
    }

    /// Logs a failure and returns None, so that the caller can fall back to the default message.
    pub fn render(&self, notification: &Notification) -> Option<String> {
        // Alerts that began in a batch end in one, even if the template has since been written for none.
        if notification.batch.is_some() && !self.takes_batches {
            return None;
        }
        let log = |TemplateError { line, cause }| {
            let (recipient, trigger) = (&self.recipient, &notification.trigger);
            tracing::warn!(recipient, trigger, line, "a template failed, so the default is sent: {cause}");
        };
        self.try_render(variables::of(notification, self.takes_batches)).map_err(log).ok()
    }

    fn try_render(&self, variables: Value) -> Result<String, TemplateError> {
        let text = jinja::render(&self.environment.get_template(NAME)?, variables, LARGEST_OUTPUT)?;
        if self.escape.is_json() {
            serde_json::from_str::<IgnoredAny>(&text).map_err(|error| TemplateError {
                line: None,
                cause: format!("what it writes is not JSON ({error}); put text in quotes, or set `content_type`"),
            })?;
        }
        Ok(text)
    }
}
