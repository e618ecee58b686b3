//! Splits a template into text and the tokens of its actions.

#[derive(Clone, Debug, PartialEq)]
pub enum Token {
    Text(String),
    Open,
    Close,
    Space,
    /// One of `(`, `)`, `|`, `,`, `=`, and `:` for `:=`.
    Sign(char),
    /// A function or a keyword.
    Word(String),
    /// With its `$`.
    Variable(String),
    /// Without its dot, so `.` by itself is empty.
    Field(String),
    Quoted(String),
    Int(i64),
    Float(f64),
}

/// A cause, and the byte at which it was found.
pub type Failure = (String, usize);

const SPACES: [char; 4] = [' ', '\t', '\r', '\n'];

/// The tokens, each with the byte at which it starts.
pub fn lex(source: &str) -> Result<Vec<(Token, usize)>, Failure> {
    let (mut tokens, mut rest) = (Vec::new(), source);
    let at = |rest: &str| source.len() - rest.len();
    while let Some((text, action)) = rest.split_once("{{") {
        let (opened, trimmed) = (at(action) - 2, action.strip_prefix('-').and_then(|after| after.strip_prefix(SPACES)));
        let text = if trimmed.is_some() { text.trim_end_matches(SPACES) } else { text };
        tokens.extend((!text.is_empty()).then(|| (Token::Text(text.to_owned()), at(rest))));
        rest = trimmed.unwrap_or(action);
        if let Some(comment) = rest.strip_prefix("/*") {
            let after = comment.split_once("*/").and_then(|(_, after)| after_action(after));
            rest = after.ok_or(("a comment must end with `*/}}`".to_owned(), opened))?;
            continue;
        }
        tokens.push((Token::Open, opened));
        rest = loop {
            if let Some(after) = after_action(rest) {
                tokens.push((Token::Close, at(rest)));
                break after;
            }
            let (token, length) =
                next_token(rest).map_err(|cause| (cause, if rest.is_empty() { opened } else { at(rest) }))?;
            if token != Token::Space || tokens.last().is_some_and(|(last, _)| *last != Token::Space) {
                tokens.push((token, at(rest)));
            }
            rest = &rest[length..];
        };
    }
    tokens.extend((!rest.is_empty()).then(|| (Token::Text(rest.to_owned()), at(rest))));
    Ok(tokens)
}

/// The text after the action, if it ends here.
fn after_action(rest: &str) -> Option<&str> {
    let trimmed = || Some(rest.strip_prefix(SPACES)?.strip_prefix("-}}")?.trim_start_matches(SPACES));
    rest.strip_prefix("}}").or_else(trimmed)
}

fn is_in_name(character: char) -> bool {
    character == '_' || character.is_alphanumeric()
}

/// The token at the start of `rest`, and its length.
fn next_token(rest: &str) -> Result<(Token, usize), String> {
    let first = rest.chars().next().ok_or("this action is not closed with `}}`")?;
    let name = |start: usize| {
        let end = rest[start..].find(|character| !is_in_name(character)).map_or(rest.len(), |length| start + length);
        match rest[end..].chars().next() {
            Some(next) if !SPACES.contains(&next) && !".,|:()".contains(next) && !rest[end..].starts_with("}}") => {
                Err(format!("`{}` cannot follow a name", next.escape_default()))
            }
            _ => Ok(end),
        }
    };
    Ok(match first {
        _ if SPACES.contains(&first) => (Token::Space, 1),
        '(' | ')' | '|' | ',' | '=' => (Token::Sign(first), 1),
        ':' if rest.starts_with(":=") => (Token::Sign(':'), 2),
        '`' => {
            let (text, _) = rest[1..].split_once('`').ok_or("this quote is not closed")?;
            (Token::Quoted(text.replace('\r', "")), text.len() + 2)
        }
        '"' => quoted(rest, '"').map(|(text, length)| (Token::Quoted(text), length))?,
        '\'' => match quoted(rest, '\'')? {
            (text, length) if let [only] = Vec::from_iter(text.chars())[..] => (Token::Int(only as i64), length),
            _ => return Err("single quotes hold one character, so put text in double quotes".to_owned()),
        },
        '$' => name(1).map(|end| (Token::Variable(rest[..end].to_owned()), end))?,
        '.' if !rest[1..].starts_with(|next: char| next.is_ascii_digit()) => {
            name(1).map(|end| (Token::Field(rest[1..end].to_owned()), end))?
        }
        '.' | '+' | '-' | '0'..='9' => number(rest)?,
        _ if is_in_name(first) => name(0).map(|end| (Token::Word(rest[..end].to_owned()), end))?,
        _ => return Err(format!("`{}` has no meaning in an action", first.escape_default())),
    })
}

