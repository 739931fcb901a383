//! What the commands print.

use std::collections::BTreeMap;
use std::fmt::Write;

use serde::Serialize;
use serde_json::json;

use crate::text::Shown;

/// Like `println!`, but a closed pipe, as under `| head`, is no reason to panic.
macro_rules! say {
    ($($argument:tt)*) => { $crate::cli::output::line(format_args!($($argument)*)) };
}
pub(crate) use say;

pub fn line(text: std::fmt::Arguments<'_>) {
    use std::io::{ErrorKind, Write};
    match writeln!(std::io::stdout(), "{text}") {
        Err(error) if error.kind() != ErrorKind::BrokenPipe => {
            eprintln!("error: cannot write the output: {error}");
            std::process::exit(1);
        }
        _ => {}
    }
}

pub fn json(value: &impl Serialize) -> anyhow::Result<()> {
    say!("{}", serde_json::to_string_pretty(value)?);
    Ok(())
}

pub fn table<const N: usize>(header: [&str; N], rows: impl Iterator<Item = [String; N]>) {
    let shown = rows.map(|row| row.map(|cell| Shown(&cell).to_string()));
    let rows: Vec<[String; N]> = [header.map(String::from)].into_iter().chain(shown).collect();
    let width = |column: usize| rows.iter().map(|row| row[column].chars().count()).max();
    let widths: [usize; N] = std::array::from_fn(|column| width(column).unwrap_or(0));
    for row in &rows {
        let mut text = String::new();
        for (cell, width) in row.iter().zip(widths) {
            let _ = write!(text, "{cell:width$}  ");
        }
        say!("{}", text.trim_end());
    }
}

/// The outcome of an import or an export, row by row.
pub struct Report<'a, K, R> {
    pub applied: bool,
    /// The last kind needs a person's attention, and is listed in full.
    pub kinds: &'a [K],
    pub rows: &'a [R],
    pub kind: fn(&R) -> K,
}

impl<K: Copy + PartialEq + Serialize, R: Serialize> Report<'_, K, R> {
    const SAMPLE: usize = 20;

    pub fn print<const N: usize>(
        &self,
        as_json: bool,
        header: [&str; N],
        cells: impl Fn(&R) -> [String; N],
    ) -> anyhow::Result<()> {
        let of = |kind: K| self.rows.iter().filter(move |row| (self.kind)(row) == kind);
        let name = |kind: K| json!(kind).as_str().unwrap_or_default().to_owned();
        if as_json {
            let counts: BTreeMap<_, _> =
                self.kinds.iter().map(|&k| (name(k), of(k).count())).collect();
            return json(&json!({ "applied": self.applied, "counts": counts, "rows": self.rows }));
        }
        let mut counts = Vec::new();
        for &kind in self.kinds {
            let (name, count) = (name(kind).replace('_', " "), of(kind).count());
            let shown =
                if self.kinds.last() == Some(&kind) { count } else { count.min(Self::SAMPLE) };
            if count > 0 {
                let note = if shown < count {
                    format!(" (the first {shown}; --json has all)")
                } else {
                    String::new()
                };
                say!("{name}{note}:");
                table(header, of(kind).take(shown).map(&cells));
                say!("");
            }
            counts.push(format!("{count} {name}"));
        }
        let state = if self.applied { "Applied" } else { "Dry run; --apply makes the changes" };
        say!("{}. {state}.", counts.join(", "));
        Ok(())
    }
}

/// An error and its causes. Some libraries quote the cause in their own message already.
pub fn causes(error: &anyhow::Error) -> String {
    error.chain().skip(1).map(ToString::to_string).fold(error.to_string(), |text, cause| {
        if text.contains(&cause) { text } else { format!("{text}: {cause}") }
    })
}
