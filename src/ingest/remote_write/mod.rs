//! Prometheus remote write 1.0 and 2.0. The protobuf is parsed in place, so a series needs no allocation.

#[cfg(test)]
mod tests;

use super::native_histogram::NativeHistogram;
use super::protobuf::{WireValue, take_field, take_varint};
use crate::model::histogram::{ALL, BOUND};
use crate::model::wording::quote;
use crate::model::{Refusals, Sample, Samples, SeriesKind, Time, write_key};

/// The NaN with which Prometheus ends a series.
const STALE_MARKER: u64 = 0x7ff0_0000_0000_0002;
/// In version 2.0 a long label can be named again in a byte, so keys may grow to this many times `request_bytes`.
const MAX_EXPANSION: usize = 4;
/// What a bucket of a native histogram costs besides its series' labels.
const BUCKET_BYTES: usize = 96;
const DAMAGED: &str = "the protobuf of a series is damaged";

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum WriteVersion {
    /// `prometheus.WriteRequest`.
    One,
    /// `io.prometheus.write.v2.Request`.
    Two,
}

#[derive(Debug, PartialEq, Eq, thiserror::Error)]
pub enum WriteError {
    #[error("the body is not a remote write request: the protobuf is damaged in the field that starts at byte {0}")]
    Malformed(usize),
    #[error(
        "set Content-Type to application/x-protobuf with the `proto` that the body has: \
         `prometheus.WriteRequest` for remote write 1.0, or `io.prometheus.write.v2.Request` for 2.0"
    )]
    OtherVersion,
    #[error("with its labels written out, the request is over {MAX_EXPANSION} times limits.request_bytes; send less")]
    TooLarge,
}

/// The native histograms of a request, and the samples and ends that they became.
#[derive(Clone, Copy, Default)]
pub struct HistogramCounts {
    pub histograms: usize,
    pub their_samples: usize,
}

/// Returns the samples and refusals of a decompressed request. Metadata and exemplars are ignored.
pub fn read_request(
    body: &[u8],
    version: WriteVersion,
    request_bytes: usize,
) -> Result<(Samples, Refusals, HistogramCounts), WriteError> {
    let mut decoder = WriteDecoder { samples: Samples::for_body(body.len(), decode_key), ..WriteDecoder::default() };
    decoder.budget = request_bytes.saturating_mul(MAX_EXPANSION);
    if version == WriteVersion::Two {
        for_each_field(body, |number, field| {
            if let (4, WireValue::Bytes(symbol)) = (number, field) {
                decoder.budget = decoder.budget.checked_sub(size_of::<&str>()).ok_or(WriteError::TooLarge)?;
                decoder.symbols.push(str::from_utf8(symbol).ok());
            }
            Ok(())
        })?;
    }
    for_each_field(body, |number, field| {
        let read = match (version, number, field) {
            (WriteVersion::One, 1, WireValue::Bytes(series)) if let Some((labels, sample)) = split_usual(series) => {
                decoder.samples.add_encoded(labels, sample);
                return Ok(());
            }
            (WriteVersion::One, 1, WireValue::Bytes(series)) => decoder.series_of_version_1(series),
            (WriteVersion::Two, 5, WireValue::Bytes(series)) => {
                let read = decoder.series_of_version_2(series);
                let bytes = decoder.labels.iter().map(|(name, value)| 2 + name.len() + value.len()).sum::<usize>();
                decoder.budget = decoder
                    .budget
                    .checked_sub(bytes + decoder.metric.map_or(0, str::len))
                    .ok_or(WriteError::TooLarge)?;
                read
            }
            // The series of the other version would otherwise look like an empty request.
            (WriteVersion::One, 4 | 5, WireValue::Bytes(_)) | (WriteVersion::Two, 1, WireValue::Bytes(_)) => {
                return Err(WriteError::OtherVersion);
            }
            (WriteVersion::One, 1, _) | (WriteVersion::Two, 5, _) => None,
            _ => return Ok(()),
        };
        match read {
            Some(()) => decoder.finish_series()?,
            None => decoder.refusals.add(1, || DAMAGED.to_owned()),
        }
        Ok(())
    })?;
    Ok((decoder.samples, decoder.refusals, decoder.counts))
}

