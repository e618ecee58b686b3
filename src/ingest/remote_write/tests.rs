use proptest::prelude::*;
use proptest::test_runner::RngSeed;
use prost::encoding::{bytes, double, int64};

use super::*;
use crate::model::{Note, SeriesKey};

fn read_request(body: &[u8]) -> Result<(Samples, Refusals), WriteError> {
    let (samples, mut refusals, _) = super::read_request(body, WriteVersion::One, 1 << 20)?;
    Ok((samples.decoded(&mut refusals), refusals))
}

fn nested(number: u32, content: &[u8]) -> Vec<u8> {
    let mut field = Vec::new();
    bytes::encode(number, &content.to_vec(), &mut field);
    field
}

fn label(name: &str, value: impl AsRef<[u8]>) -> Vec<u8> {
    nested(1, &[nested(1, name.as_bytes()), nested(2, value.as_ref())].concat())
}

fn sample(millis: i64, value: f64) -> Vec<u8> {
    let mut message = Vec::new();
    double::encode(1, &value, &mut message);
    int64::encode(2, &millis, &mut message);
    nested(2, &message)
}

fn series(fields: &[Vec<u8>]) -> Vec<u8> {
    nested(1, &fields.concat())
}

#[test]
fn a_bad_series_is_counted_and_named_and_the_rest_is_kept() {
    let (name, point) = (|| label("__name__", "m"), || sample(1, 1.0));
    for (fields, cause) in [
        (vec![label("job", "api"), point()], "has no `__name__`"),
        (vec![name(), name(), point()], "has two names"),
        (vec![name(), label("a", b"\xc3"), point()], "not UTF-8"),
        (vec![name(), label("", "1"), point()], "without a name"),
        (vec![name(), label("a", "1"), label("b", "1"), label("a", "2"), point()], "two labels of one name"),
        (vec![name(), sample(i64::MAX, 1.0)], "out of range"),
        (vec![name(), nested(4, &[0x60, 2])], "native histogram"),
        (vec![name(), nested(2, &[9, 1])], "damaged"),
    ] {
        let (samples, refusals) = read_request(&[series(&fields), series(&[name(), point()])].concat()).unwrap();
        assert_eq!((samples.len(), refusals.count), (1, 1), "{cause}");
        assert!(refusals.cause.unwrap().contains(cause), "{cause}");
    }
}

#[test]
fn a_stale_marker_is_an_end_and_exemplars_and_metadata_are_passed_over() {
    let (stale, mut histogram) = (f64::from_bits(0x7ff0_0000_0000_0002), Vec::new());
    double::encode(3, &stale, &mut histogram);
    let fields = [label("__name__", "m"), sample(1, stale), nested(3, b"x"), nested(4, &histogram)];
    let (samples, refusals) = read_request(&[series(&fields), nested(3, b"x")].concat()).unwrap();
    assert_eq!((samples.len(), refusals.count, refusals.cause), (0, 0, None));
    assert_eq!(samples.entries().next().unwrap().notes, [Note::End(Time(1_000_000))]);
}

#[test]
fn a_native_histogram_is_a_series_for_each_bucket() {
    // Six observations: one of zero, two up to 1, none up to 2, and after a gap three up to 16.
    let spans = [nested(11, &[8, 0, 16, 2]), nested(11, &[8, 4, 16, 1])].concat();
    let histogram = [&[8, 6, 0x30, 1, 0x78, 9][..], &spans, &nested(12, &[4, 3, 6])].concat();
    let (samples, _) = read_request(&series(&[label("__name__", "m"), nested(4, &histogram)])).unwrap();
    let lines = samples.series().map(|(key, samples)| {
        let key = SeriesKey::from_bytes(key);
        format!("{} {} {}", key.metric(), key.label("le").unwrap_or("-"), samples[0].value)
    });
    assert_eq!(Vec::from_iter(lines), ["m_count - 6", "m_sum - 0", "m +Inf 6", "m 0..0 1", "m 0.5..1 2", "m 8..16 3"]);
}

