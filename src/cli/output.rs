//! What the commands print.

use std::collections::BTreeMap;
use std::io::{self, BufWriter, ErrorKind, Write};

use serde::Serialize;
use serde_json::json;

use crate::util::text::Shown;

/// A column fits the cells of this many rows, so that a long table need not be held whole.
const MEASURED_ROWS: usize = 1000;
/// A longer cell juts out instead of widening every row.
const WIDEST_COLUMN: usize = 80;

/// Like `println!`, but a closed pipe, as under `| head`, is no reason to panic.
macro_rules! say {
    ($($argument:tt)*) => { $crate::cli::output::line(format_args!($($argument)*)) };
}
pub(crate) use say;

pub fn line(text: std::fmt::Arguments<'_>) {
    print(|out| writeln!(out, "{text}"));
}

fn print(write: impl FnOnce(&mut BufWriter<io::StdoutLock<'_>>) -> io::Result<()>) {
    let mut out = BufWriter::new(io::stdout().lock());
    match write(&mut out).and_then(|()| out.flush()) {
        Err(error) if error.kind() != ErrorKind::BrokenPipe => {
            eprintln!("error: cannot write the output: {error}");
            std::process::exit(1);
        }
        _ => {}
    }
}

pub fn json(value: &impl Serialize) -> anyhow::Result<()> {
    let mut outcome = Ok(());
    print(|out| match serde_json::to_writer_pretty(&mut *out, value) {
        Err(error) if error.is_io() => Err(error.into()),
        written => {
            outcome = written;
            writeln!(out)
        }
    });
    Ok(outcome?)
}

pub fn table<const N: usize>(header: [&str; N], rows: impl Iterator<Item = [String; N]>) {
    let shown = rows.map(|row| row.map(|cell| Shown(&cell).to_string()));
    let mut rows = [header.map(String::from)].into_iter().chain(shown);
    let measured: Vec<[String; N]> = rows.by_ref().take(MEASURED_ROWS).collect();
    let widths: [usize; N] = std::array::from_fn(|column| {
        let lengths = measured.iter().map(|row| row[column].chars().count());
        lengths.filter(|&length| length <= WIDEST_COLUMN).max().unwrap_or(0)
    });
    print(|out| {
        measured.into_iter().chain(rows).try_for_each(|row| {
            let cells = row.iter().zip(widths).map(|(cell, width)| format!("{cell:width$}  "));
            writeln!(out, "{}", String::from_iter(cells).trim_end())
        })
    });
}

/// The outcome of an import or an export, row by row.
pub struct Report<'a, K, R> {
    pub applied: bool,
    /// The last kind needs a person's attention, and is listed in full.
    pub kinds: &'a [K],
    pub rows: &'a [R],
    pub kind: fn(&R) -> K,
}

#[derive(Serialize)]
struct Document<'a, R> {
    applied: bool,
    counts: BTreeMap<String, usize>,
    rows: &'a [R],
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
            return json(&Document { applied: self.applied, counts, rows: self.rows });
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

/// The command fails, and has already printed why.
#[derive(Debug, thiserror::Error)]
#[error("refused")]
pub struct Refused;
