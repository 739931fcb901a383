//! How the commands read secrets.

use std::io::IsTerminal;
use std::path::Path;

use crate::util::secret::Secret;
use crate::util::text;

/// A secret from a file, or else from a variable. On the command line, others could read it.
pub fn secret_from(file: Option<&Path>, variable: &str) -> anyhow::Result<Option<Secret>> {
    let stored = file.map(|path| text::read(path, text::SMALL_FILE_MIB)).transpose()?;
    let text = stored.or_else(|| std::env::var(variable).ok());
    Ok(text.as_deref().map(str::trim).filter(|text| !text.is_empty()).map(Secret::new))
}

/// Standard input, or on a terminal one line that is not echoed.
pub fn read_hidden(prompt: &str) -> anyhow::Result<String> {
    if !std::io::stdin().is_terminal() {
        return text::decode(&text::read_bytes(std::io::stdin(), text::SMALL_FILE_MIB)?);
    }
    eprint!("{prompt}");
    Ok(console::Term::stderr().read_secure_line()?)
}