/// The encoded labels and the sample of a series of version 1.0 that has just one sample, as nearly all have.
#[inline(always)]
fn split_usual(series: &[u8]) -> Option<(&[u8], Sample)> {
    let mut rest = series;
    while let [Samples::ENCODED, ..] = rest {
        take_field(&mut rest)?;
    }
    let labels = &series[..series.len() - rest.len()];
    let (2, WireValue::Bytes(sample)) = take_field(&mut rest)? else { return None };
    let Point { millis, value, .. } = read_sample(sample)?;
    let sample = Sample { time: Time::from_millis(millis)?, value };
    (rest.is_empty() && !labels.is_empty() && value.is_finite()).then_some((labels, sample))
}

fn decode_key(labels: &[u8], key: &mut Vec<u8>) -> Result<(), String> {
    let mut decoder = WriteDecoder { labels: Vec::with_capacity(16), ..WriteDecoder::default() };
    decoder.series_of_version_1(labels).ok_or(DAMAGED)?;
    if let Some(fault) = decoder.fault() {
        return Err(decoder.describe(fault));
    }
    write_key(key, SeriesKind::Plain, None, decoder.metric.unwrap_or_default(), &mut decoder.labels);
    Ok(())
}

#[inline(always)]
fn for_each_field<'a>(
    body: &'a [u8],
    mut visit: impl FnMut(u64, WireValue<'a>) -> Result<(), WriteError>,
) -> Result<(), WriteError> {
    let mut rest = body;
    while !rest.is_empty() {
        let start = body.len() - rest.len();
        let (number, field) = take_field(&mut rest).ok_or(WriteError::Malformed(start))?;
        visit(number, field)?;
    }
    Ok(())
}

#[derive(Clone, Copy, Default)]
struct Point {
    millis: i64,
    value: f64,
    /// When its counter started, in milliseconds, or 0. Only in version 2.0.
    start: i64,
}

#[derive(Default)]
struct WriteDecoder<'a> {
    samples: Samples,
    refusals: Refusals,
    counts: HistogramCounts,
    /// How many more bytes the request may grow by.
    budget: usize,
    /// `None` for one that is not UTF-8.
    symbols: Vec<Option<&'a str>>,
    /// The rest describes the current series, and is reused for each.
    metric: Option<&'a str>,
    labels: Vec<(&'a str, &'a str)>,
    points: Vec<Point>,
    histograms: Vec<&'a [u8]>,
    /// The start that version 2.0 gives for the whole series, in milliseconds, or 0.
    created: i64,
    error: Option<&'static str>,
}

impl<'a> WriteDecoder<'a> {
    fn start_series(&mut self) {
        self.labels.clear();
        self.points.clear();
        self.histograms.clear();
        (self.metric, self.created, self.error) = (None, 0, None);
    }

    #[inline(always)]
    fn add_label(&mut self, label: Option<(&'a str, &'a str)>) {
        match label {
            Some(("__name__", _)) if self.metric.is_some() => self.error = Some("has two names"),
            Some(("__name__", value)) => self.metric = Some(value),
            Some(("", _)) => self.error = Some("has a label without a name"),
            Some(label) => self.labels.push(label),
            None => self.error = Some("has a label that is not UTF-8"),
        }
    }

    #[inline(always)]
    fn add_point(&mut self, point: Point) {
        if point.value.is_finite() || point.value.to_bits() == STALE_MARKER {
            self.points.push(point);
        }
    }

