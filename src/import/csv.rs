//! CSV, as spreadsheets save it and as they will open it.

mod formula;

use std::borrow::Cow;
use std::io::{self, Read};

use anyhow::{Context, bail, ensure};
use csv::{ReaderBuilder, StringRecord};

use super::{Listed, add, parse_bool};
use crate::model::Identity;
use crate::store::Mapping;
use crate::util::text::{Shown, trim};

pub const LIMIT_MIB: u64 = 64;
/// How many rows of titles and notes may stand above the header.
const PREAMBLE: usize = 20;
/// The reader takes memory for each cell of a row, even an empty one.
const MAX_SEPARATORS: usize = 1_000_000;

/// The people in `text`. If it has an `issuer` column, only the rows that `is_ours` accepts.
pub fn read(text: &str, is_ours: impl Fn(&str) -> bool) -> anyhow::Result<Vec<Listed>> {
    for delimiter in *b",;\t|" {
        let mut rows = Rows::new(text, delimiter);
        let mut record = StringRecord::new();
        let mut has_header = false;
        for _ in 0..PREAMBLE {
            has_header = rows.next(&mut record)? && is_header(&record);
            if has_header {
                break;
            }
        }
        if !has_header {
            continue;
        }
        let columns = Columns::new(&record)?;
        let (mut listed, mut foreign) = (Vec::new(), 0);
        while rows.next(&mut record)? {
            // A table that was copied from a chat ends with the fence of its code block.
            let is_blank = record.iter().all(|field| matches!(&*cell(field), "" | "```"));
            if is_blank || is_header(&record) {
                continue;
            }
            let issuer = columns.issuer.and_then(|at| record.get(at)).map(cell).unwrap_or_default();
            if issuer.is_empty() || is_ours(&issuer) {
                let line = record.position().map_or(0, csv::Position::line);
                let person = columns.person(&record).with_context(|| format!("line {line}"))?;
                add(&mut listed, person)?;
            } else {
                foreign += 1;
            }
        }
        ensure!(foreign == 0 || !listed.is_empty(), "all {foreign} rows are of other issuers");
        return Ok(listed);
    }
    bail!("there is no header row with the columns `email` and `sub` (or `subject`)")
}

pub fn write(mappings: &[Mapping], to: impl std::io::Write) -> anyhow::Result<()> {
    let mut writer = csv::Writer::from_writer(to);
    writer.write_record(["email", "subject", "issuer", "user_id"])?;
    for mapping in mappings {
        let cells =
            [&mapping.email, &mapping.subject, &mapping.issuer, &mapping.user_id.to_string()];
        writer.write_record(cells.map(|text| formula::guard(text)))?;
    }
    Ok(writer.flush()?)
}

struct Rows<'a>(csv::Reader<Metered<'a>>);

impl<'a> Rows<'a> {
    fn new(text: &'a str, delimiter: u8) -> Self {
        let source = Metered { rest: text.as_bytes(), delimiter, separators: 0 };
        let mut reader = ReaderBuilder::new();
        Self(reader.delimiter(delimiter).has_headers(false).flexible(true).from_reader(source))
    }

    fn next(&mut self, record: &mut StringRecord) -> anyhow::Result<bool> {
        self.0.get_mut().separators = 0;
        let line = self.0.position().line();
        self.0.read_record(record).with_context(|| format!("line {line}"))
    }
}

/// Ends a row that is too wide before the reader has stored all of it.
struct Metered<'a> {
    rest: &'a [u8],
    delimiter: u8,
    /// Since the row began, to within one read.
    separators: usize,
}

impl Read for Metered<'_> {
    fn read(&mut self, buffer: &mut [u8]) -> io::Result<usize> {
        if self.separators > MAX_SEPARATORS {
            let what = format!("the row is over the limit of {MAX_SEPARATORS} cells");
            return Err(io::Error::other(what));
        }
        let length = self.rest.read(buffer)?;
        self.separators += buffer[..length].iter().filter(|&&byte| byte == self.delimiter).count();
        Ok(length)
    }
}

struct Columns {
    email: usize,
    subject: usize,
    active: Option<usize>,
    issuer: Option<usize>,
    width: usize,
}

const EMAIL: &[&str] = &["email", "mail", "emailaddress"];
const SUBJECT: &[&str] = &["sub", "subject"];

impl Columns {
    fn new(header: &StringRecord) -> anyhow::Result<Self> {
        let only = |names: &[&str]| {
            let found = places(header, names);
            ensure!(found.len() < 2, "the header has more than one column for `{}`", names[0]);
            Ok(found.first().copied())
        };
        Ok(Self {
            email: only(EMAIL)?.unwrap_or_default(),
            subject: only(SUBJECT)?.unwrap_or_default(),
            active: only(&["active", "enabled"])?,
            issuer: only(&["issuer", "iss"])?,
            width: header.len(),
        })
    }

    fn person(&self, record: &StringRecord) -> anyhow::Result<Listed> {
        let field = |at| cell(record.get(at).unwrap_or_default());
        ensure!(
            (self.width..record.len()).all(|at| field(at).is_empty()),
            "there are more cells than the header has; is a quote missing?"
        );
        let (email, subject) = (field(self.email), field(self.subject));
        ensure!(!email.contains('\n'), "the email runs over several lines; is a quote left open?");
        Identity::new("".into(), &subject)?;
        let number = subject.replace(',', ".").to_lowercase();
        ensure!(
            !(number.contains("e+") && number.parse::<f64>().is_ok()),
            "a spreadsheet has rounded the subject to {subject}; export that column as text"
        );
        let active = self.active.map_or("true".into(), field);
        let active = parse_bool(&active)
            .with_context(|| format!("`active` is \"{}\"; write true or false", Shown(&active)))?;
        Ok(Listed::new(&subject, [email], active, true))
    }
}

fn is_header(record: &StringRecord) -> bool {
    !places(record, EMAIL).is_empty() && !places(record, SUBJECT).is_empty()
}

/// The columns with one of these names, whatever their case and punctuation.
fn places(record: &StringRecord, names: &[&str]) -> Vec<usize> {
    let named = |field: &str| {
        let letters = field.chars().filter(|c| c.is_alphanumeric()).map(|c| c.to_ascii_lowercase());
        names.iter().any(|name| letters.clone().eq(name.chars()))
    };
    (0..record.len()).filter(|&at| named(&record[at])).collect()
}

/// A field without the padding and the guards that come with spreadsheets.
fn cell(field: &str) -> Cow<'_, str> {
    let text = trim(field);
    // Quotes that follow a space, or `="007"`, reach us as part of the field.
    let quoted = text.strip_prefix('=').unwrap_or(text).strip_prefix('"');
    formula::unguard(trim(quoted.and_then(|rest| rest.strip_suffix('"')).unwrap_or(text)))
}