#[test]
fn version_2_has_symbols_and_start_times() {
    let symbols = ["", "__name__", "m", "job", "api"].map(|symbol| nested(4, symbol.as_bytes())).concat();
    let with_start = nested(2, &[&sample(9, 2.0)[2..], &[0x18, 8]].concat());
    let good = nested(5, &[nested(1, &[1, 2]), vec![8, 3, 8, 4], sample(7, 5.0), with_start, vec![0x30, 3]].concat());
    let bad = [&[1, 2, 3][..], &[1, 9]].map(|references| nested(5, &[nested(1, references), sample(7, 1.0)].concat()));
    let body = [bad.concat(), good, symbols].concat();
    let (samples, refusals, _) = super::read_request(&body, WriteVersion::Two, 1 << 20).unwrap();
    let (entry, mut expected) = (samples.entries().next().unwrap(), Samples::default());
    expected.add("m", &mut [("job", "api")], Time(7_000_000), 5.0);
    expected.push(Time(9_000_000), 2.0);
    assert!(samples.series().eq(expected.series()) && refusals.count == 2);
    assert_eq!(entry.notes, [3_000_000, 8_000_000].map(|start| Note::Start(Some(Time(start)))));
    assert_eq!(super::read_request(&body, WriteVersion::Two, 21).err(), Some(WriteError::TooLarge));
    assert_eq!(super::read_request(&series(&[]), WriteVersion::Two, 99).err(), Some(WriteError::OtherVersion));
}

#[test]
fn another_message_is_not_taken_for_an_empty_request() {
    assert_eq!(read_request(&nested(4, b"symbol")).err(), Some(WriteError::OtherVersion));
    assert_eq!(read_request(&[10, 0, 10, 9, 1]).err(), Some(WriteError::Malformed(2)));
}

proptest! {
    #![proptest_config(ProptestConfig {
        rng_seed: RngSeed::Fixed(1), failure_persistence: None, ..ProptestConfig::default()
    })]

    #[test]
    fn a_series_is_read_as_written_and_no_damage_panics(
        text in ".{0,80}", millis in -9_999..2_000_000_000_000_i64, value in -1e9..1e9,
        damage: Vec<(usize, u8)>, noise: Vec<u8>,
    ) {
        let mut body = series(&[label("z", &text), sample(millis, value), label("__name__", "m"), label("a", "é")]);
        let mut expected = Samples::default();
        expected.add("m", &mut [("a", "é"), ("z", &text)], Time::from_millis(millis).unwrap(), value);
        prop_assert!(read_request(&body).unwrap().0.series().eq(expected.series()));
        for (place, byte) in damage {
            let place = place % body.len();
            body[place] = byte;
            _ = (read_request(&body), read_request(&body[..place]));
        }
        _ = read_request(&noise);
    }
}

#[test]
fn the_fast_path_reads_what_the_general_one_does_or_nothing() {
    let (mut rng, mut taken) = (fastrand::Rng::with_seed(1), 0);
    for _ in 0..5_000 {
        let mut names =
            Vec::from_iter(["", "A", "__name__", "a", "ab", "b", "zone"].into_iter().filter(|_| rng.u8(..3) == 0));
        if rng.u8(..8) == 0 {
            names.extend(names.first().copied());
        }
        let mut text = || ["x", "x", "x", "x", "ö"][rng.usize(..5)].repeat([0, 1, 5, 32, 33, 100, 130][rng.usize(..7)]);
        let mut fields = vec![label("__name__", text())];
        fields.extend(names.into_iter().map(|name| label(name, text())));
        let millis = [-1, 5, 1_700_000_000_000, i64::MAX][rng.usize(..4)];
        fields.extend(
            (0..[1, 1, 1, 2][rng.usize(..4)]).map(|_| sample(millis, [0.0, 1.5, 7.0, f64::NAN][rng.usize(..4)])),
        );
        let mut message = fields.concat();
        if rng.u8(..4) == 0 {
            let place = rng.usize(..message.len());
            message[place] = rng.u8(..);
        }
        if split_usual(&message).is_none() {
            continue;
        }
        let ((fast, refusals), mut general) = (read_request(&nested(1, &message)).unwrap(), WriteDecoder::default());
        if general.series_of_version_1(&message).is_some() {
            general.finish_series().unwrap();
            assert_eq!(refusals.cause, general.refusals.cause);
        }
        assert_eq!(Vec::from_iter(fast.series()), Vec::from_iter(general.samples.series()));
        assert_eq!(fast.len() + refusals.count, 1);
        taken += fast.len();
    }
    assert!(taken > 100, "{taken}");
}
