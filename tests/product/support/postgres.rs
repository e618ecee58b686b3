//! A PostgreSQL server of a test's own. The library's tests include this file too, so it stands alone.

use std::os::unix::fs::{MetadataExt, PermissionsExt};
use std::path::PathBuf;
use std::process::Command;

/// Stopped when it is dropped.
pub struct Postgres {
    folder: tempfile::TempDir,
    port: u16,
}

impl Postgres {
    pub fn start() -> Postgres {
        let folder = tempfile::tempdir().unwrap();
        std::fs::set_permissions(folder.path(), std::fs::Permissions::from_mode(0o777)).unwrap();
        let mut ports = std::iter::repeat_with(|| fastrand::u16(12_000..32_000));
        let port = ports.find(|&port| std::net::TcpListener::bind(("127.0.0.1", port)).is_ok()).unwrap();
        let server = Postgres { folder, port };
        std::fs::write(server.folder.path().join("password"), "pa55word").unwrap();
        server.run("initdb", "-D data -U test -A scram-sha-256 --pwfile password -E UTF8 --no-locale --no-sync");
        let settings = format!("port = {port}\nlisten_addresses = '127.0.0.1'\nunix_socket_directories = ''\n");
        std::fs::write(server.folder.path().join("data/postgresql.auto.conf"), settings).unwrap();
        server.control("start");
        server
    }

    pub fn url(&self) -> String {
        format!("postgres://test:pa55word@127.0.0.1:{}/postgres", self.port)
    }

    /// `start`, or `stop` and `restart`, which are as abrupt as a crash.
    pub fn control(&self, action: &str) {
        self.run("pg_ctl", &format!("-D data -l log -m immediate -w {action}"));
    }

    /// What `psql` prints for `statements`, without headings.
    pub fn sql(&self, statements: &str) -> String {
        let script = self.folder.path().join(format!("{}.sql", fastrand::u64(..)));
        std::fs::write(&script, statements).unwrap();
        let mut psql = Command::new(program("psql"));
        succeed(psql.args(["-XAtq", "-v", "ON_ERROR_STOP=1", "-d", &self.url(), "-f"]).arg(script))
    }

    fn run(&self, name: &str, arguments: &str) {
        succeed(self.command(name).args(arguments.split(' ')));
    }

    /// The server refuses to run as root.
    fn command(&self, name: &str) -> Command {
        let is_root = self.folder.path().metadata().unwrap().uid() == 0;
        let mut command = Command::new(if is_root { "runuser" } else { "env" });
        command.args(if is_root { &["-u", "postgres", "--"][..] } else { &[] });
        command.arg(program(name)).current_dir(self.folder.path());
        command
    }
}

impl Drop for Postgres {
    fn drop(&mut self) {
        _ = self.command("pg_ctl").args(["-D", "data", "-m", "immediate", "stop"]).output();
    }
}

/// Debian keeps the server's programs off the path.
fn program(name: &str) -> PathBuf {
    let versions = std::fs::read_dir("/usr/lib/postgresql").into_iter().flatten().flatten();
    versions
        .map(|version| version.path().join("bin").join(name))
        .filter(|path| path.exists())
        .max()
        .unwrap_or(name.into())
}

fn succeed(command: &mut Command) -> String {
    let output = command.output().unwrap_or_else(|error| panic!("cannot run {command:?}: {error}"));
    assert!(output.status.success(), "{command:?}: {}", String::from_utf8_lossy(&output.stderr));
    String::from_utf8_lossy(&output.stdout).trim().to_owned()
}
