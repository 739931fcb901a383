//! Statements that run on SQLite as well as on PostgreSQL.

use super::Schema;

/// Where the dialects differ: the name in a statement, then PostgreSQL's text and SQLite's.
const FRAGMENTS: [(&str, &str, &str); 3] = [
    // The table `j` of a `Param::rows` given as `$1`. Its columns are `j.value->>0` and so on.
    ("{rows}", "jsonb_array_elements($1::jsonb) j", "json_each($1) j"),
    ("{uuid}", "uuid", "text"),
    ("{in_utc}", "AT TIME ZONE 'UTC'", ""),
];

/// Made only by [`sql!`]. The test below finds each use of that, and prepares it on SQLite.
#[derive(Clone, Copy)]
pub struct Sql {
    pub template: &'static str,
    pub variant: &'static str,
}

/// A statement, which may name [`FRAGMENTS`] and `{mappings}` (see [`Schema::mappings`]).
/// With more literals, an array of statements: each literal in the place of `{}`.
macro_rules! sql {
    ($template:literal) => {
        $crate::store::sql::Sql { template: $template, variant: "" }
    };
    ($template:literal, $($variant:literal),+ $(,)?) => {
        [$($crate::store::sql::Sql { template: $template, variant: $variant }),+]
    };
}
pub(super) use sql;

impl Sql {
    pub fn text(self, embedded: bool, schema: Schema) -> String {
        expand(self.template, self.variant, embedded, schema)
    }
}

fn expand(template: &str, variant: &str, embedded: bool, schema: Schema) -> String {
    let text = template.replace("{}", variant).replace("{mappings}", schema.mappings());
    FRAGMENTS.iter().fold(text, |text, (name, postgres, sqlite)| {
        text.replace(name, if embedded { sqlite } else { postgres })
    })
}

#[cfg(test)]
mod tests {
    use std::path::Path;

    use super::*;
    use crate::store::{Database, Store, StoreSettings};

    /// Every statement in the files under `path`, as SQLite gets it.
    fn statements(path: &Path) -> Vec<String> {
        if let Ok(folder) = path.read_dir() {
            return folder.flat_map(|entry| statements(&entry.unwrap().path())).collect();
        }
        if path.ends_with(file!()) {
            return Vec::new();
        }
        let source = std::fs::read_to_string(path).unwrap();
        assert!(!source.contains("Sql {"), "{path:?} makes a statement without the macro");
        let mut found = Vec::new();
        for call in source.split("sql!").skip(1) {
            let pieces = Vec::from_iter(call.split('"'));
            let arguments = pieces.chunks(2).take_while(|pair| !pair[0].contains(')'));
            let literals = Vec::from_iter(arguments.map(|pair| pair[1]));
            let variants = if literals.len() > 1 { &literals[1..] } else { &[""] };
            found.extend(variants.iter().map(|v| expand(literals[0], v, true, Schema::default())));
        }
        found
    }

    #[tokio::test]
    async fn sqlite_can_run_every_shared_statement() {
        let folder = tempfile::tempdir().unwrap();
        let database = Database::Sqlite(folder.path().join("test.db"));
        let settings = StoreSettings { database, max_connections: 1, grace: Default::default() };
        let store = Store::new(&settings, Store::COMMAND_TIMEOUT).unwrap();
        store.migrate().await.unwrap();
        let root = Path::new(env!("CARGO_MANIFEST_DIR"));
        let all = ["src/store.rs", "src/store"].map(|path| statements(&root.join(path))).concat();
        assert!(all.len() > 40, "only {} statements were found", all.len());
        let mut tx = store.read("test").await.unwrap();
        assert!(tx.script("EXPLAIN SELECT greatest(1, 2)").await.is_err());
        for statement in all {
            // SQLite would read `$1::text` as the name of a parameter.
            assert!(!statement.contains("::"), "use CAST in {statement}");
            if let Err(error) = tx.script(format!("EXPLAIN {statement}")).await {
                panic!("{error:#} in {statement}");
            }
        }
    }
}
