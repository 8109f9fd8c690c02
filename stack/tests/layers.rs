//! A folder of `src` imports only from the rows below its own. docs/architecture.md has the map.
//!
//! Tests are exempt, since they drive their layer through the simulator, which uses all of them.

use std::collections::HashMap;
use std::fs;
use std::path::{Path, PathBuf};

/// From the top down. The folders of one row do not import each other.
const ROWS: &[&[&str]] = &[
    &["fuzz"],
    &["simulation"],
    &["builder"],
    &["http", "bridge", "tokio_io"],
    &["remote"],
    &["tcp", "quic"],
    &["runtime"],
    &["error"],
    &["driver"],
    &["device"],
    &["wire"],
    &["congestion", "tls", "footprint"],
];

#[test]
fn no_folder_imports_upward() {
    let src = Path::new(env!("CARGO_MANIFEST_DIR")).join("src");
    let homes = homes(&fs::read_to_string(src.join("lib.rs")).unwrap());
    let mut faults = Vec::new();
    for path in files(&src) {
        let file = path.strip_prefix(&src).unwrap();
        let module: Vec<_> = file.iter().map(|part| part.to_str().unwrap()).collect();
        let module: Vec<_> = module.iter().map(|it| it.trim_end_matches(".rs")).collect();
        if module != ["lib"] && !module.contains(&"tests") {
            let upward = upward(&module, &fs::read_to_string(&path).unwrap(), &homes);
            faults.extend(upward.iter().map(|it| format!("{file:?} imports {it}")));
        }
    }
    assert!(faults.is_empty(), "{}", faults.join("\n"));
}

#[test]
fn every_way_to_import_is_seen() {
    let homes = homes("pub use builder::{Builder,\n Stack};\npub use bytes::Bytes;");
    let found = |code| upward(&["runtime", "engine"], code, &homes);
    assert_eq!(found("use crate::quic::Cluster;"), ["quic"]);
    assert_eq!(found("fn f() { crate::Stack::builder(); }"), ["builder"]);
    assert_eq!(
        found("use crate::{wire::{ip, tcp},\n Bytes, http};"),
        ["http"]
    );
    assert_eq!(found("use super::super::tcp;"), ["tcp"]);
    assert_eq!(found("#[cfg(test)]\nmod tests;\nuse crate::tcp;"), ["tcp"]);
    assert!(found("/// See [`crate::tcp`].\nuse super::tcp;").is_empty());
    assert!(found("#[cfg(test)]\nmod tests {\n    use crate::tcp;\n}\n").is_empty());
}

/// The folders that `module` names in `source`, and that are not below its own.
fn upward(module: &[&str], source: &str, homes: &HashMap<String, String>) -> Vec<String> {
    let row = |folder: &str| ROWS.iter().position(|row| row.contains(&folder));
    let own = row(module[0]).unwrap_or_else(|| panic!("give {} a row", module[0]));
    let source = source.split("#[cfg(test)]\nmod tests {").next().unwrap();
    let lines = source.lines().filter(|it| !it.trim().starts_with("//"));
    let code: String = lines.collect::<Vec<_>>().join("\n");
    let depth = module.iter().filter(|part| **part != "mod").count();
    let roots = ["crate::".to_owned(), "super::".repeat(depth)];
    (roots.iter())
        .flat_map(|root| code.split(root.as_str()).skip(1))
        .flat_map(first_segments)
        .map(|name| homes.get(name).map_or(name, String::as_str))
        .filter(|&folder| folder != module[0] && row(folder).is_some_and(|row| row <= own))
        .map(str::to_owned)
        .collect()
}

/// The first name of the path that `text` begins with, or of each path in its braces.
fn first_segments(text: &str) -> Vec<&str> {
    let name = |at: usize| {
        let mut words = text[at..]
            .trim_start()
            .split(|c: char| c != '_' && !c.is_alphanumeric());
        words.next().unwrap()
    };
    if !text.starts_with('{') {
        return vec![name(0)];
    }
    let (mut names, mut depth) = (Vec::new(), 0);
    for (at, c) in text.char_indices() {
        depth += i32::from(c == '{') - i32::from(c == '}');
        match (depth, c) {
            (0, _) => break,
            (1, '{' | ',') => names.push(name(at + 1)),
            _ => {}
        }
    }
    names
}

/// The folder that each name at the crate's root comes from.
fn homes(lib: &str) -> HashMap<String, String> {
    let mut homes = HashMap::new();
    for export in lib.split("pub use ").skip(1) {
        let export = export.split(';').next().unwrap();
        let (folder, rest) = export.split_once("::").unwrap_or((export, export));
        for path in rest.split(['{', ',', '}']) {
            let name = path.rsplit("::").next().unwrap().trim();
            homes.insert(name.to_owned(), folder.to_owned());
        }
    }
    homes.remove("");
    homes
}

fn files(folder: &Path) -> Vec<PathBuf> {
    let paths = fs::read_dir(folder).unwrap().map(|it| it.unwrap().path());
    paths
        .flat_map(|path| match path.is_dir() {
            true => files(&path),
            false => vec![path],
        })
        .filter(|path| path.extension().is_some_and(|it| it == "rs"))
        .collect()
}
