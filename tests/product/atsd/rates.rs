//! The figures of ATSD's documentation of its rate processor, digit for digit.

use serde_json::{Value, json};

use super::{QUERY, holding};
use crate::support::Service;

const STEADY: [(&str, i64); 4] = [
    ("2016-06-27T14:10:06", 2_416_571_149_884),
    ("2016-06-27T14:10:21", 2_416_575_751_447),
    ("2016-06-27T14:10:36", 2_416_579_173_021),
    ("2016-06-27T14:10:51", 2_416_581_490_451),
];

const RESTARTED: [(&str, i64); 8] = [
    ("2016-02-16T12:11:13", 6_021_313_083_414),
    ("2016-02-16T12:11:28", 6_021_315_128_131),
    ("2016-02-16T12:11:43", 6_021_316_614_529),
    ("2016-02-16T12:11:58", 6_021_317_932_602),
    ("2016-02-16T12:35:12", 1_591_585),
    ("2016-02-16T12:35:27", 2_065_410),
    ("2016-02-16T12:35:43", 3_380_806),
    ("2016-02-16T12:35:58", 7_144_214),
];

/// One series, and the range to ask for.
struct Counter {
    service: Service,
    names: Value,
    dates: Vec<String>,
    range: [&'static str; 2],
}

impl Counter {
    fn new(tags: Value, samples: &[(&str, i64)], range: [&'static str; 2]) -> Counter {
        let with_millis = |date: &str| format!("{date}{}Z", if date.contains('.') { "" } else { ".000" });
        let dates = Vec::from_iter(samples.iter().map(|(date, _)| with_millis(date)));
        let data = dates.iter().zip(samples).map(|(date, (_, value))| json!({"d": date, "v": value}));
        let names = json!({"entity": "host", "metric": "net.tx_bytes", "tags": tags});
        let service = holding(json!([joined(names.clone(), json!({"data": Vec::from_iter(data)}))]));
        Counter { service, names, dates, range }
    }

    /// Compares the whole reply as text. `digits` has a word for each sample, which is `-` if that gives no rate.
    #[track_caller]
    fn assert_reply(&self, fields: Value, (count, unit, counter): (i64, &str, bool), digits: &str) {
        let [start, end] = self.range;
        let query = json!({"startDate": start, "endDate": end, "entity": "host", "metric": "net.tx_bytes"});
        let reply = self.service.post(QUERY, &json!([joined(query, fields)]));
        let rate = json!({"period": {"count": count, "unit": unit}, "counter": counter});
        let rest = json!({"type": "HISTORY", "aggregate": {"type": "DETAIL"}, "rate": rate, "data": "DATA"});
        let data = self.dates.iter().zip(digits.split(' ')).filter(|(_, value)| *value != "-");
        let data = Vec::from_iter(data.map(|(date, value)| format!(r#"{{"d":"{date}","v":{value}}}"#))).join(",");
        let expected = json!([joined(self.names.clone(), rest)]).to_string().replace("\"DATA\"", &format!("[{data}]"));
        assert_eq!((reply.status, reply.body), (200, expected));
    }
}

fn joined(mut object: Value, more: Value) -> Value {
    object.as_object_mut().unwrap().extend(more.as_object().unwrap().clone());
    object
}

fn per(count: i64, unit: &str) -> Value {
    json!({"rate": {"period": {"count": count, "unit": unit}}})
}

#[test]
fn a_rate_is_per_period_or_else_the_plain_difference() {
    let counter = Counter::new(json!({"name": "eth1"}), &STEADY, ["2016-06-27T14:10:00Z", "2016-06-27T14:11:00Z"]);
    let digits = "- 306770.86666666664 228104.93333333332 154495.33333333334";
    counter.assert_reply(per(1, "SECOND"), (1, "SECOND", true), digits);
    for fields in [json!({"rate": {}}), per(0, "SECOND")] {
        counter.assert_reply(fields, (0, "SECOND", true), "- 4601563.0 3421574.0 2317430.0");
    }
}

#[test]
fn only_a_counter_drops_the_fall_and_goes_on_from_it() {
    let counter = Counter::new(json!({"name": "eth1"}), &RESTARTED, ["2016-02-16T12:11:00Z", "2016-02-16T12:36:00Z"]);
    let digits = |fall| format!("- 2044717.0 1486398.0 1318073.0 {fall} 473825.0 1315396.0 3763408.0");
    counter.assert_reply(json!({"rate": {"counter": false}}), (0, "SECOND", false), &digits("-6.021316341017E12"));
    for fields in [json!({"rate": {"counter": true}}), json!({"rate": {}})] {
        counter.assert_reply(fields, (0, "SECOND", true), &digits("-"));
    }
}

#[test]
fn a_period_may_be_a_nanosecond() {
    let samples = [
        ("2015-09-03T12:00:00.001", 0),
        ("2015-09-03T12:00:00.002", 700_000),
        ("2015-09-03T12:00:00.003", 800_000),
        ("2015-09-03T12:00:00.004", 1_200_000),
    ];
    let counter = Counter::new(json!({}), &samples, ["2015-09-03T12:00:00Z", "2015-09-03T12:05:00Z"]);
    let fields = joined(per(1, "NANOSECOND"), json!({"timeFormat": "iso"}));
    counter.assert_reply(fields, (1, "NANOSECOND", true), "- 0.7 0.1 0.4");
}

/// The documentation prints this request without samples or a reply.
#[test]
fn a_rate_per_minute_of_any_interface_reads_zero_while_the_counter_stalls() {
    let samples = [("2015-03-05T10:00:00", 10), ("2015-03-05T10:00:30", 70), ("2015-03-05T10:02:00", 70)];
    let counter = Counter::new(json!({"name": "eth0"}), &samples, ["2015-03-05T10:00:00Z", "2015-03-05T12:00:00Z"]);
    let fields = json!({"tags": {"name": ["*"]}, "rate": {"period": {"count": 1, "unit": "MINUTE"}, "counter": true}});
    counter.assert_reply(fields, (1, "MINUTE", true), "- 120.00000000000001 0.0");
}
