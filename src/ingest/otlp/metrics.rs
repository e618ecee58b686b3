//! From data points to samples.

use super::attributes::{Cells, number_text, text_of, too_large};
use super::message::{Message, Tag};
use super::{Encoding, Fault, Inherited, Reading};
use crate::model::wording::quote;
use crate::model::{Samples, SeriesKind, Time};

const NO_RECORDED_VALUE: i64 = 1;
/// What a sample costs beyond its name and labels.
const OVERHEAD: usize = 32;

#[derive(Clone, Copy, PartialEq)]
enum Shape {
    Gauge,
    Sum,
    Histogram,
    ExponentialHistogram,
    Summary,
}

/// Each with its field in a metric, and the field numbers of its points' attributes and flags.
const SHAPES: [(Shape, Tag, u64, u64); 5] = [
    (Shape::Gauge, (5, "gauge"), 7, 8),
    (Shape::Sum, (7, "sum"), 7, 8),
    (Shape::Histogram, (9, "histogram"), 9, 10),
    (Shape::ExponentialHistogram, (10, "exponentialHistogram"), 1, 10),
    (Shape::Summary, (11, "summary"), 7, 8),
];

fn refused(cause: &str) -> Fault {
    Fault::Refused(cause.to_owned())
}

pub fn read_metrics(body: &[u8], encoding: Encoding, reading: &mut Reading) -> Result<Samples, Fault> {
    let mut samples = Samples::default();
    let names = ["resourceMetrics", "scopeMetrics", "metrics"];
    reading.walk(&Message::new(body, encoding)?, names, |reading, inherited, metric| {
        let name = metric.text((1, "name"))?.unwrap_or_default();
        let subject = || format!("the metric {}", quote(&name));
        let mut is_known = false;
        for (shape, tag, attributes, flags) in SHAPES {
            let Some(data) = metric.child(tag)? else { continue };
            is_known = true;
            let series = Series { name: &name, shape, kind: kind_of(shape, &data)?, attributes, inherited };
            data.each((1, "dataPoints"), |point| {
                if point.integer((flags, "flags"))?.unwrap_or(0) & NO_RECORDED_VALUE != 0 {
                    return Ok(());
                }
                let outcome = series.add(point, reading, &mut samples);
                reading.settle(outcome, subject)
            })?;
        }
        if is_known { Ok(()) } else { reading.settle(Err(refused("it has no data of a known type")), subject) }
    })?;
    Ok(samples)
}

fn kind_of(shape: Shape, data: &Message) -> Result<Option<SeriesKind>, Fault> {
    if matches!(shape, Shape::Gauge | Shape::Summary) {
        return Ok(Some(SeriesKind::Plain));
    }
    Ok(match data.integer((2, "aggregationTemporality"))? {
        Some(1) => Some(SeriesKind::Delta),
        Some(2) => Some(SeriesKind::Plain),
        _ => None,
    })
}

/// What the points of one metric share.
struct Series<'a> {
    name: &'a str,
    shape: Shape,
    kind: Option<SeriesKind>,
    attributes: u64,
    inherited: Inherited<'a>,
}

