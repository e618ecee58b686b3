//! The blobs in `rows.db`. A change here is a new format version.
//!
//! The readers refuse what the writers cannot have written. Checksums do not make that needless: files of the first
//! version had none, and get them over whatever bytes they hold.

use super::codec::{Decoder, Encoder};
use super::points::Points;
use super::sample_block::SampleBlock;
use crate::model::{Column, Events, Sample, Time, Window};

/// Encodes samples and their series ids in arrival order. Trailing zero bytes, common in whole numbers, are omitted.
/// A mark is a sample whose id is that of its series, negated.
pub fn write_sample_batch(samples: impl Iterator<Item = (i64, Sample)>) -> Vec<u8> {
    let mut out = Encoder::plain();
    out.bytes.reserve(samples.size_hint().0 * 14);
    let (mut last_id, mut last_time) = (0, 0);
    for (id, sample) in samples {
        let left_out = (sample.value.to_bits().trailing_zeros() / 8).min(7);
        let (tag, mut whole) = ((id - last_id) << 3 | i64::from(left_out), [0; 10]);
        whole[2..].copy_from_slice(&sample.value.to_be_bytes());
        // Fast path: a series that soon follows the one before, from the same scrape. Both varints take one byte.
        if (0..64).contains(&tag) && sample.time.0 == last_time {
            whole[0] = (tag << 1) as u8;
            out.bytes.extend_from_slice(&whole);
        } else {
            out.zigzag(tag);
            out.zigzag(sample.time.0.wrapping_sub(last_time));
            out.bytes.extend_from_slice(&whole[2..]);
        }
        out.bytes.truncate(out.bytes.len() - left_out as usize);
        (last_id, last_time) = (id, sample.time.0);
    }
    out.bytes
}

pub fn read_sample_batch(bytes: &[u8]) -> Option<Vec<(i64, Sample)>> {
    let mut input = Decoder(bytes);
    let mut samples = Vec::new();
    let (mut id, mut time) = (0i64, 0i64);
    while !input.0.is_empty() {
        let tag = input.zigzag()?;
        id = id.checked_add(tag >> 3)?;
        time = time.wrapping_add(input.zigzag()?);
        let (kept, mut value) = (8 - (tag & 7) as usize, [0; 8]);
        value[..kept].copy_from_slice(input.0.split_off(..kept)?);
        let value = Some(f64::from_be_bytes(value)).filter(|value| value.is_finite())?;
        samples.push((id, Sample { time: Time(time), value }));
    }
    Some(samples)
}

/// `series` must be sorted by id, and none may be empty. Times are stored as deltas, which compress well.
pub fn write_sample_block(series: &[(i64, &Points)]) -> Vec<u8> {
    let mut out = Encoder::compressing();
    let rows = series.iter().map(|(_, points)| points.times.len()).sum();
    let (mut steps, mut values) = (Vec::with_capacity(rows), Vec::with_capacity(rows));
    let (mut last_id, mut last_start) = (0, 0);
    out.varint(series.len() as u64);
    for &(id, points) in series {
        out.zigzag(id - last_id);
        out.varint(points.times.len() as u64);
        out.zigzag(points.times[0].wrapping_sub(last_start));
        (last_id, last_start) = (id, points.times[0]);
        steps.extend(points.times.windows(2).map(|pair| pair[1].wrapping_sub(pair[0])));
        values.extend_from_slice(&points.values);
    }
    out.steady_numbers::<i64>(&steps);
    out.steady_numbers::<f64>(&values);
    out.bytes
}

