//! Runs every example of the README and the manual, and checks their links.
//!
//! The words after a fence's language say what it is:
//! - `file=NAME` is written to the page's folder, which starts with the shipped files (the tutorial's starts empty);
//! - `yaml config` and `yaml trigger` must pass `check`;
//! - `console` has commands after `$ `, each followed by all that it prints, where `...` stands for any text;
//! - `test=NAME` is run by the test that asks [`example`] for it, or by the tutorial's test;
//! - `text` is no example.

use std::path::{Path, PathBuf};

use regex::Regex;

use crate::support::{Sandbox, free_port, request, wait_for};

const ROOT: &str = env!("CARGO_MANIFEST_DIR");
const TUTORIAL: &str = "docs/start/tutorial.md";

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

pub fn run_console(sandbox: &Sandbox, text: &str) {
    for session in format!("\n{text}").split("\n$ ").skip(1) {
        let session = session.replace("\\\n", "");
        let (command, expected) = session.split_once('\n').unwrap_or((&session, ""));
        let printed = sandbox.shell(&format!("exec 2>&1; {command}")).stdout;
        let pattern = expected.trim_end().split("...").map(regex::escape).collect::<Vec<_>>().join(".*");
        let is_as_shown = Regex::new(&format!("(?s)^{pattern}$")).unwrap().is_match(printed.trim_end());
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
        let sandbox = if page.ends_with(TUTORIAL) { Sandbox::new() } else { Sandbox::with_shipped_files() };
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

/// Follows the page from top to bottom. The test above runs only the steps that need no server.
#[test]
#[ignore = "needs curl and Python"]
fn the_tutorial_leads_from_an_empty_folder_to_an_alert_at_a_webhook() {
    let (sandbox, port, receiver_port) = (Sandbox::new(), free_port(), free_port());
    let start = |command: &str, log| sandbox.spawn(sandbox.command("sh").args(["-c", &format!("exec {command}")]), log);
    let (mut processes, mut received) = (Vec::new(), String::new());
    let ports = Regex::new(r"\b(7280|9000)\b").unwrap();
    for block in blocks(&Path::new(ROOT).join(TUTORIAL)) {
        let text = ports.replace_all(&block.text, |found: &regex::Captures| {
            if &found[0] == "7280" { port } else { receiver_port }.to_string()
        });
        match (block.value("file"), block.value("test")) {
            (Some(name), _) => _ = sandbox.write(name, &*text),
            (_, Some("tutorial-receiver")) => {
                processes.push(start(&text, "receiver.log"));
                wait_for("the receiver", || std::net::TcpStream::connect(("127.0.0.1", receiver_port)).ok());
            }
            (_, Some("tutorial-service")) => {
                processes.push(start(&text, "service.log"));
                let url = format!("http://127.0.0.1:{port}/readyz");
                wait_for("the service", || request("GET", &url, &[], &[]).ok().filter(|reply| reply.status == 200));
            }
            (_, Some("tutorial-received")) => {
                received += &text;
                wait_for(&text, || (sandbox.read("receiver.log") == received).then_some(()));
            }
            (_, None | Some("tutorial-send")) if block.words[0] == "console" => run_console(&sandbox, &text),
            _ => panic!("nothing runs the step marked {:?}", block.words),
        }
    }
    let statuses: Vec<_> = received.lines().map(|line| line.split(':').next().unwrap()).collect();
    assert_eq!(statuses, ["firing", "resolved"]);
}

/// A page without its fenced blocks, in which `#` starts no heading and brackets make no link.
fn prose(page: &Path) -> String {
    std::fs::read_to_string(page).unwrap().split("\n```").step_by(2).collect()
}

/// The anchors that GitHub gives to a page's headings.
fn anchors(page: &Path) -> Vec<String> {
    let anchor = |title: &str| {
        let kept = title.chars().filter(|c| c.is_alphanumeric() || " -_".contains(*c));
        kept.collect::<String>().to_lowercase().replace(' ', "-")
    };
    Regex::new(r"(?m)^#+ (.+)$").unwrap().captures_iter(&prose(page)).map(|heading| anchor(&heading[1])).collect()
}

/// The file and the anchor of each relative link on a page. Panics if there is no such file.
fn links(page: &Path) -> Vec<(PathBuf, Option<String>)> {
    let (link, text) = (Regex::new(r"\]\(([^)#:]*)(?:#([^)]*))?\)").unwrap(), prose(page));
    link.captures_iter(&text)
        .map(|found| {
            let file = if found[1].is_empty() { page.to_owned() } else { page.with_file_name(&found[1]) };
            let file = file.canonicalize().unwrap_or_else(|error| panic!("{}: {}: {error}", page.display(), &found[1]));
            (file, found.get(2).map(|anchor| anchor.as_str().to_owned()))
        })
        .collect()
}

#[test]
fn every_link_leads_to_a_file_and_every_anchor_to_a_heading() {
    for page in pages() {
        for (file, anchor) in links(&page) {
            if let Some(anchor) = anchor {
                assert!(anchors(&file).contains(&anchor), "{}: {} has no #{anchor}", page.display(), file.display());
            }
        }
    }
}

#[test]
fn the_readme_leads_to_the_index_and_the_index_to_every_page() {
    let (readme, index) = (Path::new(ROOT).join("README.md"), Path::new(ROOT).join("docs/README.md"));
    for page in pages().into_iter().filter(|page| *page != readme) {
        let (from, target) = (if page == index { &readme } else { &index }, page.canonicalize().unwrap());
        let is_linked = links(from).iter().any(|(file, _)| *file == target);
        assert!(is_linked, "{} does not lead to {}", from.display(), page.display());
    }
}
