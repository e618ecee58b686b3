//! Go's regular expressions.

use std::sync::{Arc, LazyLock};

use quick_cache::sync::Cache;
use regex::{Regex, RegexBuilder};

use super::printf::{MAX_BYTES, bounded};
use crate::model::wording::shorten;

/// Cached, since every alert of a rule uses the same patterns at every tick.
pub fn regex(pattern: &str) -> Result<Arc<Regex>, String> {
    static COMPILED: LazyLock<Cache<String, Arc<Regex>>> = LazyLock::new(|| Cache::new(256));
    COMPILED.get_or_insert_with(pattern, || {
        let compiled = RegexBuilder::new(&translate(pattern)).size_limit(256 << 10).build();
        compiled.map(Arc::new).map_err(|_| format!("the pattern {:?} cannot be used", shorten(pattern, 100)))
    })
}

/// Rewrites what the crate `regex` would refuse, or read differently.
fn translate(pattern: &str) -> String {
    static TOKEN: LazyLock<Regex> = LazyLock::new(|| {
        let parts =
            [r"\\Q.*?(?:\\E|$)", r"\\[pPx]\{[^}]*\}", r"\\.", r"\[:\^?[a-z]+:\]", r"\{[0-9]+(?:,[0-9]*)?\}", "."];
        Regex::new(&format!("(?s){}", parts.join("|"))).expect("the pattern is constant")
    });
    // How many members the class has so far, if we are in one.
    let (mut translated, mut class) = (String::new(), None::<usize>);
    for token in TOKEN.find_iter(pattern).map(|found| found.as_str()) {
        let quoted = token.strip_prefix(r"\Q").map(|text| regex::escape(text.strip_suffix(r"\E").unwrap_or(text)));
        translated += match (token, class) {
            // Go's classes are ASCII, which also keeps the compiled pattern small.
            (r"\d", _) => "[0-9]",
            (r"\w", _) => "[0-9A-Za-z_]",
            (r"\s", _) => r"[\t\n\f\r ]",
            (r"\<" | r"\>", _) => &token[1..],
            ("{", _) => r"\{",
            ("[", Some(_)) => r"\[",
            ("&", Some(_)) => r"\&",
            ("~", Some(_)) => r"\~",
            _ => quoted.as_deref().unwrap_or(token),
        };
        class = match (token, class) {
            ("[", None) | ("^", Some(0)) => Some(0),
            ("]", Some(1..)) => None,
            (_, class) => class.map(|members| members + 1),
        };
    }
    translated
}

pub fn replace_all(pattern: &Regex, replacement: &str, text: &str) -> Result<String, String> {
    let (mut output, mut done, references) = (String::new(), 0, replacement.matches('$').count());
    for (count, found) in pattern.captures_iter(text).enumerate() {
        let whole = found.get_match();
        if (references * whole.len()).max(count * replacement.len() / 16) > MAX_BYTES {
            return Err(format!("it could make more than {MAX_BYTES} bytes"));
        }
        output += &text[done..whole.start()];
        found.expand(replacement, &mut output);
        (output, done) = (bounded(output)?, whole.end());
    }
    bounded(output + &text[done..])
}
