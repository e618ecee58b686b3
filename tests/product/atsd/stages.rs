//! `group` and `aggregate`, and their order around `rate`.

use serde_json::{Value, json};

use super::{START, ask, holding, samples, series};

fn seconds(count: i64) -> Value {
    json!({"count": count, "unit": "SECOND"})
}

/// The figures are those of Axibase's own API tests.
#[test]
fn stages_run_in_the_order_asked_for() {
    let odd = series("one", (1..20).step_by(2).map(|second| (second, 100 + second)));
    let even = series("two", (0..20).step_by(2).map(|second| (second, 200 + second)));
    let service = holding(json!([odd, even]));
    let rate = |count| json!({"period": seconds(count)});
    let by = |statistic, count| json!({"type": statistic, "period": seconds(count)});
    let fives = |first: i64| Vec::from_iter((first..20).step_by(2).map(|second| format!("{second}=5"))).join(" ");

    assert_eq!(samples(&service, json!({"rate": rate(5)})), [fives(3), fives(2)]);
    assert_eq!(samples(&service, json!({"group": by("MAX", 5), "rate": rate(10)})), ["5=8 10=12 15=8"]);
    assert_eq!(samples(&service, json!({"rate": rate(5), "aggregate": by("COUNT", 10)})), ["0=4 10=5"; 2]);
    let all = json!({"aggregate": by("SUM", 10), "rate": rate(2), "group": by("MAX", 5)});
    assert_eq!(samples(&service, all), ["0=1.6 10=4"]);

    let mut numbered = json!({"aggregate": by("SUM", 4), "group": by("MIN", 5), "rate": rate(10)});
    let mut listed = numbered.clone();
    listed["transformationOrder"] = json!(["aggregate", "group", "rate"]);
    numbered["aggregate"]["order"] = json!(-1);
    for fields in [numbered, listed] {
        assert_eq!(samples(&service, fields.clone()), ["5=32 10=16 15=16"]);
        let merged = &ask(&service, fields).json()[0];
        assert_eq!((&merged["entity"], &merged["entities"]), (&json!("*"), &json!(["one", "two"])));
    }
}

#[test]
fn each_statistic_gives_a_series() {
    let service = holding(json!([series("a", [(0, 2), (3, 8), (10, 9), (12, 1), (14, 9), (16, 1)])]));
    let expected = [
        ("MIN", "0=2 10=1"),
        ("MAX", "0=8 10=9"),
        ("AVG", "0=5 10=5"),
        ("SUM", "0=10 10=20"),
        ("COUNT", "0=2 10=4"),
        ("FIRST", "0=2 10=9"),
        ("LAST", "0=8 10=1"),
        ("MEDIAN", "0=5 10=5"),
        ("STANDARD_DEVIATION", "0=3 10=4"),
        ("PERCENTILE(62.5)", "0=7.25 10=9"),
        ("PERCENTILE_25", "0=2 10=1"),
        ("DELTA", "0=6 10=-7"),
        ("COUNTER", "0=6 10=9"),
    ];
    let fields = json!({"aggregate": {"types": expected.map(|(name, _)| name), "period": seconds(10)}});
    assert_eq!(samples(&service, fields), expected.map(|(_, values)| values));
    assert_eq!(samples(&service, json!({"aggregate": {"type": "SUM"}})), ["0=30"]);
    for (name, rank) in [("01", 0.1), ("05", 0.5), ("5", 5.0), ("999", 99.9)] {
        let reply = ask(&service, json!({"aggregate": {"type": format!("PERCENTILE_{name}")}}));
        assert_eq!(reply.json()[0]["aggregate"]["type"], format!("PERCENTILE({rank})"));
    }
}

#[test]
fn empty_periods_are_left_out_or_filled() {
    let service = holding(json!([series("a", [(12, 2), (33, 8)])]));
    for (interpolate, expected) in [
        (json!(null), "10=2 30=8"),
        (json!({"type": "PREVIOUS"}), "10=2 20=2 30=8"),
        (json!({"type": "NEXT"}), "10=2 20=8 30=8"),
        (json!({"type": "LINEAR", "extend": true}), "0=2 10=2 20=5 30=8 40=8 50=8"),
        (json!({"type": "VALUE", "value": -1, "extend": true}), "0=-1 10=2 20=-1 30=8 40=-1 50=-1"),
    ] {
        let fields = json!({"aggregate": {"type": "MAX", "period": seconds(10), "interpolate": interpolate}});
        assert_eq!(samples(&service, fields), [expected]);
    }
}

