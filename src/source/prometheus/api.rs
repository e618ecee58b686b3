//! Prometheus's HTTP API, and the differences between the servers that offer it.

use std::collections::BTreeMap;

use reqwest::header::CACHE_CONTROL;
use reqwest::{Method, RequestBuilder, StatusCode};
use serde::de::DeserializeOwned;
use serde::{Deserialize, Deserializer};

use crate::engine::OverLimit;
use crate::model::Duration;
use crate::model::histogram::{self, range_label};
use crate::source::SourceError;
use crate::source::remote::{Endpoint, Reply, TtlCache};

/// Servers use milliseconds, and so does every integer time in this module.
pub const MILLISECOND: i64 = Duration::millis(1).0;
const NAMES_BYTES: usize = 64 << 20;

/// Query parameters for particular servers. The others ignore them.
const SETTINGS: [(&str, &str); 4] = [
    // VictoriaMetrics would move times to suit its cache, and an instant query back by its latency offset.
    ("nocache", "1"),
    ("deny_partial_response", "1"),
    // Thanos.
    ("partial_response", "false"),
    // Its query frontend drops a zero, and the querier may then pick downsampled data. Only raw data is finer than 5m.
    ("max_source_resolution", "1s"),
];

/// Statuses that blame the request. A 401, 403 or 404 is about the whole source, and ends once that is mended.
const REFUSALS: [u16; 4] = [400, 413, 414, 422];
/// Thanos and VictoriaMetrics also answer 422 when a store behind them is away, and only their text tells.
const STORE_FAILURES: [&str; 5] =
    ["code = Unavailable", "code = Aborted", "code = DeadlineExceeded", "dial tcp", "cannot obtain connection"];

/// The first series reveals which ends a range includes. The second is NaN, which only MetricsQL drops.
const PROBE: &str = r#"label_replace(count_over_time(vector(1)[2s:1s]), "probe", "ends", "", "") or vector(0) / 0"#;

#[derive(Clone, Copy, Debug, PartialEq)]
pub enum PromDialect {
    /// Prometheus 2: a range includes both ends.
    Closed,
    /// Prometheus 3: a range includes its end, but not its start.
    LeftOpen,
    /// VictoriaMetrics, whose ranges are left-open too.
    MetricsQl,
}

/// An expression at `start`, and at each `step` from there to `end`.
pub struct PromQuery {
    pub text: String,
    pub start: i64,
    pub end: i64,
    pub step: i64,
}

impl PromQuery {
    pub fn instant(text: String, time: i64) -> PromQuery {
        PromQuery { text, start: time, end: time, step: 1 }
    }

    fn route(&self) -> (&'static str, Vec<(&'static str, String)>) {
        if self.start == self.end {
            return ("api/v1/query", vec![("time", seconds(self.start))]);
        }
        let step = format!("{}ms", self.step);
        ("api/v1/query_range", vec![("start", seconds(self.start)), ("end", seconds(self.end)), ("step", step)])
    }
}

impl std::fmt::Display for PromQuery {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        let (path, times) = self.route();
        write!(f, "# /{path}")?;
        times.iter().try_for_each(|(name, value)| write!(f, " {name}={value}"))?;
        write!(f, "\n{}", self.text)
    }
}

/// Formats a time as seconds. VictoriaMetrics truncates to milliseconds, and 0.999 as a float may be slightly less than
/// that, while Prometheus rounds. With a tenth of a millisecond added, both read the intended time.
fn seconds(millis: i64) -> String {
    match millis % 1_000 {
        0 => (millis / 1_000).to_string(),
        rest => format!("{}.{rest:03}1", millis / 1_000),
    }
}

#[derive(Deserialize)]
pub struct Series {
    pub metric: BTreeMap<String, String>,
    #[serde(default)]
    values: Vec<Sample>,
    value: Option<Sample>,
    #[serde(default)]
    histograms: Vec<(f64, NativeHistogram)>,
    histogram: Option<(f64, NativeHistogram)>,
}

#[derive(Deserialize)]
struct NativeHistogram {
    count: String,
    /// Which ends a bucket includes, its two bounds and its count.
    #[serde(default)]
    buckets: Vec<(u8, String, String, String)>,
}

