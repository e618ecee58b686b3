//! The source keeps to the layout that the architecture page describes.

use std::collections::{BTreeMap, BTreeSet};
use std::path::Path;
use std::sync::LazyLock;

use regex::Regex;

/// A module's path below the crate, such as `["store", "blocks"]`.
type Module = Vec<String>;

/// Each source file's code without comments and tests, by its module.
fn sources() -> BTreeMap<Module, String> {
    let (root, mut sources) = (Path::new(env!("CARGO_MANIFEST_DIR")).join("src"), BTreeMap::new());
    let ignored = Regex::new(r"(?m)^\s*//.*$|(?s)#\[cfg\(test\)\]\nmod tests \{.*").unwrap();
    let mut unread = vec![root.clone()];
    while let Some(path) = unread.pop() {
        let stem = path.strip_prefix(&root).unwrap().with_extension("");
        let module = Module::from_iter(stem.iter().map(|part| part.to_str().unwrap().to_owned()));
        if module.iter().any(|part| ["tests", "conformance", "lib", "main"].contains(&part.as_str())) {
            continue;
        }
        if path.is_dir() {
            unread.extend(path.read_dir().unwrap().map(|entry| entry.unwrap().path()));
        } else if path.extension().is_some_and(|extension| extension == "rs") {
            let code = ignored.replace_all(&std::fs::read_to_string(&path).unwrap(), "").into_owned();
            sources.insert(module.into_iter().filter(|part| part != "mod").collect(), code);
        }
    }
    sources
}

/// The paths that `code` names, from the crate's root, with `a::{B, C}` spelled out as `a::B` and `a::C`.
fn paths(module: &Module, code: &str, sources: &BTreeMap<Module, String>) -> Vec<Module> {
    static PATH: LazyLock<Regex> = LazyLock::new(|| Regex::new(r"(?-u)((?:\w+::)+)(?:\{([\w\s,:]*)\}|(\w+))").unwrap());
    let mut paths = Vec::new();
    for found in PATH.captures_iter(code) {
        let mut prefix = module.clone();
        for part in found[1].split_terminator("::") {
            match part {
                "crate" => prefix.clear(),
                "super" => _ = prefix.pop(),
                _ => prefix.push(part.to_owned()),
            }
        }
        let first = found[1].split("::").next().unwrap();
        let is_child = sources.contains_key(&[module.clone(), vec![first.to_owned()]].concat());
        if is_child || ["crate", "super"].contains(&first) {
            let items = found.get(2).or(found.get(3)).unwrap().as_str().split(',');
            let items = items.filter_map(|item| item.split_whitespace().next());
            paths.extend(items.map(|item| prefix.iter().cloned().chain(item.split("::").map(String::from)).collect()));
        }
    }
    paths
}

/// For each file, the other files that define what it uses.
fn imports() -> BTreeMap<Module, BTreeSet<Module>> {
    let sources = sources();
    let named = BTreeMap::from_iter(sources.iter().map(|(module, code)| (module, paths(module, code, &sources))));
    let home = |path: &Module| {
        let mut path = path.clone();
        loop {
            let length = (1..=path.len()).rev().find(|&length| sources.contains_key(&path[..length])).unwrap();
            // A module may only pass on an item of one of its files.
            let is_origin = |other: &&Module| {
                other.len() > length + 1 && other.starts_with(&path[..length]) && other.last() == path.get(length)
            };
            match named[&path[..length].to_vec()].iter().find(is_origin) {
                Some(origin) => path = origin.clone(),
                None => return path[..length].to_vec(),
            }
        }
    };
    named.iter().map(|(&module, paths)| (module.clone(), paths.iter().map(home).collect())).collect()
}

#[test]
fn a_module_uses_only_those_above_it_in_the_architecture_table() {
    let page = include_str!("../../docs/internals/architecture.md");
    let rows = Regex::new(r"(?m)^\| `(\w+)(?:/|\.rs)` \|").unwrap();
    let order = Vec::from_iter(rows.captures_iter(page).map(|row| row[1].to_owned()));
    let imports = imports();
    assert_eq!(BTreeSet::from_iter(&order), imports.keys().map(|module| &module[0]).collect());
    let rank = |module: &Module| order.iter().position(|name| *name == module[0]);
    for (module, used) in &imports {
        let below = Vec::from_iter(used.iter().filter(|other| rank(other) > rank(module)));
        assert!(below.is_empty(), "{module:?} uses {below:?}");
    }
}

/// A file may use what its own folder's `mod.rs` defines. No other import may lead back to where it started.
#[test]
fn no_files_import_each_other_in_a_circle() {
    let mut left = imports();
    left.iter_mut().for_each(|(module, used)| used.retain(|other| !module.starts_with(other)));
    assert!(left.values().flatten().count() > left.len());
    // Whatever uses nothing that is left, or is used by nothing, is in no circle.
    loop {
        let (known, used): (BTreeSet<_>, BTreeSet<_>) =
            (left.keys().cloned().collect(), left.values().flatten().cloned().collect());
        left.values_mut().for_each(|others| others.retain(|other| known.contains(other)));
        let edges = left.values().flatten().count();
        left.retain(|module, others| !others.is_empty() && used.contains(module));
        if left.len() == known.len() && left.values().flatten().collect::<BTreeSet<_>>().len() == used.len() {
            assert_eq!(edges, 0, "{left:#?}");
            return;
        }
    }
}

#[test]
fn only_evaluation_and_its_wording_know_how_a_trigger_gets_its_values() {
    let looks_inside = Regex::new(r"trigger\s*\.measure\b|Trigger \{[^}]*\bmeasure\b").unwrap();
    let users = sources().into_iter().filter(|(module, code)| module[0] != "trigger" && looks_inside.is_match(code));
    let others = users.filter(|(module, _)| module[0] != "evaluate").map(|(module, _)| module.join("::"));
    assert_eq!(Vec::from_iter(others), ["notify::explain"]);
}
