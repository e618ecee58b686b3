//! Targets for the wire formats.

use std::collections::BTreeMap;

use prost::Message;
use serde_json::json;

use super::checks::{NOW, check_events, check_message, check_refusals, check_samples, checked, seed, split_variant};
use crate::ingest::atsd::read_insert;
use crate::ingest::atsd_commands::read_commands;
use crate::ingest::exposition::{ExpositionFormat, read_page};
use crate::ingest::honeycomb::{BodyFormat, read_batch, read_event};
use crate::ingest::otlp::{DecodeState, Encoding, OtlpError, read_logs, read_metrics, read_spans};
use crate::ingest::remote_write::{WriteVersion, read_request};
use crate::model::{Samples, SeriesKey, SeriesKind, Time};

/// What a page held must read the same when it is written out again.
pub fn exposition(input: &[u8]) -> bool {
    let (variant, _, page) = split_variant(input);
    let dialect = [ExpositionFormat::Prometheus, ExpositionFormat::OpenMetrics][usize::from(variant % 2)];
    let target_labels = BTreeMap::from([("job".to_owned(), "node".to_owned())]);
    let Some((samples, refusals)) = checked(read_page(page, dialect, &target_labels, NOW)) else { return false };
    check_refusals(&refusals);
    let escape = |text: &str| text.replace('\\', "\\\\").replace('"', "\\\"").replace('\n', "\\n");
    for (bytes, points) in samples.series() {
        let key = SeriesKey::from_bytes(bytes);
        assert_eq!(key.label("job"), Some("node"));
        let labels = key.labels().map(|(name, value)| format!(",\"{}\"=\"{}\"", escape(name), escape(value)));
        let line = format!("{{\"{}\"{}}} {:e}", escape(key.metric()), String::from_iter(labels), points[0].value);
        let (again, _) =
            read_page(line.as_bytes(), ExpositionFormat::Prometheus, &BTreeMap::new(), points[0].time).unwrap();
        assert!(again.series().eq([(bytes, points)]), "{line}");
    }
    check_samples(&samples)
}

pub fn exposition_seeds() -> Vec<Vec<u8>> {
    vec![
        seed(0, "# TYPE a counter\na:b{job=\"x\",c=\"\\\\\\n\\\"\",} 1e3 1500\n{\"é\",\"a b\"=\"c\"} -2\nn NaN\n"),
        seed(1, "a_total{b=\"c\"} 1 1700000000.123 # {id=\"x\"} 2 3\na_created{b=\"c\"} 17\nb +Inf\n# EOF\n"),
    ]
}

#[derive(Message)]
struct WriteRequest {
    #[prost(message, repeated, tag = 1)]
    series: Vec<WriteSeries>,
}

#[derive(Message)]
struct WriteSeries {
    #[prost(message, repeated, tag = 1)]
    labels: Vec<WriteLabel>,
    #[prost(message, repeated, tag = 2)]
    samples: Vec<WriteSample>,
}

#[derive(Message)]
struct WriteLabel {
    #[prost(string, tag = 1)]
    name: String,
    #[prost(string, tag = 2)]
    value: String,
}

#[derive(Message)]
struct WriteSample {
    #[prost(double, tag = 1)]
    value: f64,
    #[prost(int64, tag = 2)]
    millis: i64,
}

/// A body that is not of version 1.0 is tried as 2.0. Where 1.0 has only plain samples and none is refused, our decoder
/// must agree with the one that `prost` generates.
pub fn remote_write(body: &[u8]) -> bool {
    let Some((samples, mut refusals, native)) = checked(read_request(body, WriteVersion::One, 1 << 20)) else {
        let read = checked(read_request(body, WriteVersion::Two, 1 << 20));
        return read
            .inspect(|(_, refusals, _)| check_refusals(refusals))
            .is_some_and(|(samples, ..)| check_samples(&samples));
    };
    let samples = samples.decoded(&mut refusals);
    check_refusals(&refusals);
    if let (0, Ok(request)) = (refusals.count + native.histograms, WriteRequest::decode(body)) {
        let mut expected = Samples::default();
        for series in &request.series {
            let labels = series.labels.iter().map(|label| (&*label.name, &*label.value));
            let (names, mut labels): (Vec<_>, Vec<_>) = labels.partition(|(name, _)| *name == "__name__");
            expected.start_series(SeriesKind::Plain, names.first().map_or("", |name| name.1), &mut labels);
            for sample in series.samples.iter().filter(|sample| sample.value.is_finite()) {
                expected.push(Time::from_millis(sample.millis).unwrap(), sample.value);
            }
        }
        assert!(samples.series().eq(expected.series()));
    }
    check_samples(&samples)
}

