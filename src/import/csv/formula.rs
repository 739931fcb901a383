//! Keeps a spreadsheet from running an exported cell, in a way that an import can undo.

use std::borrow::Cow;

/// A cell that begins with one of these gets a `'` in front. A spreadsheet would run it, or an
/// import would take it for a guarded or a quoted cell.
const FORMULA: [char; 8] = ['=', '+', '-', '@', '\t', '\r', '\'', '"'];
/// Spreadsheets in East Asian locales run these too.
const FULL_WIDTH: [char; 4] = ['＝', '＋', '－', '＠'];
/// A spreadsheet that expects another separator begins a cell after these, quoted or not.
const SEPARATORS: [char; 5] = [',', ';', '\t', '\n', '\r'];
/// Begins a cell that has guards inside. In any other cell, an inner `'` is part of the text.
const MARK: &str = "' ";

pub fn guard(text: &str) -> String {
    let mut guarded = String::with_capacity(text.len());
    for part in text.split_inclusive(SEPARATORS) {
        let bare = part.trim_start();
        if part.starts_with(FORMULA) || bare.starts_with(FORMULA) || bare.starts_with(FULL_WIDTH) {
            guarded.push('\'');
        }
        guarded.push_str(part);
    }
    let only_in_front = guarded.len() == text.len() + usize::from(text.starts_with(FORMULA));
    if only_in_front { guarded } else { format!("{MARK}{guarded}") }
}

pub fn unguard(cell: &str) -> Cow<'_, str> {
    if let Some(guarded) = cell.strip_prefix(MARK) {
        let parts = guarded.split_inclusive(SEPARATORS);
        let text: String = parts.map(|part| part.strip_prefix('\'').unwrap_or(part)).collect();
        if guard(&text) == cell {
            return text.into();
        }
    }
    cell.strip_prefix('\'').filter(|rest| rest.starts_with(FORMULA)).unwrap_or(cell).into()
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn only_what_could_run_is_guarded() {
        for (text, guarded) in [
            ("a-b+c@example.org", "a-b+c@example.org"),
            ("CN=a,O=b;c", "CN=a,O=b;c"),
            ("=1+1", "'=1+1"),
            ("x;=1+1;@example.org", "' x;'=1+1;'@example.org"),
            ("x\t-1", "' x\t'-1"),
            ("x, +1", "' x,' +1"),
            ("＝1", "' '＝1"),
        ] {
            assert_eq!(guard(text), guarded);
        }
    }

    #[test]
    fn an_apostrophe_that_is_no_guard_stays() {
        for cell in ["'t Hooft", "x;'=1", "' x"] {
            assert_eq!(unguard(cell), cell);
        }
    }

    proptest::proptest! {
        #[test]
        fn no_part_is_a_formula_and_the_text_comes_back(text in "[a=+@'\" ,;\t\n-]{0,8}") {
            let guarded = guard(&text);
            for part in guarded.split(SEPARATORS) {
                assert!(!part.trim_start().starts_with(['=', '+', '-', '@', '"']), "{guarded:?}");
            }
            assert_eq!(unguard(&guarded), text);
        }
    }
}
