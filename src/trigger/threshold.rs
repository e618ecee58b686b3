//! Limits, bands and severity levels.

use std::fmt;

use schemars::JsonSchema;
use serde::{Deserialize, Serialize};

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize, JsonSchema)]
#[serde(rename_all = "snake_case")]
pub enum Severity {
    Info,
    Warning,
    Error,
    Critical,
}

impl Severity {
    pub const ALL: [Severity; 4] = [Severity::Info, Severity::Warning, Severity::Error, Severity::Critical];

    pub fn named(name: &str) -> Option<Severity> {
        Severity::ALL.into_iter().find(|severity| severity.name() == name)
    }

    pub fn name(self) -> &'static str {
        match self {
            Severity::Info => "info",
            Severity::Warning => "warning",
            Severity::Error => "error",
            Severity::Critical => "critical",
        }
    }
}

#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Direction {
    Up,
    Down,
}

impl Direction {
    /// Multiply by this so that "further past the limit" always means "larger".
    pub fn sign(self) -> f64 {
        match self {
            Direction::Up => 1.0,
            Direction::Down => -1.0,
        }
    }
}

#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Relation {
    Above,
    AtLeast,
    Below,
    AtMost,
    Equal,
    NotEqual,
}

/// One side of a threshold.
#[derive(Clone, Copy, Debug, PartialEq)]
pub struct Bound {
    pub relation: Relation,
    pub limit: f64,
}

impl Bound {
    /// Stands in where every value alerts.
    pub const ANY: Bound = Bound { relation: Relation::AtLeast, limit: f64::NEG_INFINITY };

    #[inline]
    pub fn is_crossed_by(self, value: f64) -> bool {
        match self.relation {
            Relation::Above => value > self.limit,
            Relation::AtLeast => value >= self.limit,
            Relation::Below => value < self.limit,
            Relation::AtMost => value <= self.limit,
            Relation::Equal => value == self.limit,
            Relation::NotEqual => value != self.limit,
        }
    }

    /// The side of the limit that alerts. A test for equality has none.
    pub fn direction(self) -> Option<Direction> {
        match self.relation {
            Relation::Above | Relation::AtLeast => Some(Direction::Up),
            Relation::Below | Relation::AtMost => Some(Direction::Down),
            Relation::Equal | Relation::NotEqual => None,
        }
    }

    /// The [`Direction::sign`], or 1 if there is no direction.
    pub fn sign(self) -> f64 {
        self.direction().map_or(1.0, Direction::sign)
    }

    /// How far `value` lies past the limit; negative on the healthy side.
    fn excess(self, value: f64) -> f64 {
        match self.relation {
            _ if self == Bound::ANY => value,
            Relation::Equal => -(value - self.limit).abs(),
            Relation::NotEqual => (value - self.limit).abs(),
            Relation::Above | Relation::AtLeast | Relation::Below | Relation::AtMost => {
                (value - self.limit) * self.sign()
            }
        }
    }

    /// The bound for a key such as `above`, or `None` for any other key.
    pub fn from_key(key: &str, limit: f64) -> Option<Bound> {
        use Relation::*;
        let all = [Above, AtLeast, Below, AtMost, Equal, NotEqual].map(|relation| Bound { relation, limit });
        all.into_iter().find(|bound| bound.key() == key)
    }

    /// Its key in YAML and JSON.
    pub fn key(self) -> &'static str {
        match self.relation {
            Relation::Above => "above",
            Relation::AtLeast => "at_least",
            Relation::Below => "below",
            Relation::AtMost => "at_most",
            Relation::Equal => "equal",
            Relation::NotEqual => "not_equal",
        }
    }
}

impl fmt::Display for Bound {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        if *self == Bound::ANY {
            return f.write_str("any series");
        }
        let to = if self.direction().is_none() { " to" } else { "" };
        write!(f, "{}{to} {}", self.key().replace('_', " "), self.limit)
    }
}

#[derive(Default, Deserialize, JsonSchema)]
#[serde(default, deny_unknown_fields)]
#[schemars(rename = "Threshold")]
pub struct RawLevel {
    pub above: Option<f64>,
    pub at_least: Option<f64>,
    pub below: Option<f64>,
    pub at_most: Option<f64>,
    /// Alone in its level.
    pub equal: Option<f64>,
    /// Alone in its level.
    pub not_equal: Option<f64>,
    /// Holds a firing alert until the value is back at or past this.
    pub recover: Option<f64>,
    /// Default: `critical`.
    pub severity: Option<Severity>,
}

#[derive(Clone, Debug, PartialEq)]
pub struct Level {
    /// A single bound, or for a band the upper bound followed by the lower.
    pub bounds: Vec<Bound>,
    /// Only set with a single bound, and never on its alerting side.
    pub recover: Option<f64>,
    pub severity: Severity,
}

impl Level {
    pub fn above(limit: f64, severity: Severity) -> Level {
        Level { bounds: vec![Bound { relation: Relation::Above, limit }], recover: None, severity }
    }

    #[inline]
    pub fn crossed_bound(&self, value: f64) -> Option<Bound> {
        self.bounds.iter().copied().find(|bound| bound.is_crossed_by(value))
    }

    /// Whether `recover` keeps an alert firing at `value`.
    pub fn holds(&self, value: f64) -> bool {
        let sign = self.bounds[0].sign();
        self.recover.is_some_and(|recover| value * sign > recover * sign)
    }

