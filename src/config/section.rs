//! Reads typed values from the tree, and collects every problem instead of stopping at one.

use std::cell::RefCell;
use std::fmt::Display;
use std::net::SocketAddr;
use std::path::{Path, PathBuf};
use std::time::Duration;

use anyhow::{Context, anyhow, bail, ensure};

use super::tree::{Node, Origin, Problem, Value};
use crate::util::secret::{Digest, Secret};
use crate::util::text::{self, SMALL_FILE_MIB, Shown, trim};

/// What all the sections of one configuration share.
pub struct Source<'a> {
    /// Relative paths start here.
    pub folder: &'a Path,
    pub variables: &'a [(String, String)],
    pub problems: RefCell<Vec<Problem>>,
    /// The digests of the files that were read.
    pub read: RefCell<Vec<Digest>>,
}

impl Source<'_> {
    pub fn parse_file<T>(
        &self,
        path: &Path,
        parse: impl Fn(&str) -> anyhow::Result<T>,
    ) -> anyhow::Result<T> {
        let text = text::read(path, SMALL_FILE_MIB)?;
        self.read.borrow_mut().push(Digest::of(&text));
        parse(&text).with_context(|| path.display().to_string())
    }
}

/// One table. The keys that were never asked for are reported when it is dropped.
pub struct Section<'a> {
    pub source: &'a Source<'a>,
    name: String,
    origin: Origin,
    entries: &'a [(String, Node)],
    known: Vec<String>,
}

impl<'a> Section<'a> {
    pub fn new(source: &'a Source<'a>, name: String, node: Option<&'a Node>) -> Self {
        let origin = node.map_or(Origin::File, |node| node.origin.clone());
        let entries = match node.map(|node| &node.value) {
            Some(Value::Table(entries)) => entries.as_slice(),
            Some(_) => {
                let problem = format!("`{name}` must be a table, written [{name}]");
                source.problems.borrow_mut().push((origin.clone(), problem));
                &[]
            }
            None => &[],
        };
        Self { source, name, origin, entries, known: Vec::new() }
    }

    pub fn has(&self, key: &str) -> bool {
        self.find(key).is_some()
    }

    pub fn section(&mut self, key: &str) -> Self {
        Self::new(self.source, self.full_name(key), self.take(key))
    }

    /// A section that turns something on by being there.
    pub fn present(&mut self, key: &str) -> Option<Self> {
        Some(self.section(key)).filter(|_| self.has(key))
    }

    pub fn sections(&mut self, key: &str) -> Vec<Self> {
        let name = self.full_name(key);
        match self.take(key).map(|node| &node.value) {
            Some(Value::List(items)) => {
                items.iter().map(|item| Self::new(self.source, name.clone(), Some(item))).collect()
            }
            Some(_) => {
                self.problem(key, format!("write each entry under [[{name}]]"));
                Vec::new()
            }
            None => Vec::new(),
        }
    }

    pub fn get<T>(&mut self, key: &str, parse: impl Fn(&str) -> anyhow::Result<T>) -> Option<T> {
        let node = self.take(key)?;
        self.scalar(key, node, &parse)
    }

    pub fn need<T>(&mut self, key: &str, parse: impl Fn(&str) -> anyhow::Result<T>) -> Option<T> {
        if !self.has(key) {
            self.problem(key, "missing");
        }
        self.get(key, parse)
    }

    /// A list. One value may stand for a list of one, and a variable separates values by commas.
    pub fn list<T>(
        &mut self,
        key: &str,
        parse: impl Fn(&str) -> anyhow::Result<T>,
    ) -> Option<Vec<T>> {
        let node = self.take(key)?;
        Some(match (&node.value, &node.origin) {
            (Value::List(items), _) => {
                items.iter().filter_map(|item| self.scalar(key, item, &parse)).collect()
            }
            (Value::Scalar(text), Origin::Variable(_)) => {
                text.split(',').filter_map(|item| self.checked(key, parse(trim(item)))).collect()
            }
            _ => self.scalar(key, node, &parse).into_iter().collect(),
        })
    }

    /// A list that restricts something. An empty one could mean "all" or "none", so it is refused.
    pub fn filled_list<T>(
        &mut self,
        key: &str,
        parse: impl Fn(&str) -> anyhow::Result<T>,
    ) -> Option<Vec<T>> {
        if matches!(self.find(key), Some(Node { value: Value::List(items), .. }) if items.is_empty())
        {
            self.problem(key, "the list is empty; name at least one value");
        }
        self.list(key, parse)
    }

    pub fn flag(&mut self, key: &str) -> bool {
        self.get(key, choice(&[("true", true), ("false", false)])).unwrap_or(false)
    }

    pub fn duration(&mut self, key: &str, default: &str, least: &str, most: &str) -> Duration {
        let bounded = |text: &str| {
            let value = duration(text)?;
            let range = duration(least)?..=duration(most)?;
            ensure!(range.contains(&value), "must be from {least} to {most}");
            Ok(value)
        };
        self.get(key, bounded).or_else(|| duration(default).ok()).unwrap_or_default()
    }

    pub fn path(&mut self, key: &str) -> Option<PathBuf> {
        let folder = self.folder();
        self.get(key, |text| Ok(folder.join(word(text)?)))
    }

    /// The file that `key` names, parsed.
    pub fn file<T>(&mut self, key: &str, parse: impl Fn(&str) -> anyhow::Result<T>) -> Option<T> {
        let path = self.path(key)?;
        self.checked(key, self.source.parse_file(&path, parse))
    }

