//! CSV, as spreadsheets save it and as they will open it.

use anyhow::{Context, bail, ensure};
use csv::{ReaderBuilder, StringRecord};

use super::Listed;
use crate::identity::Identity;
use crate::store::Mapping;
use crate::text::Shown;

pub const LIMIT_MIB: u64 = 64;
/// How many rows of titles and notes may stand above the header.
const PREAMBLE: usize = 20;
/// A cell that begins with one of these gets a `'` in front. A spreadsheet would run it, or an
/// import would take it for a guarded or a quoted cell.
const FORMULA: [char; 8] = ['=', '+', '-', '@', '\t', '\r', '\'', '"'];

/// The people in `text`. If it has an `issuer` column, only the rows that `is_ours` accepts.
pub fn read(text: &str, is_ours: impl Fn(&str) -> bool) -> anyhow::Result<Vec<Listed>> {
    for delimiter in *b",;\t|" {
        let mut reader = ReaderBuilder::new();
        let reader = reader.delimiter(delimiter).has_headers(false).flexible(true);
        let mut records = reader.from_reader(text.as_bytes()).into_records();
        let header = records.by_ref().take(PREAMBLE).flatten().find(is_header);
        let Some(header) = header else { continue };
        let columns = Columns::new(&header)?;
        let (mut listed, mut foreign) = (Vec::new(), 0);
        for record in records {
            let record = record?;
            if record.iter().all(|field| cell(field).is_empty()) || is_header(&record) {
                continue;
            }
            let issuer = columns.issuer.and_then(|at| record.get(at)).map(cell).unwrap_or_default();
            if issuer.is_empty() || is_ours(issuer) {
                let line = record.position().map_or(0, csv::Position::line);
                listed.push(columns.person(&record).with_context(|| format!("line {line}"))?);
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
        let inert = |text: &String| {
            if text.starts_with(FORMULA) { format!("'{text}") } else { text.clone() }
        };
        writer.write_record(cells.map(inert))?;
    }
    Ok(writer.flush()?)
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
        Identity::new("".into(), subject)?;
        let number = subject.replace(',', ".").to_lowercase();
        ensure!(
            !(number.contains("e+") && number.parse::<f64>().is_ok()),
            "a spreadsheet has rounded the subject to {subject}; export that column as text"
        );
        let active = match self.active.map(field).unwrap_or("true").to_lowercase().as_str() {
            "true" | "t" | "yes" | "y" | "1" => true,
            "false" | "f" | "no" | "n" | "0" => false,
            other => bail!("`active` is \"{}\"; write true or false", Shown(other)),
        };
        let emails = Vec::from_iter(Some(email.to_owned()).filter(|email| !email.is_empty()));
        Ok(Listed { subject: subject.into(), emails, active, verified: true })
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
fn cell(field: &str) -> &str {
    let is_padding = |c: char| c.is_whitespace() || ['\u{feff}', '\u{200b}'].contains(&c);
    let text = field.trim_matches(is_padding);
    // Quotes that follow a space, or `="007"`, reach us as part of the field.
    let quoted = text.strip_prefix('=').unwrap_or(text).strip_prefix('"');
    let text =
        quoted.and_then(|rest| rest.strip_suffix('"')).unwrap_or(text).trim_matches(is_padding);
    text.strip_prefix('\'').filter(|rest| rest.starts_with(FORMULA)).unwrap_or(text)
}
