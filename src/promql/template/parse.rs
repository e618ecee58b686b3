//! From tokens to a tree. It refuses what Go refuses before it runs a template.

use std::collections::BTreeMap;

use super::functions::{FUNCTIONS, UNSUPPORTED};
use super::lex::{Failure, Token, lex};
use super::value::Value;
use crate::model::wording::{nearest, quote};

/// The variables that Prometheus declares, and the field that each stands for.
pub(super) const VARIABLES: [(&str, &str); 4] = [
    ("$labels", "Labels"),
    ("$value", "Value"),
    ("$externalLabels", "ExternalLabels"),
    ("$externalURL", "ExternalURL"),
];
const MAX_DEPTH: usize = 40;
const MAX_SOURCE_BYTES: usize = 64 << 10;

#[derive(Clone, Debug, Default)]
pub struct Template {
    pub(super) nodes: Vec<Node>,
    pub(super) defined: BTreeMap<String, Vec<Node>>,
    /// Why it cannot be run here, although Go would run it.
    pub unsupported: Option<String>,
    /// Whether its text may depend on the alert's value. If not, a series has the same text at every tick.
    pub reads_value: bool,
    pub has_query: bool,
}

#[derive(Debug)]
pub struct ParseError {
    pub cause: String,
    /// The byte in the source.
    pub at: usize,
}

#[derive(Clone, Debug)]
pub(super) enum Node {
    Text(String),
    Action(Pipeline),
    Control { kind: Control, pipeline: Pipeline, then: Vec<Node>, otherwise: Vec<Node> },
    Call { name: String, argument: Option<Pipeline> },
    Break,
    Continue,
}

#[derive(Clone, Copy, Debug, PartialEq)]
pub(super) enum Control {
    If,
    With,
    Range,
}

#[derive(Clone, Debug)]
pub(super) struct Pipeline {
    /// The variables that get its value.
    pub variables: Vec<String>,
    /// They exist already: it has `=` and not `:=`.
    pub assigns: bool,
    /// At least one, each with at least one operand.
    pub commands: Vec<Vec<Operand>>,
}

#[derive(Clone, Debug)]
pub(super) struct Operand {
    pub term: Term,
    pub fields: Vec<String>,
}

#[derive(Clone, Debug)]
pub(super) enum Term {
    Constant(Value),
    Dot,
    Variable(String),
    Function(String),
    Pipeline(Pipeline),
}

/// What ends a list of nodes. Its keyword has been taken.
#[derive(PartialEq)]
enum Ending {
    Source,
    End,
    Else,
}

impl Template {
    pub fn parse(source: &str) -> Result<Template, ParseError> {
        let beyond = |cause: String| Template { unsupported: Some(cause), ..Template::default() };
        if source.len() > MAX_SOURCE_BYTES && source.contains("{{") {
            return Ok(beyond(format!("it is longer than {MAX_SOURCE_BYTES} bytes")));
        }
        let tokens = lex(source).map_err(|(cause, at)| ParseError { cause, at })?;
        let variables = VARIABLES.iter().map(|(name, _)| *name).chain(["$"]).map(str::to_owned).collect();
        let mut parser = Parser { tokens, next: 0, variables, depth: 0, loops: 0, template: Template::default() };
        let outcome = parser.list().and_then(|(nodes, ending)| match ending {
            Ending::Source => Ok(nodes),
            Ending::End | Ending::Else => parser.fail("nothing is open for this `end` or `else`"),
        });
        match outcome {
            Ok(nodes) => Ok(Template { nodes, ..parser.template }),
            Err(_) if parser.depth > MAX_DEPTH => Ok(beyond(format!("it is nested more than {MAX_DEPTH} deep"))),
            Err((cause, at)) => Err(ParseError { cause, at }),
        }
    }

    /// Its text, if that is the same for every alert.
    pub fn constant(&self) -> Option<&str> {
        match &self.nodes[..] {
            _ if self.unsupported.is_some() => None,
            [] => Some(""),
            [Node::Text(text)] => Some(text),
            _ => None,
        }
    }
}

struct Parser {
    tokens: Vec<(Token, usize)>,
    next: usize,
    /// Those in scope.
    variables: Vec<String>,
    depth: usize,
    loops: usize,
    template: Template,
}

impl Parser {
    fn fail<T>(&self, cause: impl Into<String>) -> Result<T, Failure> {
        Err((cause.into(), self.tokens[..self.next].last().map_or(0, |(_, at)| *at)))
    }

