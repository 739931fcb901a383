//! Undoes what word processors, chats and web pages do to TOML that is copied from them.

use crate::util::text;

const DOUBLE: [char; 5] = ['"', '“', '”', '„', '‟'];
const SINGLE: [char; 5] = ['\'', '‘', '’', '‚', '‛'];

/// `toml` with plain spaces and quotes, and without invisible characters, line for line.
/// What is inside a string or a comment stays as it is.
pub fn normalize(toml: &str) -> String {
    let (mut plain, mut rest) = (String::with_capacity(toml.len()), toml);
    while let Some(c) = rest.chars().next() {
        let quotes = [DOUBLE, SINGLE].into_iter().find(|quotes| quotes.contains(&c));
        let mut length = c.len_utf8();
        match quotes {
            _ if c == '#' => {
                length = line(rest).len();
                plain.push_str(&rest[..length]);
            }
            _ if is_fence(rest) && plain.chars().next_back().is_none_or(|c| c == '\n') => {
                length = line(rest).len();
            }
            Some(quotes) => length = copy_string(rest, quotes, &mut plain),
            None if text::is_invisible(c) => {}
            None if c.is_whitespace() && !c.is_ascii() => plain.push(' '),
            None => plain.push(c),
        }
        rest = &rest[length..];
    }
    plain
}

/// What is wrong with `line`, if the parser failed at `offset` on a look-alike.
pub fn explain(line: &str, offset: usize) -> Option<String> {
    let stray = line.get(offset..)?.chars().next()?;
    if DOUBLE[1..].contains(&stray) || SINGLE[1..].contains(&stray) {
        return Some("a curly quote has no partner; write straight quotes".into());
    }
    (!stray.is_ascii() && !stray.is_alphanumeric())
        .then(|| format!("U+{:04X} is not the ASCII character that it may look like", stray as u32))
}

/// Copies the string with which `text` begins, and returns its length there.
fn copy_string(text: &str, quotes: [char; 5], to: &mut String) -> usize {
    let straight = quotes[0];
    let triple = straight.to_string().repeat(3);
    if let Some(body) = text.strip_prefix(&triple) {
        let end = unescaped(body, straight).find(|&(at, _)| body[at..].starts_with(&triple));
        let after = end.map_or("", |(at, _)| body[at..].trim_start_matches(straight));
        to.push_str(&text[..text.len() - after.len()]);
        return text.len() - after.len();
    }
    let opening = text.chars().next().unwrap_or(straight);
    let body = &text[opening.len_utf8()..];
    let find = |closing: &[char]| {
        let mut on_this_line = unescaped(body, straight).take_while(|&(_, c)| c != '\n');
        on_this_line.find(|(_, c)| closing.contains(c))
    };
    let proper = if opening == straight { find(&[straight]) } else { None };
    let Some((end, closing)) = proper.or_else(|| find(&quotes)) else {
        to.push_str(line(text));
        return line(text).len();
    };
    to.extend([straight].into_iter().chain(body[..end].chars()).chain([straight]));
    opening.len_utf8() + end + closing.len_utf8()
}

/// The characters of a string's `body` that no backslash escapes, with their offsets.
fn unescaped(body: &str, quote: char) -> impl Iterator<Item = (usize, char)> {
    let mut escaping = false;
    body.char_indices().filter(move |&(_, c)| {
        let escaped = escaping;
        escaping = !escaped && quote == '"' && c == '\\';
        !escaped
    })
}

/// Whether `text` begins with a line that opens or closes a Markdown code block.
fn is_fence(text: &str) -> bool {
    text.starts_with("```") && matches!(line(text).trim_end(), "```" | "```toml")
}

fn line(text: &str) -> &str {
    text.split('\n').next().unwrap_or_default()
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn only_what_is_outside_strings_and_comments_is_straightened() {
        for (copied, plain) in [
            ("a\u{a0}=\u{202f}1\u{3000}", "a = 1 "),
            ("```toml\na = 1\n```", "\na = 1\n"),
            ("\u{feff}[\u{200b}a]", "[a]"),
            ("a = [“b”, „c“, ‘d’, \"e”]", "a = [\"b\", \"c\", 'd', \"e\"]"),
            ("a = “it’s\u{a0}#1”", "a = \"it’s\u{a0}#1\""),
        ] {
            assert_eq!(normalize(copied), plain);
        }
        for kept in
            ["a = \"“b”\\\"\u{a0}\"", "# “a\u{a0}", "a = \'\'\'\n‘b’\u{a0}\'\'\'", "a = “b\nc = 1"]
        {
            assert_eq!(normalize(kept), kept);
        }
    }

    #[test]
    fn a_look_alike_is_named_only_where_it_is_the_cause() {
        let message = |toml| super::super::parse(toml).err().unwrap().remove(0).1;
        assert!(message("a = “b").contains("curly quote"));
        assert!(message("a = −1").contains("U+2212"));
        assert!(!message("a = b # “c”").contains("curly"));
    }
}
