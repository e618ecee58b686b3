//! Prometheus's ways of writing a number for people. Each gives four significant digits.

use super::printf::float;
use crate::model::Time;

const SMALL: [&str; 8] = ["m", "u", "n", "p", "f", "a", "z", "y"];

fn short(number: f64) -> String {
    float(number, 'g', Some(4))
}

/// Scales `number` by one prefix after another, until it `fits`.
fn scaled(mut number: f64, prefixes: [&str; 8], step: impl Fn(f64) -> f64, fits: impl Fn(f64) -> bool) -> String {
    let mut prefix = "";
    for next in prefixes {
        if number == 0.0 || !number.is_finite() || fits(number.abs()) {
            break;
        }
        (number, prefix) = (step(number), next);
    }
    short(number) + prefix
}

pub fn decimal(number: f64) -> String {
    match number.abs() >= 1.0 {
        true => scaled(number, ["k", "M", "G", "T", "P", "E", "Z", "Y"], |it| it / 1e3, |size| size < 1e3),
        false => scaled(number, SMALL, |it| it * 1e3, |size| size >= 1.0),
    }
}

pub fn binary(number: f64) -> String {
    scaled(number, ["ki", "Mi", "Gi", "Ti", "Pi", "Ei", "Zi", "Yi"], |it| it / 1_024.0, |size| size < 1_024.0)
}

pub fn percentage(share: f64) -> String {
    short(share * 100.0) + "%"
}

pub fn duration(seconds: f64) -> String {
    if !seconds.is_finite() {
        return short(seconds);
    } else if seconds.abs() < 60.0 {
        return decimal(seconds) + "s";
    }
    let whole = seconds.abs() as i64;
    let parts = [(whole / 86_400, "d"), (whole / 3_600 % 24, "h"), (whole / 60 % 60, "m"), (whole % 60, "s")];
    let parts = parts.into_iter().skip_while(|(count, _)| *count == 0).map(|(count, unit)| format!("{count}{unit}"));
    format!("{}{}", if seconds < 0.0 { "-" } else { "" }, Vec::from_iter(parts).join(" "))
}

pub fn timestamp(seconds: f64) -> Result<String, String> {
    if !seconds.is_finite() {
        return Ok(short(seconds));
    } else if (seconds * 1e9).abs() > i64::MAX as f64 {
        return Err(format!("{seconds} cannot be represented as a nanoseconds timestamp"));
    }
    let time = Time((seconds * 1e9) as i64 / 1_000_000 * 1_000_000).datetime().format("%F %T%.3f").to_string();
    Ok(format!("{} +0000 UTC", time.trim_end_matches('0').trim_end_matches('.')))
}