    fn peek(&self) -> Option<&Token> {
        self.tokens.get(self.next).map(|(token, _)| token)
    }

    /// Takes the next token that is not a space.
    fn take(&mut self) -> Option<Token> {
        self.next += usize::from(self.peek() == Some(&Token::Space));
        self.peek().cloned().inspect(|_| self.next += 1)
    }

    fn take_if(&mut self, wanted: &Token) -> bool {
        let before = self.next;
        let is_there = self.take().as_ref() == Some(wanted);
        self.next = if is_there { self.next } else { before };
        is_there
    }

    fn close(&mut self) -> Result<(), Failure> {
        if self.take() == Some(Token::Close) { Ok(()) } else { self.fail("the action should end here") }
    }

    fn nested<T>(&mut self, parse: impl FnOnce(&mut Parser) -> Result<T, Failure>) -> Result<T, Failure> {
        self.depth += 1;
        if self.depth > MAX_DEPTH {
            return self.fail("it is nested too deep");
        }
        parse(self).inspect(|_| self.depth -= 1)
    }

    fn list(&mut self) -> Result<(Vec<Node>, Ending), Failure> {
        let mut nodes = Vec::new();
        while let Some(token) = self.take() {
            if let Token::Text(text) = token {
                nodes.push(Node::Text(text));
                continue;
            }
            let start = self.next;
            let keyword = if let Some(Token::Word(word)) = self.take() { word } else { String::new() };
            match keyword.as_str() {
                "end" => return self.close().map(|()| (nodes, Ending::End)),
                "else" => return Ok((nodes, Ending::Else)),
                "if" => nodes.push(self.nested(|parser| parser.control(Control::If))?),
                "with" => nodes.push(self.nested(|parser| parser.control(Control::With))?),
                "range" => nodes.push(self.nested(|parser| parser.control(Control::Range))?),
                "break" | "continue" if self.loops == 0 => {
                    return self.fail(format!("`{keyword}` is outside of a `range`"));
                }
                "break" => nodes.push(self.close().map(|()| Node::Break)?),
                "continue" => nodes.push(self.close().map(|()| Node::Continue)?),
                "define" if self.depth > 0 => return self.fail("`define` cannot be inside another action"),
                "define" | "block" | "template" => nodes.extend(self.named(&keyword)?),
                _ => {
                    self.next = start;
                    nodes.push(Node::Action(self.pipeline(&Token::Close, 1)?));
                }
            }
        }
        Ok((nodes, Ending::Source))
    }

    fn list_to_end(&mut self) -> Result<Vec<Node>, Failure> {
        match self.list()? {
            (nodes, Ending::End) => Ok(nodes),
            (_, Ending::Else | Ending::Source) => self.fail("an `{{ end }}` is missing"),
        }
    }

    fn control(&mut self, kind: Control) -> Result<Node, Failure> {
        let (scope, is_loop) = (self.variables.len(), usize::from(kind == Control::Range));
        let pipeline = self.pipeline(&Token::Close, 1 + is_loop)?;
        self.loops += is_loop;
        let (then, ending) = self.list()?;
        self.loops -= is_loop;
        let again = Token::Word(if kind == Control::If { "if" } else { "with" }.to_owned());
        let otherwise = match ending {
            Ending::Source => return self.fail("an `{{ end }}` is missing"),
            Ending::End => Vec::new(),
            Ending::Else if kind != Control::Range && self.take_if(&again) => {
                vec![self.nested(|parser| parser.control(kind))?]
            }
            Ending::Else => self.close().and_then(|()| self.list_to_end())?,
        };
        self.variables.truncate(scope);
        Ok(Node::Control { kind, pipeline, then, otherwise })
    }

    /// A `define`, a `template`, or a `block`, which is both.
    fn named(&mut self, keyword: &str) -> Result<Option<Node>, Failure> {
        let Some(Token::Quoted(name)) = self.take() else {
            return self.fail(format!("`{keyword}` needs a name in quotes"));
        };
        let argument = match keyword {
            "define" => self.close().map(|()| None)?,
            "template" if self.take_if(&Token::Close) => None,
            _ => Some(self.pipeline(&Token::Close, 1)?),
        };
        if keyword != "template" {
            let outer = (std::mem::replace(&mut self.variables, vec!["$".to_owned()]), std::mem::take(&mut self.loops));
            let nodes = self.nested(Parser::list_to_end)?;
            (self.variables, self.loops) = outer;
            self.template.defined.insert(name.clone(), nodes);
        }
        Ok((keyword != "define").then_some(Node::Call { name, argument }))
    }

