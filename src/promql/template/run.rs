//! Runs a template, within bounds on its steps and its output.

use super::functions;
use super::parse::{Control, Node, Operand, Pipeline, Template, Term, VARIABLES};
use super::printf::{MAX_BYTES, print};
use super::value::{Input, Value};

/// A step is a node, an operand or a turn of a loop. A function takes more for long arguments.
const MAX_STEPS: usize = 100_000;
const BYTES_PER_STEP: usize = 16;
/// Templates that call each other count too.
const MAX_DEPTH: usize = 80;

impl Template {
    /// As in Prometheus, a template that fails gives its error as its text.
    pub fn expand(&self, input: Input) -> String {
        if let Some(text) = self.constant() {
            return text.to_owned();
        }
        let mut run = Run {
            template: self,
            input,
            variables: vec![("$", Value::Alert)],
            output: String::new(),
            steps: 0,
            depth: 0,
        };
        for (name, field) in VARIABLES {
            run.variables.push((name, run.field(Value::Alert, field).unwrap_or(Value::Nil)));
        }
        match self.unsupported.clone().map_or_else(|| run.nodes(&self.nodes, &Value::Alert), Err) {
            Ok(_) => run.output,
            Err(cause) => format!("<error expanding template: {cause}>"),
        }
    }
}

#[derive(PartialEq)]
enum Flow {
    Next,
    Break,
    Continue,
}

struct Run<'a> {
    template: &'a Template,
    input: Input<'a>,
    /// The innermost last.
    variables: Vec<(&'a str, Value)>,
    output: String,
    steps: usize,
    depth: usize,
}

impl<'a> Run<'a> {
    fn spend(&mut self, steps: usize) -> Result<(), String> {
        self.steps += steps;
        if self.steps > MAX_STEPS || self.depth > MAX_DEPTH {
            Err("it takes too many steps".to_owned())
        } else {
            Ok(())
        }
    }

    fn write(&mut self, text: &str) -> Result<(), String> {
        self.output.push_str(text);
        if self.output.len() > MAX_BYTES { Err(format!("it writes more than {MAX_BYTES} bytes")) } else { Ok(()) }
    }

    fn nodes(&mut self, nodes: &'a [Node], dot: &Value) -> Result<Flow, String> {
        let mut flow = Flow::Next;
        self.depth += 1;
        for node in nodes {
            self.spend(1)?;
            flow = self.node(node, dot)?;
            if flow != Flow::Next {
                break;
            }
        }
        self.depth -= 1;
        Ok(flow)
    }

    fn node(&mut self, node: &'a Node, dot: &Value) -> Result<Flow, String> {
        match node {
            Node::Text(text) => self.write(text)?,
            Node::Action(pipeline) => match self.pipeline(pipeline, dot)? {
                _ if !pipeline.variables.is_empty() => {}
                Value::Nil => self.write("<no value>")?,
                value => self.write(&print(&value)?)?,
            },
            Node::Control { kind, pipeline, then, otherwise } => {
                let (scope, value) = (self.variables.len(), self.pipeline(pipeline, dot)?);
                let flow = match kind {
                    Control::Range if self.range(pipeline, &value, then)? => Flow::Next,
                    Control::If if value.is_true() => self.nodes(then, dot)?,
                    Control::With if value.is_true() => self.nodes(then, &value)?,
                    Control::Range | Control::If | Control::With => self.nodes(otherwise, dot)?,
                };
                self.variables.truncate(scope);
                return Ok(flow);
            }
            Node::Call { name, argument } => {
                let nodes = self.template.defined.get(name).ok_or_else(|| format!("template {name:?} not defined"))?;
                let dot = argument.as_ref().map_or(Ok(Value::Nil), |argument| self.pipeline(argument, dot))?;
                let outer = std::mem::replace(&mut self.variables, vec![("$", dot.clone())]);
                self.nodes(nodes, &dot)?;
                self.variables = outer;
            }
            Node::Break => return Ok(Flow::Break),
            Node::Continue => return Ok(Flow::Continue),
        }
        Ok(Flow::Next)
    }

