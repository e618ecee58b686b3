//! A folder to run commands in.

use std::path::{Path, PathBuf};
use std::process::{Child, Command, Stdio};

pub const BINARY: &str = env!("CARGO_BIN_EXE_ratewatch");

pub struct Sandbox(tempfile::TempDir);

#[derive(Debug)]
pub struct Output {
    pub status: i32,
    pub stdout: String,
    pub stderr: String,
}

impl Output {
    /// The standard output of a command that must have succeeded.
    #[track_caller]
    pub fn ok(self) -> String {
        assert_eq!(self.status, 0, "{}{}", self.stdout, self.stderr);
        self.stdout
    }

    /// All that a command printed, which must have ended with `status`.
    #[track_caller]
    pub fn fails(self, status: i32) -> String {
        assert_eq!(self.status, status, "{}{}", self.stdout, self.stderr);
        self.stdout + &self.stderr
    }
}

impl Sandbox {
    pub fn new() -> Sandbox {
        Sandbox(tempfile::tempdir().unwrap())
    }

    /// With the configuration and the triggers that the project ships.
    pub fn with_shipped_files() -> Sandbox {
        let sandbox = Sandbox::new();
        sandbox.shell(&format!("cp -R '{0}/ratewatch.yaml' '{0}/triggers' .", env!("CARGO_MANIFEST_DIR"))).ok();
        sandbox
    }

    pub fn path(&self, name: &str) -> PathBuf {
        self.0.path().join(name)
    }

    pub fn write(&self, name: &str, content: impl AsRef<[u8]>) -> &Sandbox {
        std::fs::create_dir_all(self.path(name).parent().unwrap()).unwrap();
        std::fs::write(self.path(name), content).unwrap();
        self
    }

    /// Empty if there is no such file.
    pub fn read(&self, name: &str) -> String {
        String::from_utf8_lossy(&std::fs::read(self.path(name)).unwrap_or_default()).into_owned()
    }

    /// A command that runs here, and finds `ratewatch` on its path.
    pub fn command(&self, program: &str) -> Command {
        let path = format!("{}:{}", Path::new(BINARY).parent().unwrap().display(), std::env::var("PATH").unwrap());
        let mut command = Command::new(program);
        command.current_dir(self.0.path()).env("PATH", path).stdin(Stdio::null());
        command
    }

    /// Runs `ratewatch`.
    pub fn run(&self, arguments: &[&str]) -> Output {
        finish(self.command(BINARY).args(arguments))
    }

    pub fn shell(&self, script: &str) -> Output {
        finish(self.command("bash").args(["-e", "-c", script]))
    }

    /// Starts `command` with both of its outputs added to the file `log`.
    pub fn spawn(&self, command: &mut Command, log: &str) -> Process {
        let file = std::fs::File::options().create(true).append(true).open(self.path(log)).unwrap();
        let child = command.stdout(file.try_clone().unwrap()).stderr(file).spawn();
        Process {
            child: child.unwrap_or_else(|error| panic!("cannot start {command:?}: {error}")),
            log: self.path(log),
        }
    }
}

fn finish(command: &mut Command) -> Output {
    let output = command.output().unwrap();
    let text = |bytes: &[u8]| String::from_utf8_lossy(bytes).into_owned();
    Output { status: output.status.code().unwrap_or(-1), stdout: text(&output.stdout), stderr: text(&output.stderr) }
}

/// Killed when it is dropped.
pub struct Process {
    pub child: Child,
    log: PathBuf,
}

impl Process {
    pub fn log(&self) -> String {
        String::from_utf8_lossy(&std::fs::read(&self.log).unwrap_or_default()).into_owned()
    }

    /// `TERM`, `HUP` and so on.
    pub fn signal(&self, name: &str) {
        assert!(
            Command::new("sh").args(["-c", &format!("kill -{name} {}", self.child.id())]).status().unwrap().success()
        );
    }

    #[track_caller]
    pub fn wait_for_log(&self, text: &str) {
        super::wait_for(text, || self.log().contains(text).then_some(()));
    }
}

impl Drop for Process {
    fn drop(&mut self) {
        _ = self.child.kill();
        _ = self.child.wait();
        if std::thread::panicking() {
            let log = self.log();
            eprintln!(
                "--- {} ---\n{}",
                self.log.display(),
                &log[log.ceil_char_boundary(log.len().saturating_sub(6_000))..]
            );
        }
    }
}