/// `max_rows` limits how far compressed lists may expand.
pub fn read_sample_block(bytes: &[u8], max_rows: usize) -> Option<SampleBlock> {
    let mut input = Decoder(bytes);
    let mut headers = Vec::new();
    let (mut id, mut start) = (0i64, 0i64);
    for _ in 0..input.varint()? {
        id = id.checked_add(input.zigzag()?)?;
        let count = input.varint().filter(|&count| count > 0)?;
        start = start.wrapping_add(input.zigzag()?);
        headers.push((id, count, start));
    }
    let mut steps = input.numbers::<i64>(max_rows)?.into_iter();
    let values = input.numbers::<f64>(max_rows)?;
    let is_valid = headers.is_sorted_by(|left, right| left.0 < right.0) && values.iter().all(|value| value.is_finite());
    let block = SampleBlock::new(values, headers.len(), |position, times| {
        let (id, count, mut time) = headers[position];
        times.push(time);
        for _ in 1..count {
            time = Some(time.wrapping_add(steps.next()?)).filter(|&next| next > time)?;
            times.push(time);
        }
        Some(id)
    });
    block.filter(|_| is_valid && steps.next().is_none())
}

pub fn write_event_batch(events: &Events) -> Vec<u8> {
    let mut out = Encoder::plain();
    write_times(&mut out, events);
    for (name, column) in &events.columns {
        out.text(name);
        write_column(&mut out, column);
    }
    out.bytes
}

pub fn read_event_batch(bytes: &[u8]) -> Option<Events> {
    let mut input = Decoder(bytes);
    // A batch is not compressed, so nothing in it may expand.
    let mut events = read_times(&mut input, 0)?;
    while !input.0.is_empty() {
        let (name, column) = (input.text(0)?, read_column(&mut input, events.len())?);
        events.columns.insert(name.into(), column).is_none().then_some(())?;
    }
    Some(events)
}

/// The times that a batch of either kind holds. A batch of samples never decodes as one of events.
pub fn batch_span(bytes: &[u8]) -> Option<Window> {
    match read_event_batch(bytes) {
        Some(events) => events.span(),
        None => Window::around(read_sample_batch(bytes)?.iter().map(|(_, sample)| sample.time)),
    }
}

/// The times that a block of either kind holds, given its samples or the times of its events.
pub fn block_span(bytes: &[u8]) -> Option<Window> {
    // This is asked when the block's record, with its count of rows, is damaged. Blocks are seldom a tenth as large.
    const MAX_ROWS: usize = 1 << 22;
    let events = read_block_times(bytes, MAX_ROWS);
    events.and_then(|events| events.span()).or_else(|| read_sample_block(bytes, MAX_ROWS)?.span())
}

/// Encodes the times and weights, which are stored separately from the columns.
pub fn write_times(out: &mut Encoder, events: &Events) {
    out.numbers(&events.times);
    out.numbers(&events.weights);
}

fn read_times(input: &mut Decoder, max_rows: usize) -> Option<Events> {
    let events = Events { times: input.numbers(max_rows)?, weights: input.numbers(max_rows)?, ..Events::default() };
    ([0, events.len()].contains(&events.weights.len()) && !events.weights.contains(&0)).then_some(events)
}

/// The times and weights of a sealed block, whose rows are in order. `max_rows` limits how far they may expand.
pub fn read_block_times(bytes: &[u8], max_rows: usize) -> Option<Events> {
    read_times(&mut Decoder(bytes), max_rows).filter(|events| events.times.is_sorted())
}

pub fn write_column(out: &mut Encoder, column: &Column) {
    out.numbers(&column.rows);
    out.numbers(&column.numbers);
    out.numbers(&column.codes);
    out.numbers(&Vec::from_iter(column.dictionary.iter().map(|text| text.len() as u32)));
    out.text(&String::from_iter(column.dictionary.iter().map(|text| &**text)));
}

/// A column of a table with `rows` rows.
pub fn read_column(input: &mut Decoder, rows: usize) -> Option<Column> {
    let mut column = Column {
        rows: input.numbers(rows)?,
        numbers: input.numbers(rows)?,
        codes: input.numbers(rows)?,
        ..Column::default()
    };
    let lengths = input.numbers::<u32>(rows)?;
    let text = input.text(lengths.iter().map(|&length| length as usize).sum())?;
    let mut rest = text.as_str();
    column.dictionary.reserve(lengths.len());
    for length in lengths {
        let (word, tail) = rest.split_at_checked(length as usize)?;
        column.dictionary.insert(word.into()).then_some(())?;
        rest = tail;
    }
    let entries = column.entries();
    let is_valid = entries <= rows
        && [column.rows.len(), column.numbers.len(), column.codes.len()]
            .iter()
            .all(|length| [0, entries].contains(length))
        && rest.is_empty()
        && !column.numbers.iter().any(|number| number.is_infinite())
        && column.rows.is_sorted_by(|left, right| left < right)
        && column.rows.last().is_none_or(|&row| (row as usize) < rows)
        && column.codes.iter().all(|&code| code as usize <= column.dictionary.len());
    is_valid.then_some(column)
}