    /// Returns whether there was any item.
    fn range(&mut self, pipeline: &Pipeline, over: &Value, body: &'a [Node]) -> Result<bool, String> {
        let items: Box<dyn Iterator<Item = (Value, Value)>> = match over {
            Value::Labels(labels) => {
                Box::new(labels.iter().map(|(name, value)| (name.as_str().into(), value.as_str().into())))
            }
            Value::Samples(all) => Box::new((0..).map(Value::Int).zip(all.iter().cloned().map(Value::Sample))),
            Value::Arguments(all) => Box::new((0..).map(|index| format!("arg{index}").into()).zip(all.iter().cloned())),
            Value::Int(count) => Box::new((0..*count).map(|index| (Value::Int(index), Value::Int(index)))),
            Value::Nil => return Ok(false),
            _ => return Err(format!("range can't iterate over {}", over.type_name())),
        };
        let (scope, mut has_items) = (self.variables.len(), false);
        for (key, item) in items {
            has_items = true;
            self.spend(1)?;
            for (name, value) in pipeline.variables.iter().rev().zip([item.clone(), key]) {
                *self.variable(name)? = value;
            }
            let flow = self.nodes(body, &item)?;
            self.variables.truncate(scope);
            if flow == Flow::Break {
                break;
            }
        }
        Ok(has_items)
    }

    fn variable(&mut self, name: &str) -> Result<&mut Value, String> {
        let position = self.variables.iter().rposition(|(own, _)| *own == name);
        let position = position.ok_or_else(|| format!("undefined variable: {name}"))?;
        self.spend((self.variables.len() - position) / BYTES_PER_STEP)?;
        Ok(&mut self.variables[position].1)
    }

    fn pipeline(&mut self, pipeline: &'a Pipeline, dot: &Value) -> Result<Value, String> {
        let mut piped = None;
        self.depth += 1;
        for command in &pipeline.commands {
            piped = Some(self.command(&command[0], &command[1..], piped, dot)?);
        }
        self.depth -= 1;
        let value = piped.unwrap_or(Value::Nil);
        for name in &pipeline.variables {
            if pipeline.assigns {
                *self.variable(name)? = value.clone()
            } else {
                self.variables.push((name, value.clone()))
            }
        }
        Ok(value)
    }

    fn command(
        &mut self,
        first: &'a Operand,
        rest: &'a [Operand],
        piped: Option<Value>,
        dot: &Value,
    ) -> Result<Value, String> {
        self.spend(1 + first.fields.len())?;
        let has_arguments = !rest.is_empty() || piped.is_some();
        let value = match &first.term {
            Term::Function(name) if first.fields.is_empty() || !has_arguments => self.call(name, rest, piped, dot)?,
            Term::Function(_) => return Err("a field has arguments but cannot be invoked as function".to_owned()),
            _ if has_arguments => return Err("can't give argument to non-function".to_owned()),
            Term::Constant(value) => value.clone(),
            Term::Dot => dot.clone(),
            Term::Variable(name) => self.variable(name)?.clone(),
            Term::Pipeline(inner) => self.pipeline(inner, dot)?,
        };
        first.fields.iter().try_fold(value, |value, name| self.field(value, name))
    }

    fn call(
        &mut self,
        name: &str,
        operands: &'a [Operand],
        piped: Option<Value>,
        dot: &Value,
    ) -> Result<Value, String> {
        let mut arguments = Vec::new();
        for operand in operands {
            let value = self.command(operand, &[], None, dot)?;
            // `and` and `or` stop at the first argument that decides them.
            if name == if value.is_true() { "or" } else { "and" } {
                return Ok(value);
            }
            arguments.push(value);
        }
        arguments.extend(piped);
        let size = |value: &Value| value.len().unwrap_or(0) / BYTES_PER_STEP;
        self.spend(functions::cost(name) + arguments.iter().map(size).sum::<usize>())?;
        let result =
            functions::call(name, &arguments, self.input).map_err(|cause| format!("error calling {name}: {cause}"))?;
        self.spend(size(&result)).map(|()| result)
    }

    fn field(&self, of: Value, name: &str) -> Result<Value, String> {
        let sample = match &of {
            Value::Sample(sample) => Some(sample),
            Value::Alert => Some(self.input.sample),
            _ => None,
        };
        match (sample, name) {
            (Some(sample), "Labels") => Ok(Value::Labels(sample.labels.clone())),
            (Some(sample), "Value") => Ok(Value::Float(sample.value)),
            (_, "ExternalLabels") if matches!(of, Value::Alert) => {
                Ok(Value::Labels(self.input.external_labels.clone()))
            }
            (_, "ExternalURL") if matches!(of, Value::Alert) => Ok(self.input.external_url.into()),
            _ if matches!(of, Value::Nil) => Ok(Value::Nil),
            _ => of.entry(name).ok_or_else(|| format!("can't evaluate field {name} in type {}", of.type_name())),
        }
    }
}
