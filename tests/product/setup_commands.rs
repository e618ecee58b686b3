//! `init`, `schema` and `completions`.

use crate::support::{Sandbox, assert_contains};

fn fits(kind: &str, yaml: &str) -> bool {
    let schema = serde_json::from_str(&Sandbox::new().run(&["schema", kind]).ok()).unwrap();
    jsonschema::validator_for(&schema).unwrap().is_valid(&serde_yaml::from_str(yaml).unwrap())
}

#[test]
fn init_writes_every_shipped_file_and_overwrites_none() {
    let sandbox = Sandbox::with_shipped_files();
    assert_contains(&sandbox.run(&["init", "new/place"]).ok(), "ratewatch run");
    sandbox.shell("diff -r triggers new/place/triggers; cd new/place; ratewatch check; ratewatch test").ok();
    assert_contains(&sandbox.write("ratewatch.yaml", "# mine").run(&["init"]).ok(), "kept  ratewatch.yaml");
    assert_eq!(sandbox.read("ratewatch.yaml"), "# mine");
}

#[test]
fn the_shipped_files_fit_their_schemas() {
    let sandbox = Sandbox::with_shipped_files();
    assert!(fits("config", &sandbox.read("ratewatch.yaml")));
    for name in sandbox.shell("ls triggers/*").ok().lines() {
        assert!(fits(if name.ends_with(".test.yaml") { "test" } else { "trigger" }, &sandbox.read(name)), "{name}");
    }
}

#[test]
fn schemas_flag_mistakes_but_not_merge_keys_or_variables() {
    let first = "- &a {name: a, calculate: COUNT, duration: 1m, threshold: &t {above: 1}}\n";
    assert!(fits("trigger", &format!("{first}- {{<<: *a, name: b, threshold: {{<<: *t, recover: 0}}}}")));
    assert!(!fits("trigger", &format!("{first}- {{<<: *a, nmae: b}}")));
    assert!(!fits("trigger", "name: a"));
    assert!(fits("config", "memory_mib: ${MEMORY}"));
    assert!(!fits("config", "memory_mib: much"));
}

#[test]
fn completions_load_in_bash_and_survive_a_closed_pipe() {
    let sandbox = Sandbox::new();
    assert_contains(&sandbox.shell("eval \"$(ratewatch completions bash)\"; complete -p ratewatch").ok(), "_ratewatch");
    let (reader, writer) = std::io::pipe().unwrap();
    drop(reader);
    let output = sandbox.command("ratewatch").args(["completions", "zsh"]).stdout(writer).output().unwrap();
    assert!(output.status.success() && output.stderr.is_empty(), "{output:?}");
}
