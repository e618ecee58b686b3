//! Axibase ATSD's series API: writing, and choosing samples.

mod rates;
mod stages;

use serde_json::{Value, json};

use crate::docs::example;
use crate::support::{Reply, Service, assert_contains, now};

const INSERT: &str = "/api/v1/series/insert";
const QUERY: &str = "/api/v1/series/query";
/// 2024-01-01T00:00:00Z, in seconds.
const START: i64 = 1_704_067_200;

fn post(service: &Service, path: &str, body: impl AsRef<[u8]>) -> Reply {
    service.request("POST", path, &[], body.as_ref())
}

/// A series of the metric `m`, from seconds after [`START`].
fn series(entity: &str, samples: impl IntoIterator<Item = (i64, i64)>) -> Value {
    let data = samples.into_iter().map(|(second, value)| json!({"t": (START + second) * 1_000, "v": value}));
    json!({"entity": entity, "metric": "m", "data": Vec::from_iter(data)})
}

fn holding(all: Value) -> Service {
    let service = Service::start("", "[]");
    let reply = service.post(INSERT, &all);
    assert_eq!((reply.status, reply.body.as_str()), (200, ""));
    service
}

/// Asks for the first minute of `m`, unless `fields` say otherwise.
fn ask(service: &Service, fields: Value) -> Reply {
    let mut query = json!({
        "entity": "*", "metric": "m", "timeFormat": "milliseconds",
        "startDate": "2024-01-01T00:00:00Z", "endDate": "2024-01-01T00:01:00Z",
    });
    query.as_object_mut().unwrap().extend(fields.as_object().unwrap().clone());
    service.post(QUERY, &json!([query]))
}

/// Each series of the answer as `SECOND=VALUE ...`.
#[track_caller]
fn samples(service: &Service, fields: Value) -> Vec<String> {
    let reply = ask(service, fields);
    assert_eq!(reply.status, 200, "{reply:?}");
    let sample = |one: &Value| format!("{}={}", one["t"].as_i64().unwrap() / 1_000 - START, one["v"].as_f64().unwrap());
    let series = |one: &Value| Vec::from_iter(one["data"].as_array().unwrap().iter().map(sample)).join(" ");
    reply.json().as_array().unwrap().iter().map(series).collect()
}

#[test]
fn entities_and_tags_take_wildcards_and_only_tag_values_keep_their_case() {
    let tagged = |entity, tags: Value, value: i64| {
        let data = json!([{"t": START * 1_000, "v": value}]);
        json!({"entity": entity, "metric": "M", "tags": tags, "data": data})
    };
    let service = holding(json!([
        tagged("db-1", json!({}), 1),
        tagged("Web-1", json!({"Disk": "SDA"}), 2),
        tagged("web-1", json!({"disk": "sdb", "site": "x"}), 3),
        tagged("web-22", json!({"disk": "sda"}), 4),
    ]));
    for (fields, expected) in [
        (json!({}), "1234"),
        (json!({"entity": "WEB-?", "metric": "M"}), "23"),
        (json!({"entity": null, "entities": ["db-1", "*2"]}), "14"),
        (json!({"tags": {"DISK": "*"}}), "234"),
        (json!({"tags": {"disk": "sd?"}}), "34"),
        (json!({"tags": {"disk": ["SDA", "sdb"]}}), "23"),
        (json!({"tags": {"disk": "*"}, "exactMatch": "true"}), "24"),
        (json!({"exactMatch": true}), "1"),
        (json!({"seriesLimit": 2}), "12"),
    ] {
        assert_eq!(samples(&service, fields.clone()).concat().replace("0=", ""), expected, "{fields}");
    }
    let found = &ask(&service, json!({"tags": {"disk": "SDA"}, "requestId": "r"})).json()[0];
    let names = ["entity", "metric", "tags", "requestId"].map(|field| found[field].clone());
    assert_eq!(names, [json!("web-1"), json!("m"), json!({"disk": "SDA"}), json!("r")]);
    for unknown in [json!({"entity": "nobody"}), json!({"metric": "nothing"})] {
        let found = &ask(&service, unknown).json()[0];
        assert!(found["data"] == json!([]) && found["warning"].is_string(), "{found}");
    }
    let partly = json!({"entity": null, "entities": ["nobody", "DB-1", "none-*"]});
    assert_eq!(samples(&service, partly.clone()), ["0=1", ""]);
    assert_eq!(ask(&service, partly).json()[1]["entity"], "nobody");
}

