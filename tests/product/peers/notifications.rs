//! From Honeycomb's client to a verified webhook and a real mail server.

use serde_json::{Value, json};

use super::script;
use crate::docs::example;
use crate::support::{Process, Receiver, Sandbox, Service, assert_contains, free_port, wait_for};

const SECRET: &str = "whsec_cmF0ZXdhdGNoIHRlc3Qgc2lnbmluZyBrZXk=";

pub fn mails(server: &Process, count: usize) -> Vec<Value> {
    let all = || Vec::from_iter(server.log().lines().filter_map(|line| serde_json::from_str(line).ok()));
    wait_for("mail", || Some(all()).filter(|mails| mails.len() >= count))
}

#[test]
#[ignore = "needs libhoney, standardwebhooks, aiosmtpd and trustme from PyPI"]
fn libhoney_raises_a_signed_webhook_and_a_mail() {
    for tls in ["starttls", "implicit"] {
        let (receiver, folder, port) = (Receiver::start(), Sandbox::new(), free_port());
        let server = folder
            .spawn(folder.command("python3").args([&script("mail_server.py"), &port.to_string(), tls]), "mail.log");
        server.wait_for_log("ready");
        let config = json!({
            "recipients": {"ops": {"webhook": {"url": receiver.url(), "secret": SECRET}},
                "oncall": {"email": {"to": "oncall@example.com"}}},
            "smtp": {"host": "127.0.0.1", "port": port, "tls": tls, "ca_file": folder.path("ca.pem"),
                "username": "alerts", "password": "mail-password", "from": "ratewatch@example.com"},
        });
        let trigger = "{name: Größe überschritten 警告, dataset: app, calculate: RATE_MAX(queue.depth), \
            group_by: host, duration: 2s, delay: 1s, threshold: {above: 100}, notify: [ops, oncall]}";
        let service = Service::start(&serde_yaml::to_string(&config).unwrap(), trigger);
        folder.shell(&format!("python3 {} {}", script("send_libhoney.py"), service.url(""))).ok();

        assert_eq!(
            receiver.wait_for(2)[0]["alerts"][0]["summary"],
            "queue.depth rose by 180 in 2s (above 100) on host=größe <b>"
        );
        let request = receiver.requests().remove(0);
        let verify = |body: &str| {
            folder
                .write("request.json", json!({"body": body, "headers": request.headers}).to_string())
                .shell(&format!("python3 {} {SECRET} request.json", script("verify_webhook.py")))
        };
        verify(&request.body).ok();
        assert_contains(&verify(&request.body.replace("180", "181")).fails(1), "WebhookVerificationError");

        let mails = mails(&server, 2);
        assert_eq!((&mails[0]["to"], &mails[0]["login"]), (&json!(["oncall@example.com"]), &json!(true)));
        assert_contains(mails[0]["headers"]["subject"].as_str().unwrap(), "Größe überschritten 警告");
        assert_contains(mails[0]["parts"]["text/plain"].as_str().unwrap(), "240 - 60 = 180");
        assert_contains(mails[0]["parts"]["text/html"].as_str().unwrap(), "größe &lt;b&gt;");
        assert_eq!(mails[1]["headers"]["in-reply-to"], mails[0]["headers"]["references"].as_str().unwrap());
    }
}

#[test]
#[ignore = "needs curl, and aiosmtpd from PyPI"]
fn the_readmes_own_event_gives_a_webhook_and_a_mail() {
    let (receiver, sandbox, port, mail_port) =
        (Receiver::start(), Sandbox::with_shipped_files(), free_port(), free_port());
    let here = |name| {
        example(name)
            .replace("7280", &port.to_string())
            .replace("8025", &mail_port.to_string())
            .replace("http://127.0.0.1:9000/alerts", &receiver.url())
    };
    sandbox
        .write("ratewatch.yaml", format!("{}listen: 127.0.0.1:{port}\n", here("own-config")))
        .write("triggers/errors.yaml", here("own-trigger"));
    let server = sandbox.spawn(
        sandbox.command("sh").args(["-c", &format!("exec {}", here("own-mail-server"))]).env("PYTHONUNBUFFERED", "1"),
        "mail.log",
    );
    let service = Service::start_in(sandbox, port);
    wait_for("the mail server", || std::net::TcpStream::connect(("127.0.0.1", mail_port)).ok());
    service.sandbox.shell(&here("own-event")).ok();
    let summary = wait_for("the alert", || {
        receiver.notifications().into_iter().find(|heard| heard["trigger"] == "errors")
    })["alerts"][0]["summary"]
        .clone();
    assert_contains(
        &std::fs::read_to_string(concat!(env!("CARGO_MANIFEST_DIR"), "/README.md")).unwrap(),
        summary.as_str().unwrap(),
    );
    server.wait_for_log("COUNT was 1");
}
