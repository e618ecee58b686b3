//! Targets for formulas, cron schedules and Go templates.

use chrono_tz::{America, Antarctica, Australia, Europe, Tz};

use super::checks::{NOW, checked};
use crate::model::{Duration, Time};
use crate::promql::template::{Input, Labels, Sample, Template};
use crate::trigger::{Crontab, Formula};

/// A formula is a number or a condition, never both, and never gives NaN.
pub fn formula(input: &[u8]) -> bool {
    const NAMES: [&str; 5] = ["a", "zero", "huge", "größe.x", "missing"];
    let value_of = |index: usize| [Some(5.0), Some(0.0), Some(f64::INFINITY), Some(-1e308), None][index];
    let text = String::from_utf8_lossy(input);
    match (checked(Formula::arithmetic(&text, &NAMES)), checked(Formula::condition(&text, &NAMES))) {
        (Some(number), None) => assert!(!number.evaluate(crate::model::Time(0), value_of).is_some_and(f64::is_nan)),
        (None, Some(condition)) => {
            assert!([None, Some(0.0), Some(1.0)].contains(&condition.evaluate(crate::model::Time(0), value_of)))
        }
        (Some(_), Some(_)) => panic!("it is both a number and a condition"),
        (None, None) => return false,
    }
    true
}

pub fn formula_seeds() -> Vec<Vec<u8>> {
    ["abs($a - größe.x) / -(1e-1 + huge) * 2", "a >= 100 and zero != .5 || (missing < 1 && a = 2)"]
        .map(Vec::from)
        .into()
}

/// Besides UTC, zones whose clocks change by an hour, by half an hour, by two hours, and at midnight.
const ZONES: [Tz; 5] = [Tz::UTC, Europe::Berlin, Australia::Lord_Howe, Antarctica::Troll, America::Santiago];

/// The first four bytes pick a zone and a time. The next tick must be the same from any time before it, or a restart
/// would skip a tick or add one.
pub fn cron(input: &[u8]) -> bool {
    let Some((&[zone, high, middle, low], text)) = input.split_first_chunk() else { return false };
    let Some(crontab) = checked(String::from_utf8_lossy(text).parse::<Crontab>()) else { return false };
    let zone = ZONES[usize::from(zone) % ZONES.len()];
    let after = NOW + Duration::seconds(7 * i64::from_be_bytes([0, 0, 0, 0, 0, high, middle, low]));
    let Some(tick) = crontab.next(after, zone) else { return false };
    assert!(tick > after);
    for between in [after + Duration((tick - after).0 / 2), tick - Duration(1)] {
        assert_eq!(crontab.next(between, zone), Some(tick), "from {after} and from {between} in {zone}");
    }
    true
}

pub fn cron_seeds() -> Vec<Vec<u8>> {
    let schedules = ["*/20 * * * *", "30 2 * * *", "0,30 1-3 13 jan-oct/3 FRI-sun", "*/15 0 0 ? * 7", "@daily"];
    // Shortly before Berlin's clocks go forward, and back.
    let starts = ["2024-03-31T00:40:00Z", "2024-10-27T00:40:00Z"].map(|start| {
        let steps = (start.parse::<Time>().unwrap().seconds() - NOW.seconds()) / 7;
        (1 << 24 | steps as u32).to_be_bytes()
    });
    starts.iter().flat_map(|start| schedules.map(|text| [start, text.as_bytes()].concat())).collect()
}

/// An error points into the source, the output is bounded, and only a template that reads the value changes with it.
pub fn go_template(input: &[u8]) -> bool {
    let source = String::from_utf8_lossy(input);
    let Ok(template) = Template::parse(&source).inspect_err(|error| assert!(source.is_char_boundary(error.at))) else {
        return false;
    };
    let labels = Labels::new([("job".to_owned(), "größe:1".to_owned())].into());
    let query = &|text: &str| Ok(vec![Sample { labels: labels.clone(), value: f64::NAN }; text.len() % 3].into());
    let [one, other] = [1.5, -1e300].map(|value| {
        let sample = &Sample { labels: labels.clone(), value };
        template.expand(Input { sample, external_labels: &labels, external_url: "http://a/b", query })
    });
    assert!(one.len() < 1 << 18 && (template.reads_value || one == other));
    !one.is_empty()
}

pub fn go_template_seeds() -> Vec<Vec<u8>> {
    let lines = include_str!("../../tests/fixtures/templates.txt").lines().filter_map(|line| line.split_once(" => "));
    lines
        .filter(|(source, expected)| source.contains("{{") && *expected != "refused")
        .map(|(source, _)| source.into())
        .collect()
}