    /// Takes up to `most` variables and their `:=` or `=`, if the pipeline starts with that.
    fn declaration(&mut self, most: usize) -> (Vec<String>, bool) {
        let (start, mut variables) = (self.next, Vec::new());
        while let Some(Token::Variable(name)) = self.take().filter(|_| variables.len() < most) {
            variables.push(name);
            match self.take() {
                Some(Token::Sign(sign @ (':' | '='))) => return (variables, sign == '='),
                Some(Token::Sign(',')) => {}
                _ => break,
            }
        }
        self.next = start;
        (Vec::new(), false)
    }

    fn pipeline(&mut self, end: &Token, most_variables: usize) -> Result<Pipeline, Failure> {
        let ((variables, assigns), mut commands) = (self.declaration(most_variables), Vec::new());
        self.variables.extend(variables.iter().cloned());
        while !self.take_if(end) {
            let mut operands = vec![self.operand()?];
            if !commands.is_empty()
                && operands[0].fields.is_empty()
                && matches!(operands[0].term, Term::Constant(_) | Term::Dot)
            {
                return self.fail("only a function can follow `|`");
            }
            while !self.take_if(&Token::Sign('|')) {
                let is_apart = self.peek() == Some(&Token::Space);
                self.next += usize::from(is_apart);
                match self.peek() {
                    Some(token) if token == end => break,
                    _ if is_apart => operands.push(self.operand()?),
                    _ => return self.fail("a space, a `|` or a closing bracket is missing after this"),
                }
            }
            commands.push(operands);
        }
        if commands.is_empty() {
            self.fail("a value is missing here")
        } else {
            Ok(Pipeline { variables, assigns, commands })
        }
    }

    fn operand(&mut self) -> Result<Operand, Failure> {
        let mut fields = Vec::new();
        let term = match self.take() {
            Some(Token::Quoted(text)) => Term::Constant(text.into()),
            Some(Token::Int(number)) => Term::Constant(Value::Int(number)),
            Some(Token::Float(number)) => Term::Constant(Value::Float(number)),
            Some(Token::Field(name)) => {
                fields.extend((!name.is_empty()).then_some(name));
                Term::Dot
            }
            Some(Token::Variable(name)) if self.variables.contains(&name) => Term::Variable(name),
            Some(Token::Variable(name)) => {
                return self.unknown("variable", &name, self.variables.iter().map(String::as_str));
            }
            Some(Token::Word(word)) => self.word(word)?,
            Some(Token::Sign('(')) => Term::Pipeline(self.nested(|parser| parser.pipeline(&Token::Sign(')'), 1))?),
            _ => return self.fail("a value or a closing bracket is missing here"),
        };
        while let Some(Token::Field(name)) = self.peek().cloned() {
            self.next += 1;
            if name.is_empty() || matches!(term, Term::Constant(_)) || (matches!(term, Term::Dot) && fields.is_empty())
            {
                return self.fail("a `.` cannot stand here");
            }
            fields.push(name);
        }
        let is_value = matches!(&term, Term::Variable(name) if name == "$value");
        self.template.reads_value |= is_value || fields.iter().any(|field| field == "Value");
        Ok(Operand { term, fields })
    }

    fn word(&mut self, word: String) -> Result<Term, Failure> {
        match word.as_str() {
            "true" | "false" => return Ok(Term::Constant(Value::Bool(word == "true"))),
            "nil" => return Ok(Term::Constant(Value::Nil)),
            "query" => self.template.has_query = true,
            known if UNSUPPORTED.contains(&known) => {
                self.template.unsupported = Some(format!("ratewatch does not have the function `{known}`"));
            }
            known if FUNCTIONS.contains(&known) => {}
            _ => return self.unknown("function", &word, FUNCTIONS),
        }
        Ok(Term::Function(word))
    }

    fn unknown<'a, T>(&self, kind: &str, name: &str, known: impl IntoIterator<Item = &'a str>) -> Result<T, Failure> {
        let hint = nearest(name, known).map(|nearest| format!("; did you mean `{nearest}`?"));
        self.fail(format!("there is no {kind} {}{}", quote(name), hint.unwrap_or_default()))
    }
}