/// A protobuf field that holds text or a message.
fn nested(number: u32, parts: &[&[u8]]) -> Vec<u8> {
    let mut field = Vec::new();
    prost::encoding::bytes::encode(number, &parts.concat(), &mut field);
    field
}

fn fixed(number: u8, bits: u64) -> Vec<u8> {
    [&[number << 3 | 1][..], &bits.to_le_bytes()].concat()
}

fn double(number: u8, value: f64) -> Vec<u8> {
    fixed(number, value.to_bits())
}

fn varint(number: u8, value: u8) -> [u8; 2] {
    [number << 3, value]
}

pub fn remote_write_seeds() -> Vec<Vec<u8>> {
    let label = |name: &[u8], value: &[u8]| nested(1, &[&nested(1, &[name]), &nested(2, &[value])]);
    let (name, sample) = (label(b"__name__", b"up"), nested(2, &[&double(1, 1.5), &varint(2, 9)]));
    vec![
        nested(1, &[&name, &label(b"job", "é".as_bytes()), &label(b"a", b"b"), &sample, &sample]),
        [nested(1, &[&sample, &name, &nested(4, &[&double(3, 2.0)])]), nested(3, &[b"metadata"])].concat(),
        [nested(4, &[b"__name__"]), nested(4, &[b"up"]), nested(5, &[&nested(1, &[&[0, 1]]), &sample, &varint(6, 2)])]
            .concat(),
    ]
}

pub fn otlp_protobuf(input: &[u8]) -> bool {
    otlp(input, Encoding::Protobuf)
}

pub fn otlp_json(input: &[u8]) -> bool {
    otlp(input, Encoding::Json)
}

fn otlp(input: &[u8], encoding: Encoding) -> bool {
    let (variant, limits, body) = split_variant(input);
    let mut state = DecodeState::new(body.len(), NOW, &limits);
    let has_rows = match variant % 3 {
        0 => read_metrics(body, encoding, &mut state).map(|samples| check_samples(&samples)),
        signal => (if signal == 1 { read_logs } else { read_spans })(body, encoding, &mut state).map(|datasets| {
            assert!(datasets.len() <= limits.datasets && datasets.values().all(check_events));
            let rows: usize = datasets.values().map(|events| events.len()).sum();
            assert_eq!(rows + state.refusals.count, state.records);
            rows > 0
        }),
    };
    check_refusals(&state.refusals);
    match has_rows {
        Ok(has_rows) => return has_rows,
        Err(OtlpError::Malformed(cause) | OtlpError::TooLarge(cause)) => check_message(&cause),
        Err(OtlpError::Refused(cause)) => panic!("one record failed the whole request: {cause}"),
    }
    false
}

pub fn otlp_protobuf_seeds() -> Vec<Vec<u8>> {
    let pair = |number, key: &[u8], value: &[u8]| nested(number, &[&nested(1, &[key]), &nested(2, &[value])]);
    let request = |signal, item: &[&[u8]]| {
        let resource = nested(1, &[&pair(1, b"service.name", &nested(1, &[b"shop"]))]);
        let scope = nested(1, &[&nested(1, &[b"web"]), &pair(3, b"on", &varint(2, 1))]);
        seed(signal, nested(1, &[&resource, &nested(2, &[&scope, &nested(2, item)])]))
    };
    let metric = |number, point: &[&[u8]]| {
        let point = nested(1, &[&fixed(3, 5), &point.concat()]);
        request(0, &[&nested(1, &[b"m"]), &nested(number, &[&point, &varint(2, 1)])])
    };
    let list = nested(5, &[&nested(1, &[&double(4, 0.5)]), &nested(1, &[&nested(7, &[b"\xff"])])]);
    let body = nested(5, &[&nested(6, &[&pair(1, b"list", &list)])]);
    vec![
        metric(5, &[&double(4, 1.5), &pair(7, b"a", &varint(3, 7))]),
        metric(7, &[&fixed(6, 3)]),
        metric(9, &[&fixed(4, 3), &double(5, 2.5), &nested(6, &[&[1; 16]]), &double(7, 0.5)]),
        metric(10, &[&fixed(4, 3)]),
        metric(11, &[&nested(6, &[&double(1, 0.9), &double(2, 4.0)])]),
        request(1, &[&fixed(1, 7), &varint(2, 18), &body, &pair(6, b"body", &varint(3, 1)), &nested(9, &[b"id"])]),
        request(2, &[&nested(5, &[b"pay"]), &varint(6, 2), &fixed(7, 1), &fixed(8, 9), &nested(15, &[&varint(3, 2)])]),
    ]
}