#[test]
fn the_range_is_half_open_and_a_limit_keeps_the_newest_of_each_series() {
    let service = holding(json!([series("a", [(60, 4), (20, 3), (10, 2), (0, 1), (-1, 0)]), series("b", [(15, 9)])]));
    let interval = json!({"count": 50, "unit": "second"});
    for (fields, expected) in [
        (json!({}), "0=1 10=2 20=3"),
        (json!({"limit": 2}), "10=2 20=3"),
        (json!({"limit": 2, "direction": "ASC"}), "0=1 10=2"),
        (json!({"limit": 0, "startDate": "2024-01-01T02:00:10+02:00"}), "10=2 20=3"),
        (json!({"startDate": null, "interval": interval}), "10=2 20=3"),
        (json!({"endDate": null, "interval": interval}), "0=1 10=2 20=3"),
    ] {
        assert_eq!(samples(&service, fields.clone()), [expected, "15=9"], "{fields}");
    }
    assert_eq!(samples(&service, json!({"entity": "a", "limit": 1, "rate": {}})), ["20=1"]);
    let iso = ask(&service, json!({"entity": "b", "timeFormat": "iso"}));
    assert_eq!(iso.json()[0]["data"], json!([{"d": "2024-01-01T00:00:15.000Z", "v": 9.0}]));
}

#[test]
fn calendar_dates_count_from_the_services_clock() {
    let ago = |hours: i64| (now() as i64 - START - hours * 3_600 - 1, hours);
    let service = holding(json!([series("a", [ago(100), ago(5), ago(0)])]));
    for (fields, count) in [
        (json!({"startDate": "now - 1 * HOUR", "endDate": "now"}), 1),
        (json!({"startDate": "yesterday", "endDate": "tomorrow"}), 2),
        (json!({"startDate": "previous_month", "endDate": "current_hour - 2 * hour"}), 2),
        (json!({"startDate": null, "endDate": null, "interval": {"count": 1, "unit": "WEEK"}}), 3),
    ] {
        assert_eq!(samples(&service, fields.clone())[0].matches('=').count(), count, "{fields}");
    }
}

#[test]
fn what_is_not_supported_or_makes_no_sense_is_refused_by_name() {
    let service = holding(json!([series("a", [(0, 1)])]));
    let second = json!({"count": 1, "unit": "SECOND"});
    let tiny = json!({"count": 1, "unit": "NANOSECOND"});
    for (fields, cause) in [
        (json!({"entity": null, "entityGroup": "g"}), "`entityGroup` is not supported"),
        (json!({"tagExpression": "tags.a = 'b'"}), "`tagExpression` is not supported"),
        (json!({"type": "FORECAST"}), "`type` is not supported"),
        (json!({"cache": true}), "`cache` is not supported"),
        (json!({"interpolate": {"period": second}}), "`interpolate` is not supported"),
        (json!({"rate": {"countr": false}}), "`rate.countr` is not supported; did you mean `counter`"),
        (json!({"rate": {"counter": "no"}}), "`rate.counter`"),
        (json!({"rate": {"period": {"count": 1, "unit": "MONTH"}}}), "no fixed length"),
        (json!({"rate": {"period": {"count": -1, "unit": "DAY"}}}), "`rate.period.count`"),
        (json!({"aggregate": {"type": "WAVG"}}), "`WAVG` is not supported"),
        (json!({"aggregate": {"type": "MAX", "threshold": {"max": 1}}}), "`aggregate.threshold`"),
        (json!({"aggregate": {"type": "MAX", "period": tiny, "interpolate": {"extend": true}}}), "limits.buckets"),
        (json!({"group": {"type": "SUM", "period": tiny, "interpolate": {"extend": true}}}), "limits.buckets"),
        (
            json!({"group": {"type": "SUM", "period": {"count": 1, "unit": "DAY", "timezone": "US/Pacific"}}}),
            "`group.period.timezone`",
        ),
        (json!({"entities": ["a"]}), "exactly one of `entity` and `entities`"),
        (json!({"metric": null}), "`metric` is missing"),
        (json!({"startDate": "last tuesday"}), "`startDate`: `last tuesday` is not a date"),
        (json!({"endDate": "2023-01-01T00:00:00Z"}), "must be after"),
        (json!({"timeFormat": "seconds"}), "`timeFormat`"),
    ] {
        let reply = ask(&service, fields);
        assert_eq!(reply.status, 400, "{reply:?}");
        assert_contains(reply.json()["error"].as_str().unwrap(), cause);
    }
    for (body, cause) in [("[{", "line 1"), ("{}", "array of queries"), ("[7]", "query 1")] {
        let reply = post(&service, QUERY, body);
        assert_eq!(reply.status, 400);
        assert_contains(&reply.body, cause);
    }
}