    /// A secret, from `key` or from the file that `<key>_file` names.
    pub fn secret(&mut self, key: &str) -> Option<Secret> {
        let parse = |text: &str| {
            ensure!(!text.is_empty(), "it is empty");
            Ok(Secret::new(text))
        };
        let file_key = format!("{key}_file");
        let inline = self.get(key, parse);
        let stored = self.file(&file_key, |text| parse(text.trim_end_matches('\n')));
        let from_variable = |key| self.find(key).map(|n| matches!(n.origin, Origin::Variable(_)));
        match (from_variable(key), from_variable(&file_key)) {
            (Some(true), Some(false)) => return inline,
            (Some(a), Some(b)) if a == b => self.problem(key, format!("`{file_key}` is set too")),
            _ => {}
        }
        stored.or(inline)
    }

    /// One of REANA's own variables, which stands in for an absent key.
    pub fn variable<T>(&self, name: &str, parse: impl Fn(&str) -> anyhow::Result<T>) -> Option<T> {
        let (_, text) = self.source.variables.iter().find(|(n, v)| n == name && !v.is_empty())?;
        let report = |error| self.report(Origin::Variable(name.into()), format!("{error:#}"));
        parse(text).map_err(report).ok()
    }

    pub fn folder(&self) -> &'a Path {
        self.source.folder
    }

    pub fn checked<T>(&self, key: &str, result: anyhow::Result<T>) -> Option<T> {
        result.map_err(|error| self.problem(key, format!("{error:#}"))).ok()
    }

    pub fn problem(&self, key: &str, what: impl Display) {
        let origin = self.find(key).map_or(&self.origin, |node| &node.origin);
        self.report(origin.clone(), format!("`{}`: {what}", self.full_name(key)));
    }

    fn scalar<T>(
        &self,
        key: &str,
        node: &Node,
        parse: &dyn Fn(&str) -> anyhow::Result<T>,
    ) -> Option<T> {
        match &node.value {
            Value::Scalar(text) => self.checked(key, parse(text)),
            _ => self.checked(key, Err(anyhow!("expected one value, not a list or a table"))),
        }
    }

    pub fn take(&mut self, key: &str) -> Option<&'a Node> {
        self.known.push(key.to_owned());
        if self.entries.iter().filter(|(name, _)| name == key).count() > 1 {
            self.problem(key, "given twice, in different letter case");
        }
        self.find(key)
    }

    fn find(&self, key: &str) -> Option<&'a Node> {
        self.entries.iter().find(|(name, _)| name == key).map(|(_, node)| node)
    }

    fn full_name(&self, key: &str) -> String {
        format!("{}.{}", self.name, Shown(key)).trim_start_matches('.').to_owned()
    }

    fn report(&self, origin: Origin, problem: String) {
        self.source.problems.borrow_mut().push((origin, problem));
    }
}

impl Drop for Section<'_> {
    fn drop(&mut self) {
        for (key, node) in self.entries.iter().filter(|(key, _)| !self.known.contains(key)) {
            let nearest = text::nearest(key, self.known.iter().map(String::as_str));
            let hint = nearest.map(|key| format!("; did you mean `{key}`?")).unwrap_or_default();
            self.report(
                node.origin.clone(),
                format!("unknown key `{}`{hint}", self.full_name(key)),
            );
        }
    }
}

pub fn word(text: &str) -> anyhow::Result<String> {
    ensure!(!trim(text).is_empty(), "it is empty");
    Ok(trim(text).to_owned())
}

pub fn choice<'a, T: Copy>(options: &'a [(&str, T)]) -> impl Fn(&str) -> anyhow::Result<T> + 'a {
    move |text| match options.iter().find(|(name, _)| name.eq_ignore_ascii_case(trim(text))) {
        Some(&(_, value)) => Ok(value),
        None => {
            let names: Vec<&str> = options.iter().map(|&(name, _)| name).collect();
            bail!("\"{}\" is not one of: {}", Shown(text), names.join(", "))
        }
    }
}

pub fn address(text: &str) -> anyhow::Result<SocketAddr> {
    let numeric = trim(text).to_lowercase().replace("localhost:", "127.0.0.1:");
    numeric.parse().map_err(|_| anyhow!("expected an address and port such as 127.0.0.1:9001"))
}

/// A whole number in `range`. As in REANA's own settings, `3.6e6` is one.
pub fn number(range: std::ops::RangeInclusive<i64>) -> impl Fn(&str) -> anyhow::Result<i64> {
    move |text| {
        let value = trim(text).parse::<f64>().ok().filter(|value| value.is_finite());
        let value = value.map(|value| value as i64).filter(|value| range.contains(value));
        value
            .with_context(|| format!("expected a number from {} to {}", range.start(), range.end()))
    }
}

pub fn size(text: &str) -> anyhow::Result<u64> {
    let text = trim(text).to_lowercase();
    let (digits, unit) = text.split_at(text.find(|c: char| !c.is_ascii_digit()).unwrap_or(0));
    let scale = match unit.trim() {
        "kib" | "ki" => Some(1 << 10),
        "mib" | "mi" => Some(1 << 20),
        "gib" | "gi" => Some(1 << 30),
        "kb" => Some(1_000),
        "mb" => Some(1_000_000),
        "gb" => Some(1_000_000_000),
        _ => None,
    };
    let bytes = digits.parse::<u64>().ok().zip(scale).and_then(|(n, scale)| n.checked_mul(scale));
    bytes.filter(|&bytes| bytes > 0).context("expected a size such as \"64MiB\"")
}

fn duration(text: &str) -> anyhow::Result<Duration> {
    humantime::parse_duration(&trim(text).to_lowercase())
        .map_err(|_| anyhow!("expected a duration with its unit, such as \"30s\" or \"2d\""))
}