impl Series<'_> {
    /// Adds all the samples of `point`, or refuses it before the first.
    fn add(&self, point: &Message, reading: &mut Reading, samples: &mut Samples) -> Result<(), Fault> {
        let kind = self.kind.ok_or_else(|| refused("its temporality is neither delta (1) nor cumulative (2)"))?;
        if self.name.is_empty() {
            return Err(refused("it has no name"));
        }
        let time = reading.time(point.fixed((3, "timeUnixNano"))?)?;
        let own = Cells::read(point, self.attributes, &reading.limits)?;
        let cells = reading.combine(self.inherited, &own)?;
        let bytes = self.name.len() + cells.iter().map(|cells| cells.bytes).sum::<usize>();
        if bytes > reading.limits.event_bytes {
            return Err(too_large(reading.limits.event_bytes));
        }
        let cost = bytes + OVERHEAD + 2 * cells.iter().map(|cells| cells.fields.len()).sum::<usize>();
        reading.spend(cost)?;

        let fields = cells.iter().flat_map(|cells| &cells.fields);
        let texts: Vec<_> = fields.map(|(name, field)| (name.as_str(), text_of(field))).collect();
        let mut labels: Vec<_> = texts.iter().map(|(name, text)| (*name, &**text)).collect();
        labels.sort_by_key(|(name, _)| *name);
        let mut out = Output { samples, name: self.name, kind, time, labels };

        let (suffix, label, parts) = match self.shape {
            Shape::Gauge | Shape::Sum => {
                out.add("", None, number(point)?);
                return Ok(());
            }
            Shape::Histogram => (".bucket", "le", buckets(point)?),
            Shape::Summary => ("", "quantile", quantiles(point, reading)?),
            Shape::ExponentialHistogram => ("", "", Vec::new()),
        };
        if !parts.is_empty() && out.labels.iter().any(|(name, _)| *name == label) {
            return Err(Fault::Refused(format!("its attribute `{label}` would be overwritten; rename it")));
        }
        reading.spend((cost + OVERHEAD).saturating_mul(parts.len() + 1))?;
        out.add(".count", None, point.fixed((4, "count"))? as f64);
        // Only a summary's sum is not optional, so there absence means 0.
        if let Some(sum) = point.double((5, "sum"))?.or((self.shape == Shape::Summary).then_some(0.0)) {
            out.add(".sum", None, sum);
        }
        for (mark, value) in parts {
            let mark = if mark == f64::INFINITY { "+Inf".to_owned() } else { number_text(mark) };
            out.add(suffix, Some((label, &mark)), value);
        }
        Ok(())
    }
}

struct Output<'a> {
    samples: &'a mut Samples,
    name: &'a str,
    kind: SeriesKind,
    time: Time,
    labels: Vec<(&'a str, &'a str)>,
}

impl Output<'_> {
    fn add(&mut self, suffix: &str, label: Option<(&str, &str)>, value: f64) {
        let mut labels: Vec<_> = self.labels.iter().copied().chain(label).collect();
        self.samples.start_series(self.kind, &[self.name, suffix].concat(), &mut labels);
        self.samples.push(self.time, value);
    }
}

fn number(point: &Message) -> Result<f64, Fault> {
    let whole = point.signed_fixed((6, "asInt"))?.map(|whole| whole as f64);
    let value = point.double((4, "asDouble"))?.or(whole).ok_or_else(|| refused("a point has no value"))?;
    if value.is_finite() { Ok(value) } else { Err(refused("a point is NaN or infinite")) }
}

/// Each upper bound, with the count of all that is no greater.
fn buckets(point: &Message) -> Result<Vec<(f64, f64)>, Fault> {
    let (counts, mut bounds) = (point.fixed_list((6, "bucketCounts"))?, point.double_list((7, "explicitBounds"))?);
    if counts.is_empty() && bounds.is_empty() {
        return Ok(Vec::new());
    }
    if counts.len() != bounds.len() + 1 || !bounds.is_sorted_by(|low, high| low < high) {
        return Err(refused("its bounds must rise, and be one fewer than its bucket counts"));
    }
    if bounds.iter().any(|bound| bound.is_nan()) {
        return Err(refused("a bound is NaN"));
    }
    // A sender's own bound at infinity leaves the last bucket empty.
    if bounds.last() != Some(&f64::INFINITY) {
        bounds.push(f64::INFINITY);
    }
    let totals = counts.into_iter().scan(0.0, |total, count| {
        *total += count as f64;
        Some(*total)
    });
    Ok(bounds.into_iter().zip(totals).collect())
}

fn quantiles(point: &Message, reading: &mut Reading) -> Result<Vec<(f64, f64)>, Fault> {
    let mut all = Vec::new();
    point.each((6, "quantileValues"), |pair| {
        all.push((pair.double((1, "quantile"))?.unwrap_or(0.0), pair.double((2, "value"))?.unwrap_or(0.0)));
        reading.spend(OVERHEAD)
    })?;
    Ok(all)
}