impl Series {
    /// Itself, and a series for each bucket if it has native histograms.
    pub fn with_buckets(mut self) -> Vec<Series> {
        let (mut buckets, number) = (BTreeMap::<_, Vec<_>>::new(), |text: &str| text.parse().unwrap_or(f64::NAN));
        for (seconds, histogram) in std::mem::take(&mut self.histograms) {
            let own =
                histogram.buckets.iter().map(|(_, low, high, count)| (range_label(number(low), number(high)), count));
            for (label, count) in own.chain([(histogram::ALL.to_owned(), &histogram.count)]) {
                buckets
                    .entry(label)
                    .or_default()
                    .push(Sample { time: (seconds * 1e3).round() as i64, value: number(count) });
            }
        }
        let mut all = Vec::from_iter(buckets.into_iter().map(|(label, values)| {
            let metric = self.metric.clone().into_iter().chain([(histogram::BOUND.to_owned(), label)]).collect();
            Series { metric, values, value: None, histograms: Vec::new(), histogram: None }
        }));
        all.push(self);
        all
    }

    /// The samples, and for each native histogram the number of its observations.
    pub fn samples_and_counts(&self) -> impl Iterator<Item = Sample> {
        let counts = self.histograms.iter().chain(&self.histogram).map(|(seconds, histogram)| Sample {
            time: (seconds * 1e3).round() as i64,
            value: histogram.count.parse().unwrap_or(f64::NAN),
        });
        self.samples().chain(counts)
    }

    pub fn samples(&self) -> impl Iterator<Item = Sample> {
        self.values.iter().copied().chain(self.value)
    }
}

#[derive(Clone, Copy)]
pub struct Sample {
    pub time: i64,
    pub value: f64,
}

impl<'de> Deserialize<'de> for Sample {
    fn deserialize<D: Deserializer<'de>>(deserializer: D) -> Result<Sample, D::Error> {
        let (seconds, value): (f64, &str) = Deserialize::deserialize(deserializer)?;
        let value = value.parse().map_err(serde::de::Error::custom)?;
        Ok(Sample { time: (seconds * 1e3).round() as i64, value })
    }
}

#[derive(Deserialize)]
struct Results {
    result: Vec<Series>,
}

/// The result of a user's expression, which may be of any type.
#[derive(Deserialize)]
struct AnyResult {
    #[serde(rename = "resultType")]
    kind: String,
    result: Box<serde_json::value::RawValue>,
}

/// Whose query a reply is to.
#[derive(Clone, Copy, PartialEq)]
enum Author {
    /// PromQL's warnings say that some samples were left out, which makes our calculation wrong.
    Ratewatch,
    /// Prometheus runs a rule whatever PromQL warns of, and so do we.
    User,
}

#[derive(Deserialize)]
struct Answer<T> {
    status: String,
    data: Option<T>,
    error: Option<String>,
    warnings: Option<Vec<String>>,
    #[serde(default, rename = "isPartial")]
    is_partial: bool,
}

pub struct Api {
    pub endpoint: Endpoint,
    dialect: TtlCache<PromDialect>,
}

impl Api {
    pub fn new(endpoint: Endpoint) -> Api {
        Api { endpoint, dialect: TtlCache::new(Duration::minutes(1)) }
    }

    /// Detects the dialect with a probe query, because a version number says little about a proxy or a fork.
    pub async fn dialect(&self) -> Result<PromDialect, SourceError> {
        let probe = async {
            let now = crate::model::Time::now().seconds() * 1_000;
            let found = self.query(&PromQuery::instant(PROBE.to_owned(), now), NAMES_BYTES, OverLimit::Groups).await?;
            let ends = found.iter().find(|series| series.metric.contains_key("probe"));
            match (ends.and_then(|series| series.samples().next()).map(|sample| sample.value), found.len()) {
                (Some(3.0), 2) => Ok(PromDialect::Closed),
                (Some(2.0), 2) => Ok(PromDialect::LeftOpen),
                (Some(2.0), 1) => Ok(PromDialect::MetricsQl),
                _ => Err(self.endpoint.limiter.unavailable("cannot tell which ends of a range the server includes")),
            }
        };
        self.dialect.get("", probe).await
    }

    /// Fails with `excess` if the answer is larger than `limit` bytes.
    pub async fn query(&self, query: &PromQuery, limit: usize, excess: OverLimit) -> Result<Vec<Series>, SourceError> {
        Ok(self.send::<Results>(self.request(query), limit, excess, Author::Ratewatch).await?.result)
    }

    fn request(&self, query: &PromQuery) -> RequestBuilder {
        let (path, mut form) = query.route();
        form.extend([("query", query.text.clone()), ("timeout", self.endpoint.limiter.server_timeout().to_string())]);
        self.endpoint.request(Method::POST, path).form(&form)
    }