#[test]
fn periods_are_counted_from_where_they_are_aligned() {
    let service = holding(json!([series("a", [(9, 1)])]));
    for (count, unit, align, start, first) in [
        (7, "SECOND", "CALENDAR", "2024-01-01T00:00:01Z", "2024-01-01T00:00:07Z"),
        (7, "SECOND", "START_TIME", "2024-01-01T00:00:01Z", "2024-01-01T00:00:01Z"),
        (7, "SECOND", "END_TIME", "2024-01-01T00:00:01Z", "2024-01-01T00:00:04Z"),
        (7, "SECOND", "FIRST_VALUE_TIME", "2024-01-01T00:00:01Z", "2024-01-01T00:00:02Z"),
        (37, "MINUTE", "CALENDAR", "2023-06-20T15:05:00Z", "2023-06-20T15:37:00Z"),
        (7, "HOUR", "CALENDAR", "2023-06-20T16:00:00Z", "2023-06-20T21:00:00Z"),
        (5, "DAY", "CALENDAR", "2023-06-01T16:00:00Z", "2023-06-06T00:00:00Z"),
        (2, "WEEK", "CALENDAR", "2023-06-07T00:00:00Z", "2023-06-19T00:00:00Z"),
        (1, "QUARTER", "CALENDAR", "2023-02-01T00:00:00Z", "2023-04-01T00:00:00Z"),
        (4, "YEAR", "CALENDAR", "2015-01-01T00:00:00Z", "2018-01-01T00:00:00Z"),
    ] {
        let period = json!({"count": count, "unit": unit, "align": align});
        let aggregate = json!({"type": "SUM", "period": period, "interpolate": {"extend": true}});
        let found = samples(&service, json!({"startDate": start, "aggregate": aggregate})).remove(0);
        let second = chrono::DateTime::parse_from_rfc3339(first).unwrap().timestamp() - START;
        assert_eq!(found.split(' ').next().unwrap(), format!("{second}=1"), "{period}");
    }
    let late = json!({"startDate": "2024-01-01T00:00:01Z", "aggregate": {"type": "SUM", "period": seconds(10)}});
    assert_eq!(samples(&service, late), [""]);
}

/// The samples, and all sums but the last, are those of ATSD's documentation of `group`.
#[test]
fn a_group_fills_each_member_before_it_truncates_and_merges() {
    let service = holding(json!([
        series("a", [(0, 1), (5, 3), (10, 5), (15, 8), (30, 3), (45, 5)]),
        series("b", [(0, 11), (15, 8), (30, 13), (45, 15), (59, 19)]),
    ]));
    let (previous, extend) = (json!({"type": "PREVIOUS"}), json!({"type": "NONE", "extend": true}));
    for (start, mut group, expected) in [
        (0, json!({}), "0=12 5=3 10=5 15=16 30=16 45=20 59=19"),
        (0, json!({"interpolate": previous}), "0=12 5=14 10=16 15=16 30=16 45=20 59=19"),
        (1, json!({"truncate": true}), "15=16 30=16 45=20"),
        (1, json!({"interpolate": extend}), "5=11 10=13 15=16 30=16 45=20 59=24"),
        (1, json!({"interpolate": extend, "truncate": true}), "5=11 10=13 15=16 30=16 45=20 59=24"),
        (0, json!({"period": seconds(10)}), "0=15 10=21 30=16 40=20 50=19"),
        (0, json!({"period": seconds(10), "interpolate": previous}), "0=15 10=21 20=16 30=16 40=20 50=19"),
        (1, json!({"period": seconds(10), "truncate": true}), "10=21 30=16 40=20"),
    ] {
        group["type"] = json!("SUM");
        let fields = json!({"startDate": format!("2024-01-01T00:00:0{start}Z"), "group": group});
        assert_eq!(samples(&service, fields), [expected], "{group}");
    }
}
