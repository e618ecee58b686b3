//! The fuzz targets that `fuzz/run` drives. They are part of the library so that they can reach private parsers, and
//! so that the ordinary tests compile them and run them on their seeds.

mod checks;
mod datafile;
mod ingest;
mod trigger;

use std::path::Path;

pub struct Target {
    name: &'static str,
    /// Parses the input, and panics if an invariant is broken. Returns whether the parser got anything out of it.
    pub run: fn(&[u8]) -> bool,
    /// Small valid inputs for the fuzzer to start from.
    seeds: fn() -> Vec<Vec<u8>>,
}

static TARGETS: [Target; 11] = [
    Target { name: "exposition", run: ingest::exposition, seeds: ingest::exposition_seeds },
    Target { name: "remote_write", run: ingest::remote_write, seeds: ingest::remote_write_seeds },
    Target { name: "otlp_protobuf", run: ingest::otlp_protobuf, seeds: ingest::otlp_protobuf_seeds },
    Target { name: "otlp_json", run: ingest::otlp_json, seeds: ingest::otlp_json_seeds },
    Target { name: "honeycomb", run: ingest::honeycomb, seeds: ingest::honeycomb_seeds },
    Target { name: "atsd", run: ingest::atsd, seeds: ingest::atsd_seeds },
    Target { name: "datafile", run: datafile::run, seeds: datafile::seeds },
    Target { name: "blob", run: crate::store::fuzz::run, seeds: crate::store::fuzz::seeds },
    Target { name: "formula", run: trigger::formula, seeds: trigger::formula_seeds },
    Target { name: "cron", run: trigger::cron, seeds: trigger::cron_seeds },
    Target { name: "go_template", run: trigger::go_template, seeds: trigger::go_template_seeds },
];

impl Target {
    pub fn named(name: &str) -> Option<&'static Target> {
        TARGETS.iter().find(|target| target.name == name)
    }

    pub fn write_seeds(&self, corpus: &Path) -> std::io::Result<()> {
        let mut seeds = (self.seeds)().into_iter().enumerate();
        seeds.try_for_each(|(index, seed)| std::fs::write(corpus.join(format!("seed-{index}")), seed))
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn each_target_of_the_script_accepts_its_seeds_and_not_empty_input() {
        let script = include_str!("../../fuzz/run");
        let names = script.split_once("targets=(").unwrap().1.split_once(')').unwrap().0;
        assert!(names.split_whitespace().eq(TARGETS.iter().map(|target| target.name)));
        for name in names.split_whitespace() {
            let (target, corpus) = (Target::named(name).unwrap(), tempfile::tempdir().unwrap());
            target.write_seeds(corpus.path()).unwrap();
            let seeds = Vec::from_iter(corpus.path().read_dir().unwrap().map(|entry| entry.unwrap().path()));
            assert!(!seeds.is_empty(), "{name}");
            for seed in seeds {
                assert!((target.run)(&std::fs::read(&seed).unwrap()), "{name} refuses {seed:?}");
            }
            assert!(!(target.run)(b""), "{name}");
        }
    }
}