    /// Reads one `TimeSeries`. Returns `None` if its protobuf is malformed.
    fn series_of_version_1(&mut self, mut message: &'a [u8]) -> Option<()> {
        self.start_series();
        while !message.is_empty() {
            match take_field(&mut message)? {
                (1, WireValue::Bytes(label)) => {
                    let (name, value) = read_label(label)?;
                    self.add_label(str::from_utf8(name).ok().zip(str::from_utf8(value).ok()));
                }
                (2, WireValue::Bytes(sample)) => self.add_point(Point { start: 0, ..read_sample(sample)? }),
                (4, WireValue::Bytes(histogram)) => self.histograms.push(histogram),
                (1 | 2 | 4, _) => return None,
                _ => {}
            }
        }
        Some(())
    }

    fn series_of_version_2(&mut self, mut message: &'a [u8]) -> Option<()> {
        self.start_series();
        let mut name = None;
        // References come in pairs, packed or one by one.
        let mut refer = |decoder: &mut Self, reference: u64| {
            let symbol = *decoder.symbols.get(usize::try_from(reference).ok()?)?;
            match name.take() {
                Some(name) => decoder.add_label(Option::zip(name, symbol)),
                None => name = Some(symbol),
            }
            Some(())
        };
        while !message.is_empty() {
            match take_field(&mut message)? {
                (1, WireValue::Varint(reference)) => refer(self, reference)?,
                (1, WireValue::Bytes(mut references)) => {
                    while !references.is_empty() {
                        refer(self, take_varint(&mut references)?)?;
                    }
                }
                (2, WireValue::Bytes(sample)) => self.add_point(read_sample(sample)?),
                (3, WireValue::Bytes(histogram)) => self.histograms.push(histogram),
                // Earlier drafts of the specification have the start here, and later ones in each sample.
                (6, WireValue::Varint(millis)) => self.created = millis.cast_signed(),
                (1..=3, _) => return None,
                _ => {}
            }
        }
        self.points.iter_mut().filter(|point| point.start == 0).for_each(|point| point.start = self.created);
        name.is_none().then_some(())
    }

