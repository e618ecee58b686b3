//! The web page in Chromium. What a person does and sees is in `browse.py`.

use super::notifications::mails;
use super::script;
use crate::incidents::{add_to_rack, rack_triggers};
use crate::page::{AWKWARD, TOKENS, jump_trigger, send_jump};
use crate::support::{Receiver, Sandbox, Service, assert_contains, free_port, wait_for};

fn browse(service: &Service, flow: &str, arguments: &[&str]) {
    let mut command = service.sandbox.command("python3");
    let output = command.args([&script("browse.py"), flow, &service.url("")]).args(arguments).output().unwrap();
    assert!(output.status.success(), "{}", String::from_utf8_lossy(&output.stderr));
}

/// A service with tokens whose one notification was refused, and that notification's link.
fn with_failed_delivery() -> (Service, Receiver, String) {
    let receiver = Receiver::start();
    receiver.answer_with(404);
    let config = receiver.as_ops().replace("/hook", "/hook-t0ken") + TOKENS;
    let service = Service::start(&config, &jump_trigger("queue/<b>deep</b>"));
    send_jump(&service, AWKWARD);
    let refused = wait_for("a delivery", || receiver.requests().pop());
    // As after a day of refusals. Otherwise a retry could get there before the button does.
    let state = rusqlite::Connection::open(service.sandbox.path("data/state.db")).unwrap();
    let give_up = "UPDATE outbox SET status = 'failed' WHERE status = 'refused'";
    wait_for("the refusal", || (state.execute(give_up, []) == Ok(1)).then_some(()));
    receiver.answer_with(200);
    let notification: serde_json::Value = serde_json::from_str(&refused.body).unwrap();
    (service, receiver, notification["url"].as_str().unwrap().to_owned())
}

#[test]
#[ignore = "needs chromium, and playwright from PyPI"]
fn a_newcomer_goes_from_no_data_to_a_running_trigger() {
    browse(&Service::start("", "[]"), "newcomer", &[]);
}

#[test]
#[ignore = "needs chromium, and playwright from PyPI"]
fn someone_woken_follows_the_link_on_a_phone_and_silences_the_alert() {
    let (service, receiver, link) = with_failed_delivery();
    browse(&service, "woken", &[&link, AWKWARD]);
    assert_eq!(receiver.wait_for(1)[0]["url"], link);
}

#[test]
#[ignore = "needs chromium, and playwright from PyPI"]
fn the_keyboard_is_enough_without_script() {
    let (service, receiver, link) = with_failed_delivery();
    browse(&service, "keyboard", &[]);
    assert_eq!(receiver.wait_for(1)[0]["url"], link);
}

#[test]
#[ignore = "needs chromium, and playwright, aiosmtpd and trustme from PyPI"]
fn a_rack_s_failure_is_one_mail_from_which_a_phone_acknowledges_it() {
    let (folder, port) = (Sandbox::new(), free_port());
    let arguments = [&script("mail_server.py"), &port.to_string(), "starttls"];
    let server = folder.spawn(folder.command("python3").args(arguments), "mail.log");
    server.wait_for_log("ready");
    let config = serde_json::json!({
        "routes": [{"notify": "oncall"}],
        "recipients": {"oncall": {"email": {"to": "oncall@example.com"}, "batch": {"wait": "6s", "by": "rack"}}},
        "smtp": {"host": "127.0.0.1", "port": port, "ca_file": folder.path("ca.pem"),
            "username": "alerts", "password": "mail-password", "from": "ratewatch@example.com"},
    });
    let service = Service::start(&serde_yaml::to_string(&config).unwrap(), &rack_triggers());
    add_to_rack(&service, 9);
    let firing = mails(&server, 1).remove(0);
    assert_contains(firing["headers"]["subject"].as_str().unwrap(), "rack=a: 120 alerts of 12 triggers, critical");
    service.sandbox.write("mail.html", firing["parts"]["text/html"].as_str().unwrap());
    browse(&service, "rack", &[]);
    assert_eq!(service.get("/api/alerts").body.matches(r#""acknowledged":true"#).count(), 120);

    add_to_rack(&service, -9);
    let end = mails(&server, 2).remove(1);
    assert_contains(end["headers"]["subject"].as_str().unwrap(), "[RESOLVED] rack=a: 120 alerts");
    assert_eq!(end["headers"]["in-reply-to"], firing["headers"]["references"]);
}
