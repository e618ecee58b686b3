//! `tune` promises what `backtest` then does.

use crate::backtest::{backtest, sandbox, trigger};
use crate::support::assert_contains;

const TUNE: [&str; 5] = ["tune", "t.yaml", "--data", "d.csv", "--alerts"];

#[test]
fn the_printed_line_gives_the_promised_count() {
    let mut random = fastrand::Rng::with_seed(7);
    let [a, b] = [(); 2].map(|()| (0..720).map(|_| 50.0 + 40.0 * (random.f64() - random.f64())).collect::<Vec<_>>());
    for (rest, threshold) in [
        ("", "{above: 1000, recover: 900}"),
        ("for: 2m\nkeep_firing_for: 5m", "{at_most: 3}"),
        ("", "{below: -5, recover: 2}"),
        ("", "{above: 60, below: 40}"),
        ("", "[{at_least: 10, severity: warning}, {above: 11}]"),
    ] {
        let rest = format!("group_by: host\n{rest}\n");
        let sandbox = sandbox(&format!("{rest}threshold: {threshold}"), &[("a", &a), ("b", &b)]);
        let text = sandbox.run(&[&TUNE[..], &["10/day"]].concat()).ok();
        assert_contains(&text, "This gives 5 alerts");
        sandbox.write("t.yaml", trigger(&format!("{rest}{}", text.lines().last().unwrap())));
        assert_contains(&backtest(&sandbox, &[]), "\nalerts 5 (");
    }
}

#[test]
fn one_alert_is_the_spike_and_not_a_limit_that_fires_for_ever() {
    let values: Vec<f64> = (0..60).map(|minute| if minute == 30 { 87.0 } else { f64::from(11 + minute % 3) }).collect();
    let sandbox = sandbox("threshold: {above: 1}", &[("a", &values)]);
    let tune = |rate| sandbox.run(&[&TUNE[..], &[rate]].concat());
    assert_contains(&tune("1/1h").ok(), "threshold: {above: 50}");
    assert_contains(&tune("0/1h").ok(), "threshold: {above: 100}");
    assert_contains(&tune("3/1h").ok(), "The nearest below gives 1 alert");
    assert_contains(&tune("2/week").fails(1), "too short");
    assert_contains(&tune("50/hour").fails(1), "ask for fewer");
    assert_contains(&tune("2/0s").fails(2), "write 2/7d");
}

#[test]
fn one_of_several_triggers_is_picked_by_name() {
    let sandbox = sandbox("", &[("a", &[1., 9., 1.])]);
    let first = trigger("threshold: {above: 1}");
    sandbox.write("all/a.yaml", &first).write("all/b.yaml", first.replace("load", "other"));
    let tune = ["tune", "all", "--data", "d.csv", "--alerts", "1/3m"];
    assert_contains(&sandbox.run(&tune).fails(2), "--name");
    assert_contains(&sandbox.run(&[&tune[..], &["--name", "other"]].concat()).ok(), "other: MAX(v)");
}
