//! Go's `fmt` package, as far as templates reach it.

use super::value::{Sample, Value};

/// The longest text that a template may write, or make on the way.
pub const MAX_BYTES: usize = 64 << 10;

pub fn bounded(text: String) -> Result<String, String> {
    if text.len() > MAX_BYTES { Err(format!("it makes more than {MAX_BYTES} bytes")) } else { Ok(text) }
}

/// Joins the parts, and stops as soon as they are too long.
pub fn join(mut parts: impl Iterator<Item = Result<String, String>>, separator: &str) -> Result<String, String> {
    let first = parts.next().unwrap_or(Ok(String::new()))?;
    parts.try_fold(first, |all, part| bounded(all + separator + &part?))
}

/// `%v`.
pub fn print(value: &Value) -> Result<String, String> {
    Ok(match value {
        Value::Nil => "<nil>".to_owned(),
        Value::Bool(flag) => flag.to_string(),
        Value::Int(number) => number.to_string(),
        Value::Float(number) => float(*number, 'g', None),
        Value::Text(text) => (**text).to_owned(),
        Value::Labels(labels) => {
            format!("map[{}]", join(labels.iter().map(|(name, value)| Ok(format!("{name}:{value}"))), " ")?)
        }
        Value::Sample(Sample { labels, value }) => {
            format!("{{{} {}}}", print(&Value::Labels(labels.clone()))?, float(*value, 'g', None))
        }
        Value::Samples(all) => {
            format!("[{}]", join(all.iter().map(|sample| print(&Value::Sample(sample.clone()))), " ")?)
        }
        Value::Arguments(all) => {
            format!(
                "map[{}]",
                join(all.iter().enumerate().map(|(index, it)| Ok(format!("arg{index}:{}", print(it)?))), " ")?
            )
        }
        Value::Alert => return Err("the whole alert cannot be printed".to_owned()),
    })
}

/// `%e`, `%f` or `%g`. Without a `precision`, as many digits as it takes to tell the number from all others.
pub fn float(number: f64, verb: char, precision: Option<usize>) -> String {
    if !number.is_finite() {
        return if number.is_nan() {
            "NaN"
        } else if number > 0.0 {
            "+Inf"
        } else {
            "-Inf"
        }
        .to_owned();
    }
    let decimals = precision.map(|precision| if verb == 'g' { precision.max(1) - 1 } else { precision });
    let scientific = decimals.map_or_else(|| format!("{number:e}"), |decimals| format!("{number:.decimals$e}"));
    let (mantissa, exponent) = scientific.split_once('e').unwrap_or_default();
    let (exponent, digits) = (exponent.parse::<i32>().unwrap_or(0), decimals.map_or(6, |decimals| decimals as i32 + 1));
    let trimmed = |text: &str| match verb == 'g' && text.contains('.') {
        true => text.trim_end_matches('0').trim_end_matches('.').to_owned(),
        false => text.to_owned(),
    };
    match (verb, decimals) {
        ('f', Some(decimals)) => format!("{number:.decimals$}"),
        ('g', None) if (-4..digits).contains(&exponent) => number.to_string(),
        ('g', Some(_)) if (-4..digits).contains(&exponent) => {
            trimmed(&format!("{number:.*}", (digits - 1 - exponent) as usize))
        }
        _ => format!("{}e{exponent:+03}", trimmed(mantissa)),
    }
}

fn quoted(text: &str) -> String {
    let escaped = text.chars().map(|character| match character {
        '"' | '\\' => format!("\\{character}"),
        '\x07'..='\r' => format!("\\{}", &"abtnvfr"[character as usize - 7..][..1]),
        '\0'..='\x1f' | '\x7f' => format!("\\x{:02x}", character as u32),
        _ if character.is_control() => format!("\\u{:04x}", character as u32),
        _ => character.to_string(),
    });
    format!("\"{}\"", String::from_iter(escaped))
}

/// What stands between a `%` and its verb.
struct Style<'a> {
    flags: &'a str,
    width: usize,
    precision: Option<usize>,
}

