//! Text from files as people save them, and text from strangers on its way to a terminal.

use std::fmt::{self, Write};
use std::fs::File;
use std::io::Read;
use std::path::Path;

use anyhow::{Context, bail, ensure};
use encoding_rs::{Encoding, UTF_8, UTF_16BE, UTF_16LE};

/// The limit for configuration, key, certificate and secret files.
pub const SMALL_FILE_MIB: u64 = 1;

/// Whether every byte passes `test`. With no early exit, the compiler checks many at a time.
#[inline]
pub fn all_bytes(text: impl AsRef<[u8]>, test: impl Fn(u8) -> bool) -> bool {
    text.as_ref().iter().fold(true, |all, &byte| all & test(byte))
}

/// Reads a text file of at most `limit_mib` MiB.
pub fn read(path: &Path, limit_mib: u64) -> anyhow::Result<String> {
    let load = || decode(&read_bytes(File::open(path)?, limit_mib)?);
    load().with_context(|| format!("cannot read {}", path.display()))
}

pub fn read_bytes(source: impl Read, limit_mib: u64) -> anyhow::Result<Vec<u8>> {
    let mut bytes = Vec::new();
    source.take((limit_mib << 20) + 1).read_to_end(&mut bytes)?;
    ensure!(bytes.len() as u64 <= limit_mib << 20, "it is over the limit of {limit_mib} MiB");
    Ok(bytes)
}

/// Decodes UTF-8 or UTF-16, with or without a byte-order mark, and ends lines with `\n`.
pub fn decode(bytes: &[u8]) -> anyhow::Result<String> {
    let encoding = match (Encoding::for_bom(bytes), bytes) {
        (Some((marked, _)), _) => marked,
        (None, [1..=255, 0, ..]) => UTF_16LE,
        (None, [0, 1..=255, ..]) => UTF_16BE,
        (None, _) => UTF_8,
    };
    let (text, malformed) = encoding.decode_with_bom_removal(bytes);
    let mut text = if text.contains('\r') { text.replace("\r\n", "\n") } else { text.into_owned() };
    if text.contains('\r') {
        text = text.replace('\r', "\n");
    }
    if malformed || text.contains('\0') {
        let before = text.split(['\u{fffd}', '\0']).next().unwrap_or_default();
        let line = before.matches('\n').count() + 1;
        bail!("line {line} is not {} text; save the file as UTF-8", encoding.name());
    }
    Ok(text)
}

/// Whether `c` takes no room on a screen, and comes along unseen when text is copied.
pub fn is_invisible(c: char) -> bool {
    matches!(c, '\u{ad}' | '\u{200b}'..='\u{200f}' | '\u{202a}'..='\u{202e}'
        | '\u{2060}'..='\u{2069}' | '\u{feff}')
}

/// `text` without the spaces and invisible characters around it.
pub fn trim(text: &str) -> &str {
    text.trim_matches(|c: char| c.is_whitespace() || is_invisible(c))
}

/// Shows untrusted text: invisible characters are escaped, and it is cut at a sane length.
pub struct Shown<'a>(pub &'a str);

impl fmt::Display for Shown<'_> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let mut chars = self.0.chars();
        for c in chars.by_ref().take(600) {
            match c {
                '"' | '\'' | '\\' => f.write_char(c)?,
                _ => write!(f, "{}", c.escape_debug())?,
            }
        }
        chars.next().map_or(Ok(()), |_| f.write_char('…'))
    }
}

/// An email address in the form in which two are compared: capitals become small letters.
/// A look-alike such as the Kelvin sign, whose lower case is `k`, stays what it is.
pub fn fold_email(email: &str) -> String {
    let fold = |c: char| match c.to_lowercase().next() {
        Some(small) if small.to_uppercase().eq([c]) => small,
        _ => c,
    };
    if email.is_ascii() { email.to_ascii_lowercase() } else { email.chars().map(fold).collect() }
}

/// The candidate that `word` is most likely a misspelling of.
pub fn nearest<'a>(word: &str, candidates: impl IntoIterator<Item = &'a str>) -> Option<&'a str> {
    let likeness = |candidate: &str| strsim::jaro_winkler(word, candidate);
    candidates.into_iter().max_by(|a, b| likeness(a).total_cmp(&likeness(b)))
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn every_way_of_saving_gives_the_same_text() {
        let utf16 = |text: &str, order: fn(u16) -> [u8; 2]| -> Vec<u8> {
            text.encode_utf16().flat_map(order).collect()
        };
        for saved in [
            "a\né\n".into(),
            "\u{feff}a\r\né\r\n".into(),
            "a\ré\r".into(),
            utf16("\u{feff}a\r\né\r\n", u16::to_le_bytes),
            utf16("\u{feff}a\né\n", u16::to_be_bytes),
            utf16("a\né\n", u16::to_le_bytes),
        ] {
            assert_eq!(decode(&saved).unwrap(), "a\né\n");
        }
    }

    #[test]
    fn a_legacy_code_page_is_refused_with_its_line() {
        assert!(decode(b"a\n\xe9\n").unwrap_err().to_string().starts_with("line 2 "));
    }

    #[test]
    fn emails_lose_their_case_and_nothing_folds_into_ascii() {
        assert_eq!(fold_email("Émile.K@Example.ORG"), "émile.k@example.org");
        for c in '\u{80}'..=char::MAX {
            assert!(!fold_email(&c.to_string()).contains(|c: char| c.is_ascii()), "{c:?}");
        }
    }

    #[test]
    fn shown_text_cannot_steer_a_terminal() {
        assert_eq!(Shown("é\x1b[2J\n\u{202e}").to_string(), r"é\u{1b}[2J\n\u{202e}");
    }
}
