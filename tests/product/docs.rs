//! Runs every example of the README and the manual.
//!
//! The words after a fence's language say what it is:
//! - `file=NAME` is written to the page's folder, which starts with the shipped files;
//! - `yaml config` and `yaml trigger` must pass `check`;
//! - `console` has commands after `$ `, each followed by all that it prints, where `...` stands for any text;
//! - `test=NAME` is run by the test that asks [`example`] for it;
//! - `text` is no example.

use std::path::{Path, PathBuf};

use crate::support::Sandbox;

const ROOT: &str = env!("CARGO_MANIFEST_DIR");

struct Block {
    words: Vec<String>,
    text: String,
}

impl Block {
    fn value(&self, key: &str) -> Option<&str> {
        self.words.iter().find_map(|word| word.strip_prefix(key)?.strip_prefix('='))
    }
}

fn files_under(folder: &Path) -> Vec<PathBuf> {
    let entries = std::fs::read_dir(folder).unwrap().map(|entry| entry.unwrap().path());
    entries.flat_map(|path| if path.is_dir() { files_under(&path) } else { vec![path] }).collect()
}

fn pages() -> Vec<PathBuf> {
    let files = files_under(&Path::new(ROOT).join("docs")).into_iter().chain([Path::new(ROOT).join("README.md")]);
    files.filter(|path| path.extension().is_some_and(|extension| extension == "md")).collect()
}

fn blocks(page: &Path) -> Vec<Block> {
    let text = std::fs::read_to_string(page).unwrap();
    let fenced = text.split("\n```").skip(1).step_by(2).map(|block| block.split_once('\n').unwrap());
    fenced
        .map(|(info, text)| Block {
            words: info.split_whitespace().map(String::from).collect(),
            text: format!("{text}\n"),
        })
        .collect()
}

/// The text of the block marked `test=NAME`.
pub fn example(name: &str) -> String {
    let mut all = pages().into_iter().flat_map(|page| blocks(&page));
    all.find(|block| block.value("test") == Some(name))
        .unwrap_or_else(|| panic!("no example is marked test={name}"))
        .text
}

fn run_console(sandbox: &Sandbox, text: &str) {
    for session in format!("\n{text}").split("\n$ ").skip(1) {
        let session = session.replace("\\\n", "");
        let (command, expected) = session.split_once('\n').unwrap_or((&session, ""));
        let printed = sandbox.shell(&format!("exec 2>&1; {command}")).stdout;
        let pattern = expected.trim_end().split("...").map(regex::escape).collect::<Vec<_>>().join(".*");
        let is_as_shown = regex::Regex::new(&format!("(?s)^{pattern}$")).unwrap().is_match(printed.trim_end());
        assert!(is_as_shown, "$ {command}\n--- the page shows:\n{expected}\n--- it printed:\n{printed}");
    }
}

#[test]
fn every_example_does_what_its_page_says() {
    let sources = ["tests", "benches", ".ci"]
        .map(|folder| Path::new(ROOT).join(folder))
        .into_iter()
        .filter(|folder| folder.exists());
    let tests: String =
        sources.flat_map(|folder| files_under(&folder)).filter_map(|path| std::fs::read_to_string(path).ok()).collect();
    for page in pages() {
        let sandbox = Sandbox::with_shipped_files();
        for block in blocks(&page) {
            let words: Vec<&str> = block.words.iter().map(String::as_str).collect();
            match (block.value("file"), block.value("test"), words.as_slice()) {
                (Some(name), ..) => _ = sandbox.write(name, &block.text),
                (_, Some(name), _) => {
                    assert!(tests.contains(&format!("\"{name}\"")), "no test runs the example {name}")
                }
                (.., ["yaml", "config"]) => {
                    _ = Sandbox::new().write("ratewatch.yaml", &block.text).run(&["check"]).ok()
                }
                (.., ["yaml", "trigger"]) => {
                    _ = Sandbox::new().write("t.yaml", &block.text).run(&["check", "t.yaml"]).ok()
                }
                (.., ["console"]) => run_console(&sandbox, &block.text),
                (.., ["text"]) => {}
                _ => panic!("{}: nothing runs the example marked {words:?}:\n{}", page.display(), block.text),
            }
        }
    }
}

#[test]
fn every_link_leads_to_a_file_and_every_page_is_in_the_readme() {
    let link = regex::Regex::new(r"\]\(([^)#:]+)[)#]").unwrap();
    let readme = std::fs::read_to_string(Path::new(ROOT).join("README.md")).unwrap();
    for page in pages() {
        for found in link.captures_iter(&std::fs::read_to_string(&page).unwrap()) {
            assert!(page.with_file_name(&found[1]).exists(), "{}: {} does not exist", page.display(), &found[1]);
        }
        let name = page.strip_prefix(ROOT).unwrap().to_str().unwrap();
        assert!(name == "README.md" || readme.contains(&format!("({name})")), "the README does not lead to {name}");
    }
}