fn number(rest: &str) -> Result<(Token, usize), String> {
    let is_inside = |&(at, it): &(usize, char)| {
        at == 0 || is_in_name(it) || it == '.' || ("+-".contains(it) && rest[..at].ends_with(['e', 'E']))
    };
    let length = rest.char_indices().find(|it| !is_inside(it)).map_or(rest.len(), |(at, _)| at);
    let text = rest[..length].replace('_', "").to_lowercase();
    let (sign, digits) = text.split_at(usize::from(text.starts_with(['+', '-'])));
    let prefixed = [("0x", 16), ("0o", 8), ("0b", 2)]
        .into_iter()
        .find_map(|(prefix, radix)| Some((digits.strip_prefix(prefix)?, radix)));
    let token = match prefixed {
        None if digits.contains(['.', 'e']) => {
            text.parse().ok().filter(|number: &f64| number.is_finite()).map(Token::Float)
        }
        _ => {
            let (digits, radix) = prefixed.unwrap_or((digits, if digits.starts_with('0') { 8 } else { 10 }));
            i64::from_str_radix(&format!("{sign}{digits}"), radix).ok().map(Token::Int)
        }
    };
    token.map(|token| (token, length)).ok_or_else(|| format!("`{}` is not a number", &rest[..length]))
}

/// The text between the quotes at the start of `rest`, and their length.
fn quoted(rest: &str, quote: char) -> Result<(String, usize), String> {
    let (mut bytes, mut characters) = (Vec::new(), rest[1..].chars());
    loop {
        let character = match characters.next().filter(|&next| next != '\n').ok_or("this quote is not closed")? {
            '\\' => {
                let letter = characters.next().unwrap_or(' ');
                let wrong = || {
                    format!(
                        "Go has no escape `\\{}`, so double the backslash or use backquotes",
                        letter.escape_default()
                    )
                };
                let mut code = |first: &str, digits: usize, radix: u32| {
                    let all = first.to_owned() + &String::from_iter(characters.by_ref().take(digits));
                    u32::from_str_radix(&all, radix).ok().filter(|_| !all.starts_with('+')).ok_or_else(wrong)
                };
                match letter {
                    'x' | '0'..='7' => {
                        let code = if letter == 'x' { code("", 2, 16) } else { code(&letter.to_string(), 2, 8) };
                        bytes.push(u8::try_from(code?).map_err(|_| wrong())?);
                        continue;
                    }
                    'u' | 'U' => char::from_u32(code("", if letter == 'u' { 4 } else { 8 }, 16)?).ok_or_else(wrong)?,
                    _ if letter == quote || letter == '\\' => letter,
                    _ => "abtnvfr".find(letter).map(|index| char::from(7 + index as u8)).ok_or_else(wrong)?,
                }
            }
            end if end == quote => {
                return Ok((String::from_utf8_lossy(&bytes).into_owned(), rest.len() - characters.as_str().len()));
            }
            plain => plain,
        };
        bytes.extend_from_slice(character.encode_utf8(&mut [0; 4]).as_bytes());
    }
}