    /// Like [`Api::query`], for a user's expression. A scalar is a series without labels.
    pub async fn evaluate(
        &self,
        query: &PromQuery,
        limit: usize,
        excess: OverLimit,
    ) -> Result<Vec<Series>, SourceError> {
        // VictoriaMetrics would replace the last 30 seconds of a range with the point before them.
        let request = self.request(query).query(&[("latency_offset", "1ms")]);
        let (AnyResult { kind, result }, limiter) =
            (self.send(request, limit, excess, Author::User).await?, &self.endpoint.limiter);
        let is_scalar = kind == "scalar";
        if !is_scalar && kind != if query.start == query.end { "vector" } else { "matrix" } {
            return Err(limiter.rejected("the expression gives a range or a string, and not one value for each series"));
        }
        let reading = tokio::task::spawn_blocking(move || match is_scalar {
            true => serde_json::from_str(&format!(r#"[{{"metric": {{}}, "value": {result}}}]"#)),
            false => serde_json::from_str(result.get()),
        });
        let series = reading.await.map_err(|error| limiter.unavailable(error))?;
        series.map_err(|cause| {
            limiter
                .unavailable(format!("the answer is not Prometheus's: {}", self.endpoint.sanitize(&cause.to_string())))
        })
    }

    /// A list of names, such as `labels`.
    pub async fn list(&self, path: &str, parameters: &[(&str, String)]) -> Result<Vec<String>, SourceError> {
        let request = self.endpoint.request(Method::GET, &format!("api/v1/{path}")).query(parameters);
        self.send(request, NAMES_BYTES, OverLimit::Groups, Author::Ratewatch).await
    }

    async fn send<T>(
        &self,
        request: RequestBuilder,
        limit: usize,
        excess: OverLimit,
        author: Author,
    ) -> Result<T, SourceError>
    where
        T: DeserializeOwned + Send + 'static,
    {
        let (endpoint, limiter) = (&self.endpoint, &self.endpoint.limiter);
        let request = request.query(&SETTINGS).header(CACHE_CONTROL, "no-store");
        let Reply { status, body } = endpoint.send(request, limit, excess).await?;
        let reading = tokio::task::spawn_blocking(move || (serde_json::from_slice::<Answer<T>>(&body), body));
        let answer = match reading.await.map_err(|error| limiter.unavailable(error))? {
            (Ok(answer), _) => answer,
            (Err(cause), _) if status.is_success() => {
                let cause = endpoint.sanitize(&cause.to_string());
                return Err(limiter.unavailable(format!("the answer is cut short, or is not Prometheus's: {cause}")));
            }
            (Err(_), body) => return Err(self.failure(status, &String::from_utf8_lossy(&body))),
        };
        // Prometheus 2 lists mere hints among the warnings.
        let is_harmless = |warning: &str| match author {
            Author::Ratewatch => warning.starts_with("PromQL info:"),
            Author::User => warning.starts_with("PromQL ") || warning.ends_with("annotations omitted"),
        };
        let mut warnings = answer.warnings.iter().flatten().filter(|warning| !is_harmless(warning));
        let warning = warnings.next().map(String::as_str);
        if let Some(warning) = warning.or(answer.is_partial.then_some("some storage nodes are away")) {
            let cause = format!("the answer may be partial: {}", endpoint.sanitize(warning));
            // PromQL's own warnings are about the samples, so they would come again.
            let is_lasting = warning.starts_with("PromQL warning:");
            return Err(if is_lasting { limiter.rejected(cause) } else { limiter.unavailable(cause) });
        }
        let data = answer.data.filter(|_| status.is_success() && answer.status == "success");
        data.ok_or_else(|| self.failure(status, answer.error.as_deref().unwrap_or("there is no result")))
    }

    fn failure(&self, status: StatusCode, text: &str) -> SourceError {
        let cause = format!("{status}: {}", self.endpoint.sanitize(text));
        // Thanos wraps a store's refusal at one of its limits in `Aborted`.
        let is_store_away =
            STORE_FAILURES.iter().any(|mark| text.contains(mark)) && !text.contains("ResourceExhausted");
        if REFUSALS.contains(&status.as_u16()) && !is_store_away {
            self.endpoint.limiter.rejected(cause)
        } else {
            self.endpoint.limiter.unavailable(cause)
        }
    }
}
