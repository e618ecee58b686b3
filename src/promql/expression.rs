//! What can be told of a PromQL expression without running it.

use promql_parser::label::{METRIC_NAME, MatchOp};
use promql_parser::parser::token::{T_ADD, T_DIV, T_LOR, T_LUNLESS, T_MUL, T_POW, T_SUB};
use promql_parser::parser::{AtModifier, BinaryExpr, Expr, VectorSelector, parse};

/// The parser recurses for each operator and bracket, and takes time in their square. Beyond this many, an expression
/// is left to the server.
const MAX_OPERATORS: usize = 300;

#[derive(Clone, Debug, Default)]
pub struct Expression {
    pub text: String,
    /// Why the parser could not read it. Nothing else is known of it then.
    pub unread: Option<String>,
    /// Every metric that it names.
    pub metrics: Vec<String>,
    /// Those that must have series for it to work as meant. Of the others, absence may be what it looks for.
    pub needed_metrics: Vec<String>,
    /// It has `@ start()` or `@ end()`, so a range query gives other values than instant queries do.
    pub depends_on_range: bool,
    pub comparison: Option<Comparison>,
}

/// The end of an expression such as `errors / total > 0.05`.
#[derive(Clone, Debug, PartialEq)]
pub struct Comparison {
    pub left_side: String,
    pub operator: &'static str,
    pub number: f64,
}

impl Expression {
    pub fn new(text: &str) -> Expression {
        let mut expression = Expression { text: text.trim().to_owned(), ..Expression::default() };
        match read(text) {
            Ok(tree) => {
                expression.visit(&tree, true);
                expression.comparison = comparison(&expression.text, &tree);
            }
            Err(cause) => expression.unread = Some(cause),
        }
        expression
    }

    fn visit(&mut self, tree: &Expr, is_needed: bool) {
        match tree {
            Expr::Aggregate(it) => it.param.iter().chain([&it.expr]).for_each(|part| self.visit(part, is_needed)),
            Expr::Unary(it) => self.visit(&it.expr, is_needed),
            Expr::Paren(it) => self.visit(&it.expr, is_needed),
            Expr::Subquery(it) => {
                self.note_time(&it.at);
                self.visit(&it.expr, is_needed);
            }
            Expr::Binary(BinaryExpr { op, lhs, rhs, .. }) => {
                // `x or vector(0)` stands in for an absent `x`, and `y unless x` alerts on it.
                let before = self.metrics.len();
                self.visit(rhs, is_needed && op.id() != T_LUNLESS);
                let has_default = op.id() == T_LOR && self.metrics.len() == before;
                self.visit(lhs, is_needed && !has_default);
            }
            Expr::Call(call) => {
                let is_needed = is_needed && !call.func.name.starts_with("absent");
                call.args.args.iter().for_each(|argument| self.visit(argument, is_needed));
            }
            Expr::VectorSelector(selector) => self.note_selector(selector, is_needed),
            Expr::MatrixSelector(matrix) => self.note_selector(&matrix.vs, is_needed),
            Expr::NumberLiteral(_) | Expr::StringLiteral(_) | Expr::Extension(_) => {}
        }
    }

    fn note_time(&mut self, at: &Option<AtModifier>) {
        self.depends_on_range |= matches!(at, Some(AtModifier::Start | AtModifier::End));
    }

    fn note_selector(&mut self, selector: &VectorSelector, is_needed: bool) {
        self.note_time(&selector.at);
        let mut matchers = selector.matchers.matchers.iter();
        let matched = matchers.find(|matcher| matcher.name == METRIC_NAME && matcher.op == MatchOp::Equal);
        let Some(name) = selector.name.as_ref().or(matched.map(|matcher| &matcher.value)) else { return };
        self.metrics.push(name.clone());
        if is_needed && !self.needed_metrics.contains(name) {
            self.needed_metrics.push(name.clone());
        }
    }
}

fn read(text: &str) -> Result<Expr, String> {
    let code = String::from_iter(code(text).map(|(_, character)| character));
    let words = code.split(|it: char| !it.is_alphanumeric()).map(str::to_lowercase);
    let words = words.filter(|word| ["and", "or", "unless", "atan2"].contains(&word.as_str()));
    if code.matches(|it| "([+-*/%^<>=".contains(it)).count() + words.count() > MAX_OPERATORS {
        return Err(format!("it has more than {MAX_OPERATORS} operators and brackets"));
    }
    // The parser panics on some input, such as a length of time that overflows.
    std::panic::catch_unwind(|| parse(text)).unwrap_or_else(|_| Err("the parser gave up".to_owned()))
}

