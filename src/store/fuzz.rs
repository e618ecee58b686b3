//! The fuzz target for blobs. It calls the decoders beneath the checksum, because a migration gives a checksum to
//! whatever bytes it finds.

use super::codec::{Decoder, Encoder};
use super::format;
use super::points::Points;
use crate::model::{Events, Sample, Time, Value};

/// The rows of a block. Enough for its lists to be compressed.
const ROWS: usize = 100;

/// The first byte picks the kind of blob. Whatever is decoded must be as sound as what the store would have written.
pub fn run(input: &[u8]) -> bool {
    let Some((kind, blob)) = input.split_first() else { return false };
    match kind % 5 {
        0 => format::read_sample_batch(blob)
            .map(|samples| assert!(samples.iter().all(|(_, sample)| sample.value.is_finite()))),
        1 => format::read_sample_block(blob, ROWS).map(|block| {
            for (position, summary) in block.summarise().runs.iter().enumerate() {
                let mut buffer = Vec::new();
                let run = block.run(position, summary.shape, &mut buffer);
                assert!(!run.times.is_empty() && run.times.is_sorted(), "times are out of order");
                assert!(run.values.iter().all(|value| value.is_finite()));
            }
        }),
        2 => format::read_event_batch(blob).map(|events| check_events(&events)),
        4 => format::read_block_times(blob, ROWS).map(|events| {
            assert!(events.times.is_sorted());
            check_events(&events);
        }),
        _ => format::read_column(&mut Decoder(blob), ROWS).map(|column| {
            let columns = [("c".into(), column.dense(ROWS).into_owned())].into_iter().collect();
            check_events(&Events { times: vec![0; ROWS], weights: Vec::new(), columns });
        }),
    }
    .is_some()
}

/// Events must be sound, and come back the same after they were stored.
pub fn check_events(events: &Events) {
    assert!(!events.weights.contains(&0));
    for column in events.columns.values() {
        assert!(column.rows.is_sorted_by(|left, right| left < right), "a row has two cells in one column");
        assert!(!column.numbers.iter().any(|number| number.is_infinite()));
    }
    let mut head = Events::default();
    head.append(&format::read_event_batch(&format::write_event_batch(events)).unwrap());
    assert_eq!((&head.times, head.rows()), (&events.times, events.rows()));
}

pub fn seeds() -> Vec<Vec<u8>> {
    let table = |rows: usize| {
        let mut events = Events::default();
        for row in 0..rows {
            events.start_row(Time(1_000 * row as i64), 1 + row as u32 % 2);
            if row % 5 != 1 {
                let text = format!("a page at /größe/{}", row % 4);
                events.set("c", if row % 3 == 0 { Value::Number(row as f64 / 4.0) } else { Value::Text(&text) });
            }
        }
        events
    };
    let column = |rows| {
        let mut out = Encoder::compressing();
        format::write_column(&mut out, &table(rows).columns[0]);
        out.bytes
    };
    let block = |count: i64| {
        let values = (0..count).map(|step| (step * step % 7) as f64 / 10.0).collect();
        let points = Points::new((0..count).map(|step| step * 1_000 + step % 3).collect(), values);
        format::write_sample_block(&[(1, &points), (7, &points)])
    };
    let mut times = Encoder::compressing();
    format::write_times(&mut times, &table(ROWS));
    let samples = [(1, 5, 2.0), (7, 3, 0.1)].map(|(id, time, value)| (id, Sample { time: Time(time), value }));
    let blobs = [
        (0, format::write_sample_batch(samples.into_iter())),
        (1, block(2)),
        (1, block(40)),
        (2, format::write_event_batch(&table(4))),
        (3, column(4)),
        (3, column(ROWS)),
        (4, times.bytes),
    ];
    blobs.map(|(kind, blob)| [vec![kind], blob].concat()).into()
}