impl Style<'_> {
    fn apply(&self, verb: char, value: &Value) -> Result<String, String> {
        let Style { flags, width, precision } = *self;
        let cut = |text: &str| String::from_iter(text.chars().take(precision.unwrap_or(usize::MAX)));
        let mut text = match (verb.to_ascii_lowercase(), value) {
            _ if verb == 'T' => value.type_name().to_owned(),
            _ if verb.is_uppercase() && !"EFGX".contains(verb) => return mismatch(verb, value),
            ('v' | 'g', &Value::Float(number)) => float(number, 'g', precision),
            (plain @ ('e' | 'f'), &Value::Float(number)) => float(number, plain, precision.or(Some(6))),
            (plain @ ('v' | 'd' | 'x' | 'o' | 'b'), Value::Int(number)) => {
                let size = number.unsigned_abs();
                let digits = match plain {
                    'x' => format!("{size:x}"),
                    'o' => format!("{size:o}"),
                    'b' => format!("{size:b}"),
                    _ => size.to_string(),
                };
                format!("{}{digits:0>1$}", if *number < 0 { "-" } else { "" }, precision.unwrap_or(0))
            }
            ('c', &Value::Int(code)) => {
                u32::try_from(code).ok().and_then(char::from_u32).unwrap_or('\u{fffd}').to_string()
            }
            ('v' | 's', Value::Text(text)) => cut(text),
            ('q', Value::Text(text)) => quoted(&cut(text)),
            ('x', Value::Text(text)) => text.bytes().map(|byte| format!("{byte:02x}")).collect(),
            ('v', _) | ('s', Value::Labels(_)) | ('t', Value::Bool(_)) => print(value)?,
            _ => return mismatch(verb, value),
        };
        let is_finite = !matches!(value, Value::Float(number) if !number.is_finite());
        if "EGX".contains(verb) && is_finite {
            text.make_ascii_uppercase();
        }
        let is_number = matches!(value, Value::Int(_) | Value::Float(_)) && !"cT".contains(verb);
        if is_number && !text.starts_with(['+', '-']) {
            text.insert_str(
                0,
                ["+", " "].into_iter().find(|sign| flags.contains(sign) && (verb, *sign) != ('v', "+")).unwrap_or(""),
            );
        }
        let room = width.saturating_sub(text.chars().count());
        match (flags.contains('-'), flags.contains('0') && is_finite) {
            (true, _) => text += &" ".repeat(room),
            (_, true) => {
                text.insert_str(usize::from(is_number && text.starts_with(['+', '-', ' '])), &"0".repeat(room))
            }
            _ => text.insert_str(0, &" ".repeat(room)),
        }
        Ok(text)
    }
}

fn typed(value: &Value) -> Result<String, String> {
    if let Value::Nil = value { print(value) } else { Ok(format!("{}={}", value.type_name(), print(value)?)) }
}

fn mismatch(verb: char, value: &Value) -> Result<String, String> {
    Ok(format!("%!{verb}({})", typed(value)?))
}

/// Takes the digits at the start of `rest`.
fn take_number(rest: &mut &str) -> Result<usize, String> {
    const LARGEST: usize = 1_000;
    let (digits, after) = rest.split_at(rest.find(|it: char| !it.is_ascii_digit()).unwrap_or(rest.len()));
    *rest = after;
    let number = if digits.is_empty() { Some(0) } else { digits.parse().ok() };
    number.filter(|&number| number <= LARGEST).ok_or_else(|| format!("a width or a precision is over {LARGEST}"))
}

/// As in Go, a verb that does not fit its argument is not an error, and says so in the text.
pub fn printf(format: &str, arguments: &[Value]) -> Result<String, String> {
    let (mut output, mut rest, mut next, mut is_reordered) = (String::new(), format, 0, false);
    while let Some((text, after)) = rest.split_once('%') {
        output += text;
        rest = after.trim_start_matches(['+', '-', '#', ' ', '0']);
        let (flags, width) = (&after[..after.len() - rest.len()], take_number(&mut rest)?);
        let mut precision = None;
        if let Some(after) = rest.strip_prefix('.') {
            rest = after;
            precision = Some(take_number(&mut rest)?);
        }
        if let Some((index, after)) = rest.strip_prefix('[').and_then(|inside| inside.split_once(']'))
            && let Ok(index @ 1..) = index.parse::<usize>()
        {
            (rest, next, is_reordered) = (after, index - 1, true);
        }
        let Some(verb) = rest.chars().next() else {
            output += "%!(NOVERB)";
            break;
        };
        rest = &rest[verb.len_utf8()..];
        output += &match arguments.get(next) {
            _ if verb == '%' => "%".to_owned(),
            _ if verb == '*' || flags.contains('#') => {
                return Err("ratewatch does not have `*` and `#` in a format".to_owned());
            }
            Some(argument) => Style { flags, width, precision }.apply(verb, argument).inspect(|_| next += 1)?,
            None => format!("%!{verb}(MISSING)"),
        };
        output = bounded(output)?;
    }
    output += rest;
    if next < arguments.len() && !is_reordered {
        output += &format!("%!(EXTRA {})", join(arguments[next..].iter().map(typed), ", ")?);
    }
    bounded(output)
}
