//! Lengths of time as Prometheus writes them.

use crate::model::Duration;
use crate::model::wording::quote;

const UNITS: [(&str, Duration); 7] = [
    ("y", Duration::days(365)),
    ("w", Duration::days(7)),
    ("d", Duration::days(1)),
    ("h", Duration::hours(1)),
    ("m", Duration::minutes(1)),
    ("s", Duration::seconds(1)),
    ("ms", Duration::millis(1)),
];

/// Reads `1h30m`: whole numbers, with their units from the longest to the shortest. Zero needs no unit.
pub fn parse_duration(text: &str) -> Result<Duration, String> {
    let read = || {
        let (mut rest, mut units, mut total) = (text, UNITS.iter(), 0_i64);
        while !rest.is_empty() {
            let (count, after) = rest.split_at(rest.find(|it: char| !it.is_ascii_digit())?);
            let (name, after) = after.split_at(after.find(|it: char| it.is_ascii_digit()).unwrap_or(after.len()));
            let (_, unit) = units.find(|(known, _)| *known == name)?;
            (rest, total) = (after, total.checked_add(count.parse::<i64>().ok()?.checked_mul(unit.0)?)?);
        }
        (!text.is_empty()).then_some(Duration(total))
    };
    let length = if text == "0" { Some(Duration::ZERO) } else { read() };
    length.ok_or_else(|| {
        format!("{} is not a length of time to Prometheus; write one such as `5m` or `1h30m`", quote(text))
    })
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn units_come_from_the_longest_to_the_shortest() {
        assert_eq!(parse_duration("1w2d3h4m5s6ms"), Ok(Duration::millis(788_645_006)));
        assert_eq!(parse_duration("0"), Ok(Duration::ZERO));
        for wrong in ["", "5", "m", "1.5h", "5m1h", "1m1m", "5 m", "-5m", "300y"] {
            assert!(parse_duration(wrong).is_err(), "{wrong}");
        }
    }
}