#[test]
fn a_bad_insert_is_not_worth_retrying_and_its_good_samples_are_kept() {
    let service = Service::start("limits: {request_bytes: 1000}", "[]");
    let with = |data: &str| format!(r#"[{{"entity": "a", "metric": "m", "data": [{data}]}}]"#);
    for (body, status, cause) in [
        (with(r#"{"t": 1704067200000, "v": 1}, {"t": 1704067201000, "v": null}"#), 200, ""),
        (with(r#"{"d": "2024-01-01T00:00:02Z", "v": "2"}, {"d": "today", "v": 9}"#), 400, "[0].data[1]: `today`"),
        (with(r#"{"t": 1704067203000, "v": 9, "x": "note"}"#), 400, "`x`"),
        (with(r#"{"d": "2200-01-01T00:00:00Z", "v": 9}"#), 400, "limits.future"),
        (with(r#"{"t": 1704067204000, "v": 9}"#).replace("]}]", "]}"), 400, "not a JSON array"),
        (r#"[{"metric": "m", "data": []}]"#.to_owned(), 400, "`entity`"),
        (with(&" ".repeat(1_000)), 413, "limits.request_bytes"),
    ] {
        let reply = post(&service, INSERT, &body);
        assert_eq!(reply.status, status, "{body}: {reply:?}");
        assert_contains(&reply.body, cause);
    }
    assert_eq!(samples(&service, json!({})), ["0=1 2=2"]);
}

#[test]
fn commands_are_counted_and_a_later_sample_replaces_one_of_its_time() {
    let service = Service::start("", "[]");
    let good = "series e:A m:m=1 m:other=5 s:1704067200\n\
        series e:a m:m=9 ms:1704067201000\r\n\
        series e:b m:M=3e2 t:Say=\"a \"\"b\"\"\" d:2024-01-01T00:00:02Z\n";
    assert_eq!(post(&service, "/api/v1/command", good).json(), json!({"fail": 0, "success": 3, "total": 3}));
    let mixed = "property e:a t:x\nseries e:a m:m=2 s:1704067201\nseries e:a m:m=high";
    let error = "line 1: the command `property` is not supported; only `series` is";
    let reply = post(&service, "/api/v1/command", mixed);
    assert_eq!(reply.json(), json!({"fail": 2, "success": 1, "total": 3, "error": error}));
    assert_eq!(samples(&service, json!({})), ["0=1 1=2", "2=300"]);
    assert_eq!(samples(&service, json!({"tags": {"say": "a \"b\""}})), ["2=300"]);
    assert_eq!(service.get("/api/v1/version").json()["date"]["timeZone"]["name"], "UTC");
}

#[test]
fn the_manuals_query_gives_the_manuals_reply() {
    let service = Service::start("", "[]");
    assert_eq!(post(&service, "/api/v1/command", example("atsd-commands")).json()["fail"], 0);
    let expected: Value = serde_json::from_str(&example("atsd-reply")).unwrap();
    assert_eq!(post(&service, QUERY, example("atsd-query")).json(), expected);
}