    /// Its keys and their values, without the severity.
    pub fn limits(&self) -> impl Iterator<Item = (&'static str, f64)> {
        let bounds = self.bounds.iter().filter(|&&bound| bound != Bound::ANY).map(|bound| (bound.key(), bound.limit));
        bounds.chain(self.recover.map(|limit| ("recover", limit)))
    }

    fn new(raw: &RawLevel) -> Result<Level, String> {
        use Relation::*;
        let limits = [raw.above, raw.at_least, raw.below, raw.at_most, raw.equal, raw.not_equal];
        let written = [Above, AtLeast, Below, AtMost, Equal, NotEqual].into_iter().zip(limits);
        let bounds = Vec::from_iter(written.filter_map(|(relation, limit)| Some(Bound { relation, limit: limit? })));
        if let Some(exact) = bounds.iter().find(|bound| bound.direction().is_none())
            && (bounds.len() > 1 || raw.recover.is_some())
        {
            let (key, limit) = (exact.key(), exact.limit);
            return Err(format!("`{key}` stands alone in its level; write `{{{key}: {limit}}}`, or a list of levels"));
        }
        if bounds.windows(2).any(|pair| pair[0].direction() == pair[1].direction()) {
            return Err("two limits point the same way; keep one of them".to_owned());
        }
        match (bounds.as_slice(), raw.recover) {
            ([], _) => {
                Err("the threshold has no limit; write `threshold: {above: 100}`, or `at_least`, `below`, `at_most`, `equal` or `not_equal`"
                    .to_owned())
            }
            ([_, _], Some(_)) => {
                Err("`recover` needs a threshold with one direction; remove it, or write two triggers".to_owned())
            }
            ([upper, lower], _)
                if upper.limit < lower.limit
                    || (upper.limit == lower.limit && upper.relation == AtLeast && lower.relation == AtMost) =>
            {
                Err(format!("every value is {upper} or {lower}; a band alerts outside itself, so swap the two numbers"))
            }
            ([bound], Some(recover)) if recover != bound.limit && bound.is_crossed_by(recover) => {
                Err(format!("`recover: {recover}` is itself {bound}; put it on the healthy side of the limit"))
            }
            _ => Ok(Level { bounds, recover: raw.recover, severity: raw.severity.unwrap_or(Severity::Critical) }),
        }
    }
}

impl fmt::Display for Level {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(&self.bounds.iter().map(Bound::to_string).collect::<Vec<_>>().join(" or "))
    }
}

/// At least one level, by rising severity.
#[derive(Clone, Debug, PartialEq)]
pub struct Threshold(pub Vec<Level>);

impl Threshold {
    /// An error includes the index of the level that caused it.
    pub(super) fn new(raw: &[RawLevel]) -> Result<Threshold, (usize, String)> {
        let mut levels: Vec<Level> = Vec::new();
        for (index, raw) in raw.iter().enumerate() {
            let level = Level::new(raw).map_err(|error| (index, error))?;
            if levels.last().is_some_and(|milder| milder.severity >= level.severity) {
                let hint = "list them mildest first, each with its own `severity`: info, warning, error, critical";
                return Err((index, format!("this level is no more severe than the one before it; {hint}")));
            }
            levels.push(level);
        }
        if levels.is_empty() {
            return Err((0, "the threshold is empty; write `threshold: {above: 100}`".to_owned()));
        }
        Ok(Threshold(levels))
    }

    /// The highest severity that `value` crosses, or that `recover` holds. `firing` is the alert's current severity.
    #[inline]
    pub fn judge(&self, value: f64, firing: Option<Severity>) -> Option<Severity> {
        let applies = |level: &&Level| {
            level.crossed_bound(value).is_some() || (firing >= Some(level.severity) && level.holds(value))
        };
        self.0.iter().rev().find(applies).map(|level| level.severity)
    }

    /// The values strictly between these two cross no level.
    pub fn healthy_range(&self) -> (f64, f64) {
        let bounds = self.0.iter().flat_map(|level| &level.bounds);
        bounds.fold((f64::NEG_INFINITY, f64::INFINITY), |(low, high), bound| match bound.direction() {
            Some(Direction::Up) => (low, high.min(bound.limit)),
            Some(Direction::Down) => (low.max(bound.limit), high),
            None => (f64::INFINITY, high),
        })
    }

    pub fn mildest(&self) -> &Level {
        &self.0[0]
    }

    pub fn worst(&self) -> &Level {
        &self.0[self.0.len() - 1]
    }

    /// The level of `severity`, or the mildest if an edit has removed that one.
    pub fn level(&self, severity: Severity) -> &Level {
        self.0.iter().find(|level| level.severity == severity).unwrap_or(self.mildest())
    }

    /// How far `value` lies past the mildest level; negative on the healthy side.
    pub fn excess(&self, value: f64) -> f64 {
        let distances = self.mildest().bounds.iter().map(|bound| bound.excess(value));
        distances.fold(f64::NEG_INFINITY, f64::max)
    }
}

impl fmt::Display for Threshold {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        if let [only] = self.0.as_slice() {
            return only.fmt(f);
        }
        let levels = self.0.iter().map(|level| format!("{} {level}", level.severity.name()));
        f.write_str(&levels.collect::<Vec<_>>().join(", "))
    }
}
