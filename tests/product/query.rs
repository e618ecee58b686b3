//! `query` and `import data`, on files and on stored rows.

use crate::service::stored_rows;
use crate::support::{Sandbox, Service, assert_contains, json_lines};

/// Rows at these seconds after 12:30, with these values.
fn csv(rows: &[(u32, u32)]) -> String {
    "Timestamp,my.field\n".to_owned()
        + &rows.iter().map(|(second, value)| format!("2024-01-01 12:30:{second:02},{value}\n")).collect::<String>()
}

fn values(sandbox: &Sandbox, calculation: &str, more: &[&str]) -> Vec<Option<f64>> {
    let printed =
        sandbox.run(&[&["query", calculation, "--granularity", "10s", "--format", "jsonl"], more].concat()).ok();
    json_lines(&printed).iter().map(|line| line["value"].as_f64()).collect()
}

/// The figures are those of Honeycomb's documentation of its rates.
#[test]
fn rates_are_honeycombs_on_a_file_and_on_stored_rows() {
    let sandbox = Sandbox::new();
    sandbox.write("steady.csv", csv(&[(0, 100), (10, 150), (20, 210), (30, 265)]));
    sandbox.write(
        "gap.csv",
        csv(&[
            (10, 0),
            (13, 3),
            (15, 6),
            (20, 10),
            (23, 11),
            (25, 24),
            (30, 27),
            (33, 29),
            (35, 34),
            (50, 39),
            (53, 44),
            (55, 49),
        ]),
    );
    assert_contains(&sandbox.run(&["import", "data", "gap.csv", "--dataset", "gap"]).ok(), "imported 12 rows");
    for (name, [first, second, across]) in
        [("RATE_MAX", [18.0, 10.0, 7.5]), ("RATE_SUM", [36.0, 45.0, 21.0]), ("rate_avg", [12.0, 15.0, 7.0])]
    {
        let calculation = format!("{name}(my.field)");
        assert_eq!(
            values(&sandbox, &calculation, &["--data", "steady.csv"]),
            [None, Some(50.0), Some(60.0), Some(55.0)]
        );
        for rows in [["--data", "gap.csv"], ["--dataset", "gap"]] {
            assert_eq!(values(&sandbox, &calculation, &rows), [None, Some(first), Some(second), None, Some(across)]);
        }
    }
}

#[test]
fn a_rate_crosses_a_gap_of_any_length_even_from_before_the_start() {
    let sandbox = Sandbox::new();
    sandbox.write("d.jsonl", "{\"ts\": 1704067200, \"v\": 0}\n{\"ts\": 1704077200, \"v\": 2000}\n");
    assert_eq!(
        values(&sandbox, "RATE_MAX(v)", &["--data", "d.jsonl", "--from", "2024-01-01 02:46:30"]),
        [None, Some(2.0)]
    );
}

#[test]
fn lines_are_labelled_with_the_start_of_their_bucket_and_their_group() {
    let printed = Sandbox::new().shell(
        "printf 'time,v,host\\n1704112221,5,007\\n1704112222,9,b\\n' | \
        ratewatch query 'SUM(v)' -g 10s --data - --group-by host --where 'v < 9' --format jsonl",
    );
    assert_eq!(printed.ok(), "{\"time\":\"2024-01-01T12:30:20Z\",\"group\":{\"host\":\"007\"},\"value\":5.0}\n");
}

#[test]
fn an_import_goes_through_the_service_while_that_runs() {
    let service = Service::start("", "[]");
    service
        .sandbox
        .write("d.csv", "time,v\n2024-01-01T00:00:00Z,1\nsoon,2\n2200-01-01T00:00:00Z,3\n2024-01-01T00:00:01Z,4\n");
    let import = service.sandbox.run(&["import", "data", "d.csv", "--dataset", "app"]);
    assert_contains(&import.stderr, "limits.future");
    assert_eq!((import.ok().as_str(), stored_rows(&service.sandbox)), ("imported 2 rows into `app`, skipped 2\n", 2.0));
}

#[test]
fn findings_end_with_status_1_and_wrong_usage_with_2() {
    let sandbox = Sandbox::new();
    sandbox.write("d.csv", csv(&[(0, 1), (59, 2)])).run(&["import", "data", "d.csv", "--dataset", "requests"]).ok();
    for (arguments, status, expected) in [
        ("COUNT -g 1m --dataset reqests", 1, "did you mean `requests`?"),
        ("COUNT -g 1us --data d.csv", 1, "limits.buckets"),
        ("COUNT -g 1m --data missing.csv", 1, "missing.csv"),
        ("MXA(v) -g 1m", 2, "did you mean `MAX`?"),
        ("COUNT -g 0s", 2, "cannot be zero"),
        ("COUNT -g 1m --from someday", 2, "not a time"),
    ] {
        assert_contains(
            &sandbox.run(&Vec::from_iter(["query"].into_iter().chain(arguments.split(' ')))).fails(status),
            expected,
        );
    }
}