pub fn otlp_json_seeds() -> Vec<Vec<u8>> {
    let request = |signal, [resources, scopes, items]: [&str; 3], item| {
        let resource = json!({"attributes": [{"key": "service.name", "value": {"stringValue": "shop"}}]});
        let scopes = json!({"resource": resource, scopes: [{"scope": {"name": "web"}, items: [item]}]});
        seed(signal, json!({resources: [scopes]}).to_string())
    };
    let metric = |kind: &str, mut point: serde_json::Value| {
        point["timeUnixNano"] = "5".into();
        let metric = json!({"name": "m", kind: {"aggregationTemporality": 2, "data_points": [point]}});
        request(0, ["resourceMetrics", "scopeMetrics", "metrics"], metric)
    };
    let list = json!({"arrayValue": {"values": [{"boolValue": true}, {"bytesValue": "AQI="}, {"doubleValue": "NaN"}]}});
    let log = json!({"observedTimeUnixNano": 7e3, "severityNumber": 18, "severityText": "E", "spanId": "0aB1",
        "body": {"kvlistValue": {"values": [{"key": "list", "value": list}]}}});
    let span = json!({"name": "pay", "kind": 2, "startTimeUnixNano": "1", "endTimeUnixNano": 9, "status": {"code": 2}});
    vec![
        metric("gauge", json!({"asDouble": 1.5, "attributes": [{"key": "a", "value": {"intValue": "-7"}}]})),
        metric("sum", json!({"asInt": "3", "flags": 0})),
        metric("histogram", json!({"count": "3", "sum": 2.5, "bucketCounts": ["1", 2], "explicitBounds": [0.5]})),
        metric("summary", json!({"quantileValues": [{"quantile": 0.9, "value": 4}]})),
        request(1, ["resourceLogs", "scopeLogs", "logRecords"], log),
        request(2, ["resourceSpans", "scopeSpans", "spans"], span),
    ]
}

/// A batch or one event in MessagePack, or a batch in JSON.
pub fn honeycomb(input: &[u8]) -> bool {
    let (variant, limits, body) = split_variant(input);
    let format = match variant % 3 {
        0 => BodyFormat::MessagePack,
        1 => BodyFormat::Json,
        _ => {
            let event = checked(read_event(body, BodyFormat::MessagePack, None, None, NOW, &limits));
            return event.inspect(|events| assert_eq!(events.len(), 1)).is_some_and(|events| check_events(&events));
        }
    };
    let Some(batch) = checked(read_batch(body, format, NOW, &limits)) else { return false };
    assert_eq!(batch.results.into_iter().filter_map(checked).count(), batch.events.len());
    assert!(batch.events.times.iter().all(|&time| Time(time) <= NOW + limits.future));
    check_events(&batch.events)
}

pub fn honeycomb_seeds() -> Vec<Vec<u8>> {
    let data = json!({"a": {"b": -2.5}, "a.b": "x", "list": [null, true, 300], "id": u64::MAX});
    let batch =
        json!([{"time": "2024-01-01 11:00:00.5", "samplerate": 10, "data": data}, {"time": 7, "data": {"c": 1}}]);
    vec![
        seed(0, rmp_serde::to_vec(&batch).unwrap()),
        // A timestamp, bytes under a numeric key, and a 32-bit float.
        seed(0, b"\x91\x82\xa4time\xd6\xff\x65\x00\x00\x00\xa4data\x82\x01\xc4\x01\xff\xa1f\xca\x3d\xcc\xcc\xcd"),
        seed(1, batch.to_string()),
        seed(2, rmp_serde::to_vec(&data).unwrap()),
    ]
}

/// Commands, or the JSON of `series/insert`.
pub fn atsd(input: &[u8]) -> bool {
    let (variant, limits, body) = split_variant(input);
    let batch = if variant % 2 == 0 {
        let (batch, commands) = read_commands(body, NOW, &limits);
        assert!(batch.refusals.count < commands || (batch.refusals.count, batch.samples.len()) == (commands, 0));
        batch
    } else {
        checked(read_insert(body, &limits)).unwrap_or_default()
    };
    check_refusals(&batch.refusals);
    assert!(batch.samples.series().all(|(key, _)| SeriesKey::from_bytes(key).label("entity").is_some()));
    check_samples(&batch.samples)
}

pub fn atsd_seeds() -> Vec<Vec<u8>> {
    vec![
        seed(0, "series e:A m:x=1 m:y=NaN t:\"a=b\"=\"c \"\"d\"\"\ne\" s:7\r\nseries e:a m:z=2e3 ms:5 t:entity=b\n"),
        seed(0, "series e:a m:x=1 d:2024-01-01T12:30:00.5+01:00"),
        seed(1, r#"[{"entity":"a","metric":"m","type":"HISTORY","tags":{"k":"v","n":1},"data":[{"t":1.5,"v":"2"}]}]"#),
        seed(1, r#"[{"entity":"a","metric":"m","data":[{"d":"2016-06-27T16:10:06+0200","v":3},{"t":2,"v":NaN}]}]"#),
    ]
}
