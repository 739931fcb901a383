//! Tests that imports point one way. ARCHITECTURE.md describes the floors.

use std::collections::{BTreeMap, BTreeSet};
use std::path::{Path, PathBuf};

/// From the lowest up. A module may use only those on lower floors.
const FLOORS: [&[&str]; 11] = [
    &["util"],
    &["model"],
    &["oauth", "reana", "telemetry"],
    &["token", "store"],
    &["accounts", "federation"],
    &["web_login"],
    &["decision", "client"],
    &["server", "import"],
    &["config"],
    &["app"],
    &["cli"],
];

/// The crate's roots, and the code that only tests it.
const UNPLACED: [&str; 5] = ["lib", "main", "floors", "fuzz", "testing"];

#[test]
fn no_import_points_up_or_sideways() {
    let floor = |module: &str| FLOORS.iter().position(|modules| modules.contains(&module));
    for (module, path) in sources() {
        let top = module[0].as_str();
        let own = floor(top).unwrap_or_else(|| panic!("give {top} a floor"));
        for used in imports(&module, &read(&path)).iter().map(|used| used[0].as_str()) {
            let is_lower = floor(used).is_some_and(|floor| floor < own);
            assert!(used == top || is_lower, "{} must not use {used}", path.display());
        }
    }
}

#[test]
fn the_files_of_the_command_line_form_no_circle() {
    let files = BTreeMap::from_iter(sources().into_iter().filter(|(module, _)| module[0] == "cli"));
    let file_of = |used: Vec<String>| {
        let lengths = (1..=used.len()).rev();
        lengths.map(|length| used[..length].to_vec()).find(|module| files.contains_key(module))
    };
    let mut uses = BTreeMap::new();
    for (module, path) in &files {
        let mut used =
            BTreeSet::from_iter(imports(module, &read(path)).into_iter().filter_map(file_of));
        used.extend(files.keys().filter(|child| child[..child.len() - 1] == module[..]).cloned());
        used.remove(module);
        uses.insert(module.clone(), used);
    }
    while let Some(leaf) = uses.iter().find(|(_, used)| used.is_empty()).map(|(m, _)| m.clone()) {
        uses.remove(&leaf);
        uses.values_mut().for_each(|used| used.retain(|module| *module != leaf));
    }
    assert!(uses.is_empty(), "these use each other: {uses:?}");
}

#[test]
fn only_the_decision_and_the_listeners_know_a_refusal() {
    for (module, path) in sources() {
        let may = ["decision", "server", "cli"].contains(&module[0].as_str());
        assert!(may || !read(&path).contains("Refusal"), "{}", path.display());
    }
}

#[test]
fn imports_are_found_in_every_spelling() {
    let module = ["token", "jwt"].map(String::from);
    for (code, found) in [
        ("use crate::config::Config;", "config::Config"),
        ("use crate::{app, cli::{a, b}};", "app cli::a cli::b"),
        ("fn f() { crate::app::serve(1, x) }", "app::serve"),
        ("use super::super::decision::Code;", "decision::Code"),
        ("use super::{Claims, peer};", "token::Claims token::peer"),
        ("// crate::app", ""),
    ] {
        let paths = Vec::from_iter(imports(&module, code).iter().map(|path| path.join("::")));
        assert_eq!(paths.join(" "), found, "{code}");
    }
}

/// The module path and the file of all the product's code.
fn sources() -> Vec<(Vec<String>, PathBuf)> {
    let root = Path::new(env!("CARGO_MANIFEST_DIR")).join("src");
    let (mut folders, mut sources) = (vec![root.clone()], Vec::new());
    while let Some(folder) = folders.pop() {
        for path in folder.read_dir().unwrap().map(|entry| entry.unwrap().path()) {
            let stem = path.strip_prefix(&root).unwrap().with_extension("");
            let module =
                Vec::from_iter(stem.iter().map(|part| part.to_string_lossy().into_owned()));
            let is_test = UNPLACED.contains(&module[0].as_str())
                || module.iter().any(|name| ["tests", "fuzz", "testing"].contains(&name.as_str()));
            if path.is_dir() {
                folders.push(path);
            } else if path.extension().is_some_and(|kind| kind == "rs") && !is_test {
                sources.push((module, path));
            }
        }
    }
    sources
}

/// A file without its tests, which may use any module to set themselves up.
fn read(path: &Path) -> String {
    let text = std::fs::read_to_string(path).unwrap();
    text.split("#[cfg(test)]\nmod tests {").next().unwrap().into()
}

/// The paths from the crate's root that `code`, which is in `module`, names.
fn imports(module: &[String], code: &str) -> Vec<Vec<String>> {
    let code = Vec::from_iter(code.lines().filter(|line| !line.trim().starts_with("//"))).join(" ");
    let mut found = Vec::new();
    for (at, _) in code.match_indices("crate::").chain(code.match_indices("super::")) {
        if !code[..at].ends_with("::") {
            found.extend(expand(&code[at..]).into_iter().map(|path| {
                let ups = path.iter().take_while(|name| *name == "super").count();
                let base = if ups == 0 { &[] } else { &module[..module.len() - ups] };
                [base, &path[ups.max(1)..]].concat()
            }));
        }
    }
    found
}

/// The paths of the `use` tree that `text` begins with.
fn expand(text: &str) -> Vec<Vec<String>> {
    let (mut paths, mut groups, mut path) = (Vec::new(), Vec::<Vec<String>>::new(), Vec::new());
    for piece in text.split_inclusive(|c: char| !c.is_alphanumeric() && c != '_') {
        let name = piece.trim_end_matches(|c: char| !c.is_alphanumeric() && c != '_');
        path.extend((!name.is_empty()).then(|| name.to_owned()));
        match (&piece[name.len()..], groups.last().cloned()) {
            (":", _) | (" ", Some(_)) => {}
            ("{", _) => groups.push(path.clone()),
            (mark, group) => {
                let group = group.unwrap_or_default();
                paths.extend((path.len() > group.len()).then(|| path.clone()));
                if mark == "}" {
                    groups.pop();
                }
                let Some(outer) = groups.last() else { break };
                path.clone_from(outer);
            }
        }
    }
    paths
}
