//! The TOML file and the environment, merged into one tree that knows where each value came from.

mod typography;

use std::fmt;

use toml::Spanned;
use toml::de::{DeTable, DeValue};

const PREFIX: &str = "REANA_AUTHZ_";

pub struct Node {
    pub origin: Origin,
    pub value: Value,
    /// The key in its own letter case, which matters where it names a claim.
    pub written_key: Option<String>,
    /// Written without quotes, such as `true` or `[2, 3]`. A variable in its place inherits this.
    pub is_bare: bool,
}

impl Node {
    fn new(origin: Origin, value: Value) -> Self {
        Self { origin, value, written_key: None, is_bare: false }
    }

    fn of(value: &Spanned<DeValue<'_>>, origin: Origin, line: &dyn Fn(usize) -> Origin) -> Self {
        let is_text = |value: &Spanned<DeValue<'_>>| matches!(value.get_ref(), DeValue::String(_));
        let is_bare = match value.get_ref() {
            DeValue::Array(items) => !items.iter().any(is_text),
            _ => !is_text(value),
        };
        Self { is_bare, ..Self::new(origin, convert(value.get_ref(), line)) }
    }
}

pub enum Value {
    /// Every scalar is kept as text, so that a variable and a TOML value are read alike.
    Scalar(String),
    List(Vec<Node>),
    Table(Vec<(String, Node)>),
}

#[derive(Clone, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub enum Origin {
    File,
    Line(usize),
    Variable(String),
}

impl fmt::Display for Origin {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::File => Ok(()),
            Self::Line(line) => write!(f, "line {line}: "),
            Self::Variable(name) => write!(f, "{name}: "),
        }
    }
}

pub type Problem = (Origin, String);

/// Parses `text`. Syntax errors do not quote their line, which may hold a secret.
pub fn parse(text: &str) -> Result<Node, Vec<Problem>> {
    // Only a file that is not TOML as it stands is normalized.
    parse_exactly(text).or_else(|_| parse_exactly(&typography::normalize(text)))
}

fn parse_exactly(text: &str) -> Result<Node, Vec<Problem>> {
    let ends = text.match_indices('\n').map(|(at, _)| at + 1);
    let starts: Vec<usize> = [0].into_iter().chain(ends).collect();
    let number = |offset| starts.partition_point(|&start| start <= offset);
    let line = |offset| Origin::Line(number(offset));
    let (table, mut errors) = DeTable::parse_recoverable(text);
    if errors.is_empty() {
        return Ok(Node::new(Origin::File, entries(table.get_ref(), &line)));
    }
    errors.dedup_by_key(|error| error.span().map(|span| number(span.start)));
    let problem = |error: &toml::de::Error| {
        let Some(span) = error.span() else { return (Origin::File, error.message().to_owned()) };
        let start = starts[number(span.start) - 1];
        let written = text[start..].lines().next().unwrap_or_default();
        let hint = typography::explain(written, span.start - start);
        let hint = hint.map(|hint| format!("; {hint}")).unwrap_or_default();
        (line(span.start), format!("{}{hint}", error.message()))
    };
    Err(errors.iter().map(problem).collect())
}

fn entries(table: &DeTable<'_>, line: &dyn Fn(usize) -> Origin) -> Value {
    let entry = |(key, value): (&Spanned<_>, &Spanned<DeValue<'_>>)| {
        let written = crate::util::text::trim(&ToString::to_string(key.get_ref())).to_owned();
        let node = Node::of(value, line(key.span().start), line);
        (written.to_lowercase(), Node { written_key: Some(written), ..node })
    };
    Value::Table(table.iter().map(entry).collect())
}

fn convert(value: &DeValue<'_>, line: &dyn Fn(usize) -> Origin) -> Value {
    match value {
        DeValue::String(text) => Value::Scalar(text.to_string()),
        DeValue::Integer(number) => Value::Scalar(number.to_string()),
        DeValue::Float(number) => Value::Scalar(number.to_string()),
        DeValue::Boolean(flag) => Value::Scalar(flag.to_string()),
        DeValue::Datetime(time) => Value::Scalar(time.to_string()),
        DeValue::Table(table) => entries(table, line),
        DeValue::Array(items) => Value::List(
            items.iter().map(|item| Node::of(item, line(item.span().start), line)).collect(),
        ),
    }
}

/// Lays each `REANA_AUTHZ_<SECTION>__<KEY>` variable over the tree.
///
/// Names without `__` are left alone: Kubernetes makes such names for a service called
/// `reana-authz`.
pub fn overlay(root: &mut Node, variables: &[(String, String)]) -> Vec<Problem> {
    let mut problems = Vec::new();
    for (name, text) in variables {
        let Some(path) = name.strip_prefix(PREFIX).filter(|path| path.contains("__")) else {
            continue;
        };
        let origin = Origin::Variable(name.clone());
        let path = path.to_lowercase();
        match path.split("__").try_fold(&mut *root, |node, key| child(node, key, &origin)) {
            Some(node) => (node.origin, node.value) = (origin, Value::Scalar(text.clone())),
            None => problems.push((origin, "no such place; lists are numbered from 0".into())),
        }
    }
    problems
}

fn child<'a>(node: &'a mut Node, key: &str, origin: &Origin) -> Option<&'a mut Node> {
    let blank = || Node::new(origin.clone(), Value::Table(Vec::new()));
    let index = key.parse::<usize>().ok();
    if index.is_some() && matches!(&node.value, Value::Table(entries) if entries.is_empty()) {
        node.value = Value::List(Vec::new());
    }
    match (&mut node.value, index) {
        (Value::List(items), Some(index)) => {
            if index == items.len() {
                items.push(blank());
            }
            items.get_mut(index)
        }
        (Value::Table(entries), None) => {
            if entries.iter().all(|(name, _)| name != key) {
                entries.push((key.to_owned(), blank()));
            }
            entries.iter_mut().find(|(name, _)| name == key).map(|(_, node)| node)
        }
        _ => None,
    }
}