    /// What is wrong with the current series' labels, if anything.
    #[inline(always)]
    fn fault(&mut self) -> Option<&'static str> {
        self.error
            .or_else(|| self.metric.is_none_or(str::is_empty).then_some("has no `__name__` label"))
            .or_else(|| has_duplicate_name(&mut self.labels).then_some("has two labels of one name"))
    }

    fn describe(&self, fault: &str) -> String {
        match (self.metric.unwrap_or_default(), self.labels.first()) {
            ("", Some((name, value))) => format!("a series whose {} is {} {fault}", quote(name), quote(value)),
            ("", None) => format!("a series {fault}"),
            (metric, _) => format!("a series of {} {fault}", quote(metric)),
        }
    }

    #[inline(always)]
    fn finish_series(&mut self) -> Result<(), WriteError> {
        let count = self.points.len() + self.histograms.len();
        if count == 0 {
            return Ok(());
        }
        if let Some(fault) = self.fault() {
            let cause = self.refusals.cause.is_none().then(|| self.describe(fault));
            self.refusals.add(count, || cause.unwrap_or_default());
            return Ok(());
        }
        let WriteDecoder { samples, refusals, labels, points, metric, histograms, .. } = self;
        let metric = metric.unwrap_or_default();
        samples.start_series(SeriesKind::Plain, metric, labels);
        for &Point { millis, value, start } in points.iter() {
            match Time::from_millis(millis) {
                Some(time) if value.is_nan() => samples.note_end(time),
                Some(time) => {
                    samples.push(time, value);
                    if start != 0 {
                        samples.note_start(Time::from_millis(start), time);
                    }
                }
                None => refusals.add(1, || {
                    let metric = quote(metric);
                    format!("the time {millis} of a sample of {metric} is out of range; send milliseconds since 1970")
                }),
            }
        }
        if histograms.is_empty() { Ok(()) } else { self.add_histograms(metric) }
    }

    /// Adds a series for each bucket under the metric's own name, and the usual `_count` and `_sum`.
    #[cold]
    fn add_histograms(&mut self, metric: &str) -> Result<(), WriteError> {
        let WriteDecoder { samples, refusals, labels, histograms, created, counts, budget, .. } = self;
        let key_bytes = metric.len() + labels.iter().map(|(name, value)| 2 + name.len() + value.len()).sum::<usize>();
        for message in histograms {
            // A bucket takes a byte at least, and this bounds the work before it is done.
            let affordable = *budget / BUCKET_BYTES >= message.len() / 2;
            let read = affordable.then(|| NativeHistogram::read(message)).ok_or(WriteError::TooLarge)?;
            let read = read.and_then(|histogram| Some((Time::from_millis(histogram.millis)?, histogram)));
            let Some((time, histogram)) = read.filter(|_| labels.iter().all(|(name, _)| *name != BOUND)) else {
                refusals
                    .add(1, || format!("a native histogram of {} is damaged, or has the label `le`", quote(metric)));
                continue;
            };
            let cost = (histogram.buckets.len() + 3).saturating_mul(key_bytes + BUCKET_BYTES);
            *budget = budget.checked_sub(cost).ok_or(WriteError::TooLarge)?;
            let (before, is_end) = (samples.len() + samples.ends(), histogram.sum.to_bits() == STALE_MARKER);
            let start = [histogram.start, *created].into_iter().find(|&start| start != 0).and_then(Time::from_millis);
            let totals = [("_count", "", histogram.count), ("_sum", "", histogram.sum), ("", ALL, histogram.count)];
            let buckets = histogram.buckets.iter().map(|(label, count)| ("", label.as_str(), *count));
            for (index, (suffix, bound, value)) in totals.into_iter().chain(buckets).enumerate() {
                let mut labels = Vec::from_iter(labels.iter().copied().chain([(BOUND, bound)]));
                samples.start_series(SeriesKind::Plain, &[metric, suffix].concat(), &mut labels);
                if is_end {
                    samples.note_end(time)
                } else {
                    samples.push(time, value)
                }
                if start.is_some() && index < totals.len() && !is_end {
                    samples.note_start(start, time);
                }
            }
            counts.histograms += 1;
            counts.their_samples += samples.len() + samples.ends() - before;
        }
        Ok(())
    }
}

/// Senders should sort their labels, so the usual case needs one pass and no sort.
fn has_duplicate_name(labels: &mut [(&str, &str)]) -> bool {
    if labels.is_sorted_by(|left, right| left.0.bytes().lt(right.0.bytes())) {
        return false;
    }
    labels.sort_unstable();
    labels.windows(2).any(|pair| pair[0].0 == pair[1].0)
}

#[inline]
fn read_label(mut message: &[u8]) -> Option<(&[u8], &[u8])> {
    let (mut name, mut value) = (&message[..0], &message[..0]);
    while !message.is_empty() {
        match take_field(&mut message)? {
            (1, WireValue::Bytes(bytes)) => name = bytes,
            (2, WireValue::Bytes(bytes)) => value = bytes,
            (1 | 2, _) => return None,
            _ => {}
        }
    }
    Some((name, value))
}

#[inline(always)]
fn read_sample(mut message: &[u8]) -> Option<Point> {
    let Point { mut millis, mut value, mut start } = Point::default();
    // Fast path: the value followed by the timestamp.
    if let [0x09, rest @ ..] = message
        && let Some((bytes, [0x10, rest @ ..])) = rest.split_first_chunk()
    {
        (value, message) = (f64::from_le_bytes(*bytes), rest);
        millis = take_varint(&mut message)?.cast_signed();
    }
    while !message.is_empty() {
        match take_field(&mut message)? {
            (1, WireValue::Double(number)) => value = number,
            (2, WireValue::Varint(number)) => millis = number.cast_signed(),
            (3, WireValue::Varint(number)) => start = number.cast_signed(),
            (1 | 2, _) => return None,
            _ => {}
        }
    }
    Some(Point { millis, value, start })
}
