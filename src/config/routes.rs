//! The `routes` and `inhibit` sections of the configuration.

use std::sync::Arc;

use schemars::JsonSchema;
use serde::Deserialize;

use super::matching::Match;
use crate::model::wording::{quote, suggest};
use crate::model::{Duration, Filter};
use crate::trigger::CONSOLE;
use crate::yaml::{Diagnostic, File, List, Node, Parsed, Section, Span};

/// Adds recipients to the alerts that it matches.
#[derive(Default, Deserialize, JsonSchema)]
#[serde(default, deny_unknown_fields)]
#[schemars(rename = "Route", extend("required" = ["notify"]))]
pub struct RawRoute {
    /// Filters over `trigger`, `severity` and labels, all of which must hold. Default: every alert.
    r#match: List<Parsed<Filter>>,
    /// Recipients.
    notify: List<String>,
    /// They hear only of an alert that has fired this long, and is not acknowledged.
    after: Option<Duration>,
}

/// Holds back the effects of a cause while that is firing.
#[derive(Default, Deserialize, JsonSchema)]
#[serde(default, deny_unknown_fields)]
#[schemars(rename = "Inhibition", extend("required" = ["when", "hold"]))]
pub struct RawInhibition {
    /// Filters that the cause must pass.
    when: List<Parsed<Filter>>,
    /// Filters that an alert must pass to be held back.
    hold: List<Parsed<Filter>>,
    /// Labels that both must have, with the same values.
    same: List<String>,
}

/// A place in the configuration.
#[derive(Clone, Debug)]
pub struct Place(Arc<File>, Span);

impl Place {
    pub fn new(yaml: &Section, span: Span) -> Place {
        Place(yaml.file.clone(), span)
    }

    pub fn warning(&self, text: impl AsRef<str>) -> Diagnostic {
        Diagnostic::warning(&self.0, self.1.clone(), text)
    }
}

impl std::fmt::Display for Place {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        write!(f, "{}:{}", self.0.name, self.0.line_at(self.1.start).0)
    }
}

#[derive(Debug)]
pub struct Route {
    pub matcher: Match,
    pub notify: Vec<String>,
    /// Zero for at once.
    pub after: Duration,
    pub place: Place,
}

#[derive(Debug)]
pub struct Inhibition {
    pub when: Match,
    pub hold: Match,
    pub same: Vec<String>,
    pub place: Place,
}

fn matcher(yaml: &mut Section, key: &str, filters: List<Parsed<Filter>>) -> Match {
    let matcher = Match(filters.0.into_iter().map(|filter| filter.0).collect());
    matcher.errors().for_each(|error| yaml.error(key, error));
    matcher
}

/// Reads each item under `key`, which must have the `required` keys. Those come with an example of a value.
fn read_each<T>(
    root: &mut Section,
    key: &str,
    required: &[(&str, &str)],
    read: impl Fn(&mut Section, Place) -> T,
) -> Vec<T> {
    let items = root.node.get(key).map_or(&[][..], Node::items).iter().filter_map(|node| {
        let mut yaml = root.at(node);
        let place = Place::new(&yaml, node.entries().first().map_or(node, |(key, _)| key).span.clone());
        let item = read(&mut yaml, place);
        for (key, example) in required {
            yaml.refuse_if(yaml.lacks(key), key, &format!("`{key}` is missing; add one such as `{key}: {example}`"));
        }
        yaml.is_sound().then_some(item)
    });
    items.collect()
}

pub fn read_routes(root: &mut Section) -> Vec<Route> {
    let config = root.node;
    read_each(root, "routes", &[("notify", "[ops]")], |yaml, place| {
        let raw: RawRoute = yaml.read();
        let notify = read_recipient_names(yaml, config, raw.notify.0);
        // A route cannot take recipients away, although one without any might look as if it did.
        let is_empty = yaml.node.get("notify").is_some_and(|names| names.items().is_empty());
        yaml.refuse_if(
            is_empty,
            "notify",
            "`notify` is empty, and a route only adds recipients; name one, or remove the route",
        );
        Route { matcher: matcher(yaml, "match", raw.r#match), notify, after: raw.after.unwrap_or_default(), place }
    })
}

pub fn read_inhibitions(root: &mut Section) -> Vec<Inhibition> {
    read_each(
        root,
        "inhibit",
        &[("when", "[trigger = rack-down]"), ("hold", "[severity != critical]")],
        |yaml, place| {
            let raw: RawInhibition = yaml.read();
            let is_list = raw.same.0.iter().all(|name| !name.contains(", "));
            yaml.refuse_if(
                !is_list,
                "same",
                "this reads as one label with a comma in its name; write a list: `same: [rack, zone]`",
            );
            Inhibition {
                when: matcher(yaml, "when", raw.when),
                hold: matcher(yaml, "hold", raw.hold),
                same: raw.same.0,
                place,
            }
        },
    )
}

/// Checks the `names` under `notify` against the recipients of `config`, and drops those that are repeated.
pub fn read_recipient_names(yaml: &mut Section, config: &Node, names: Vec<String>) -> Vec<String> {
    let known = config.get("recipients").into_iter().flat_map(Node::entries).filter_map(|(name, _)| name.text());
    let known = Vec::from_iter(known.chain([CONSOLE]));
    for name in names.iter().filter(|name| !known.contains(&name.as_str())) {
        yaml.error(
            "notify",
            format!("the configuration has no recipient {}; {}", quote(name), suggest(name, known.iter().copied())),
        );
    }
    indexmap::IndexSet::<String>::from_iter(names).into_iter().collect()
}
