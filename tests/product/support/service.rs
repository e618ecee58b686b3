//! The running service.

use std::process::Command;

use serde_json::Value;

use super::sandbox::BINARY;
use super::{Process, Reply, Sandbox, free_port, request, wait_for};

pub struct Service {
    /// Dropped first, so that nothing writes to the folder as it is removed.
    pub process: Process,
    pub sandbox: Sandbox,
    pub port: u16,
}

impl Service {
    /// Starts on a free port, with `config` as the rest of its configuration and `triggers` in `triggers/t.yaml`.
    pub fn start(config: &str, triggers: &str) -> Service {
        let (sandbox, port) = (Sandbox::new(), free_port());
        sandbox
            .write("ratewatch.yaml", format!("listen: 127.0.0.1:{port}\n{config}"))
            .write("triggers/t.yaml", triggers);
        Service::start_in(sandbox, port)
    }

    /// `port` is the one that the sandbox's configuration names.
    pub fn start_in(sandbox: Sandbox, port: u16) -> Service {
        let mut command = sandbox.command(BINARY);
        command.args(["run", "--log-level", "trace"]);
        Service::start_with(sandbox, port, command)
    }

    pub fn start_with(sandbox: Sandbox, port: u16, mut command: Command) -> Service {
        let mut service = Service { process: sandbox.spawn(&mut command, "service.log"), sandbox, port };
        wait_for("readiness", || {
            assert!(service.process.child.try_wait().unwrap().is_none(), "the service ended");
            request("GET", &service.url("/readyz"), &[], &[]).ok().filter(|reply| reply.status == 200)
        });
        service
    }

    /// Kills the service with SIGKILL, and gives back its folder.
    pub fn kill(self) -> Sandbox {
        drop(self.process);
        self.sandbox
    }

    pub fn crash_and_restart(self) -> Service {
        let port = self.port;
        Service::start_in(self.kill(), port)
    }

    pub fn url(&self, path: &str) -> String {
        format!("http://127.0.0.1:{}{path}", self.port)
    }

    pub fn request(&self, method: &str, path: &str, headers: &[(&str, &str)], body: &[u8]) -> Reply {
        request(method, &self.url(path), headers, body).unwrap()
    }

    pub fn get(&self, path: &str) -> Reply {
        self.request("GET", path, &[], &[])
    }

    pub fn post(&self, path: &str, body: &Value) -> Reply {
        self.request("POST", path, &[("content-type", "application/json")], body.to_string().as_bytes())
    }

    /// Stores one event in the dataset `app`.
    #[track_caller]
    pub fn send(&self, event: &Value) {
        let reply = self.post("/1/events/app", event);
        assert_eq!(reply.status, 200, "{reply:?}");
    }
}