/// The characters outside of comments, quotes and selectors' braces, with their places.
fn code(text: &str) -> impl Iterator<Item = (usize, char)> {
    let (mut closer, mut is_escaped, mut is_in_braces) = (None, false, false);
    text.char_indices().filter(move |&(_, character)| {
        match (closer, character) {
            (Some(_), _) if is_escaped => is_escaped = false,
            (Some('"' | '\''), '\\') => is_escaped = true,
            (Some(wanted), _) => closer = closer.filter(|_| character != wanted),
            (None, '"' | '\'' | '`') => closer = Some(character),
            (None, '#') => closer = Some('\n'),
            (None, '{' | '}') => is_in_braces = character == '{',
            (None, _) => return !is_in_braces,
        }
        false
    })
}

fn without_brackets(mut tree: &Expr) -> &Expr {
    while let Expr::Paren(inner) = tree {
        tree = &inner.expr;
    }
    tree
}

/// The value of a number, or of arithmetic on numbers such as `(14.4 * 0.01)`.
fn constant(tree: &Expr) -> Option<f64> {
    match without_brackets(tree) {
        Expr::NumberLiteral(number) => Some(number.val),
        Expr::Unary(negated) => constant(&negated.expr).map(|number| -number),
        Expr::Binary(BinaryExpr { op, lhs, rhs, .. }) => {
            let (left, right) = (constant(lhs)?, constant(rhs)?);
            let results = [
                (T_ADD, left + right),
                (T_SUB, left - right),
                (T_MUL, left * right),
                (T_DIV, left / right),
                (T_POW, left.powf(right)),
            ];
            results.into_iter().find(|(id, _)| *id == op.id()).map(|(_, result)| result)
        }
        _ => None,
    }
}

fn comparison(text: &str, tree: &Expr) -> Option<Comparison> {
    let Expr::Binary(binary) = without_brackets(tree) else { return None };
    let operator = [">", ">=", "<", "<=", "==", "!="].into_iter().find(|known| *known == binary.op.to_string())?;
    let gives_flags = binary.modifier.as_ref().is_some_and(|modifier| modifier.return_bool);
    let number = constant(&binary.rhs).filter(|number| number.is_finite() && !gives_flags)?;
    // The left side is cut from the text, since the tree does not print everything as it was written.
    let end = code(text).map(|(at, _)| at).filter(|&at| text[at..].starts_with(operator)).last()?;
    let opened = code(&text[..end]).map(|(_, it)| i32::from(it == '(') - i32::from(it == ')')).sum::<i32>();
    let brackets = code(text).filter(|&(_, character)| character == '(').take(opened.max(0) as usize);
    let left_side = text.get(brackets.last().map_or(0, |(at, _)| at + 1)..end)?.trim().to_owned();
    (read(&left_side).ok()? == *binary.lhs).then_some(Comparison { left_side, operator, number })
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_last_comparison_with_a_number_is_split_off() {
        let split = |text| {
            Expression::new(text).comparison.map(|it| format!("{} | {} {}", it.left_side, it.operator, it.number))
        };
        for (text, expected) in [
            ("a / b > 0.5", "a / b | > 0.5"),
            ("((a{b=\">\"} > 1) <= -(2 * 3)) # c <= 4", "(a{b=\">\"} > 1) | <= -6"),
            ("up{a!=\"b\"}\n== 0", "up{a!=\"b\"} | == 0"),
        ] {
            assert_eq!(split(text).as_deref(), Some(expected));
        }
        for text in ["a > b", "a > bool 1", "a > 1 and b > 2", "1 < a", "a > NaN", "absent(a)"] {
            assert_eq!(split(text), None, "{text}");
        }
    }

    #[test]
    fn a_metric_whose_absence_is_looked_for_is_not_needed() {
        let text =
            "rate(a[5m]) unless b or absent(c) or absent_over_time(d[1h]) or (e or vector(0)) * {__name__=\"f\"}";
        let mut needed = Expression::new(text).needed_metrics;
        needed.sort();
        assert_eq!(needed, ["a", "f"]);
    }

    #[test]
    fn what_the_parser_cannot_take_is_left_unread() {
        let deep = format!("{}a{}", "(".repeat(50_000), ")".repeat(50_000));
        for text in ["with (f = a) f", "a[99999999999999999999y]", &deep, &vec!["a"; 50_000].join(" OR ")] {
            assert!(Expression::new(text).unread.is_some());
        }
        assert!(Expression::new(&vec!["a"; MAX_OPERATORS].join(" or ")).unread.is_none());
    }
}
