//! A webhook receiver.

use std::collections::HashMap;
use std::sync::atomic::{AtomicU16, Ordering};
use std::sync::{Arc, Mutex};

use serde_json::Value;

use super::wait_for;

#[derive(Clone, Debug)]
pub struct Received {
    /// Names in lower case.
    pub headers: HashMap<String, String>,
    pub body: String,
    /// What it was answered.
    pub status: u16,
}

pub struct Receiver {
    server: Arc<tiny_http::Server>,
    status: Arc<AtomicU16>,
    received: Arc<Mutex<Vec<Received>>>,
}

impl Receiver {
    pub fn start() -> Receiver {
        let server = Arc::new(tiny_http::Server::http("127.0.0.1:0").unwrap());
        let receiver =
            Receiver { server: server.clone(), status: Arc::new(AtomicU16::new(200)), received: Arc::default() };
        let (status, received) = (receiver.status.clone(), receiver.received.clone());
        std::thread::spawn(move || {
            for mut request in server.incoming_requests() {
                let headers = request
                    .headers()
                    .iter()
                    .map(|header| (header.field.to_string().to_lowercase(), header.value.to_string()))
                    .collect();
                let (mut body, status) = (String::new(), status.load(Ordering::SeqCst));
                // A sender that is killed may leave half a request, and takes no reply.
                if request.as_reader().read_to_string(&mut body).is_ok()
                    && request.body_length().is_none_or(|length| length == body.len())
                {
                    received.lock().unwrap().push(Received { headers, body, status });
                    _ = request.respond(tiny_http::Response::empty(status));
                }
            }
        });
        receiver
    }

    pub fn url(&self) -> String {
        format!("http://{}/hook", self.server.server_addr())
    }

    /// Configuration that makes this the recipient `ops`.
    pub fn as_ops(&self) -> String {
        format!("recipients:\n  ops: {{webhook: {{url: '{}'}}}}\n", self.url())
    }

    pub fn answer_with(&self, status: u16) {
        self.status.store(status, Ordering::SeqCst);
    }

    /// Every request so far, also those that were refused.
    pub fn requests(&self) -> Vec<Received> {
        self.received.lock().unwrap().clone()
    }

    /// The bodies that were accepted.
    pub fn notifications(&self) -> Vec<Value> {
        let accepted = self.requests().into_iter().filter(|request| request.status == 200);
        accepted.map(|request| serde_json::from_str(&request.body).unwrap()).collect()
    }

    /// Waits until at least `count` have been accepted.
    #[track_caller]
    pub fn wait_for(&self, count: usize) -> Vec<Value> {
        wait_for("a notification", || Some(self.notifications()).filter(|all| all.len() >= count))
    }
}

impl Drop for Receiver {
    fn drop(&mut self) {
        self.server.unblock();
    }
}