#[cfg(test)]
mod tests {
    use super::*;

    fn block(series: &[(i64, &[i64], &[f64])]) -> Vec<u8> {
        let points = series.iter().map(|(id, times, values)| (*id, Points::new(times.to_vec(), values.to_vec())));
        let points = Vec::from_iter(points);
        write_sample_block(&Vec::from_iter(points.iter().map(|(id, points)| (*id, points))))
    }

    fn times(times: &[i64], weights: &[u32]) -> Vec<u8> {
        let mut out = Encoder::compressing();
        write_times(&mut out, &Events { times: times.to_vec(), weights: weights.to_vec(), ..Events::default() });
        out.bytes
    }

    /// Reads a column of a table with 100 rows, whose dictionary has words of these lengths.
    fn column(rows: &[u32], numbers: &[f64], lengths: &[u32], text: &str) -> Option<Column> {
        let mut out = Encoder::compressing();
        out.numbers(rows);
        out.numbers(numbers);
        out.numbers::<u32>(&[]);
        out.numbers(lengths);
        out.text(text);
        read_column(&mut Decoder(&out.bytes), 100)
    }

    #[test]
    fn samples_that_the_store_cannot_have_written_are_refused() {
        let batch = |value| write_sample_batch([(1, Sample { time: Time(1), value })].into_iter());
        assert!(read_sample_batch(&batch(f64::MAX)).is_some());
        assert!(read_sample_batch(&batch(f64::NAN)).is_none());

        let is_read = |series: &[(i64, &[i64], &[f64])]| read_sample_block(&block(series), 9).is_some();
        assert!(is_read(&[(1, &[i64::MIN, i64::MAX], &[1.0, 2.0]), (2, &[1], &[1.0])]));
        assert!(!is_read(&[(1, &[1, 2], &[1.0, f64::INFINITY])]));
        assert!(!is_read(&[(1, &[2, 1], &[1.0, 2.0])]));
        assert!(!is_read(&[(2, &[1], &[1.0]), (1, &[1], &[1.0])]));
    }

    #[test]
    fn events_that_the_store_cannot_have_written_are_refused() {
        assert!(read_block_times(&times(&[1, 1, 2], &[1, 5, 1]), 3).is_some());
        assert!(read_block_times(&times(&[1, 1, 2], &[1, 0, 1]), 3).is_none());
        assert!(read_block_times(&times(&[1, 2, 1], &[]), 3).is_none());

        assert!(column(&[3, 4], &[1.0, f64::NAN], &[1, 1], "ab").is_some());
        assert!(column(&[3, 3], &[1.0, 2.0], &[], "").is_none());
        assert!(column(&[], &[f64::INFINITY], &[], "").is_none());
        assert!(column(&[], &[1.0], &[1, 1], "aa").is_none());
        assert!(column(&[], &[1.0], &[1], "ab").is_none());
    }

    #[test]
    fn compressed_bytes_expand_no_further_than_the_block_allows() {
        let many = times(&[7; 1_000], &[]);
        assert_eq!(read_block_times(&many, 1_000).unwrap().times, [7; 1_000]);
        assert!(read_block_times(&many, 999).is_none() && read_event_batch(&many).is_none());

        let mut out = Encoder::compressing();
        out.text(&"a".repeat(1_000));
        assert_eq!(Decoder(&out.bytes).text(1_000).unwrap(), "a".repeat(1_000));
        assert_eq!(Decoder(&out.bytes).text(999), None);
    }
}
