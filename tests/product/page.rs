//! The web page, over plain HTTP. `peers/browser.rs` drives it in a browser.

use serde_json::{Value, json};

use crate::service::ANY_EVENT;
use crate::support::{Postgres, Receiver, Reply, Service, assert_contains, now, request, wait_for};

pub const TOKENS: &str = "tokens: {ingest: in-t0ken, read: read-t0ken, admin: admin-t0ken}\n";
pub const AWKWARD: &str = "\"it's\" \\ two\nlines 🔥 <b>bold</b> {{ value }} &amp;";
const ADMIN: [(&str, &str); 1] = [("authorization", "Bearer admin-t0ken")];

/// Fires on the rows of [`send_jump`], and stays as it is for half an hour.
pub fn jump_trigger(name: &str) -> String {
    let rules = "duration: 1h\nevery: 1s\ndelay: 0s\nthreshold: {above: 100}\nnotify: ops\n";
    format!("name: {}\ndataset: app\ncalculate: RATE_MAX(depth)\ngroup_by: host\n{rules}", json!(name))
}

fn send_rows(service: &Service, rows: &[(f64, &str, i32)]) {
    let row =
        |&(ago, host, depth): &(f64, &str, i32)| json!({"time": now() - ago, "data": {"host": host, "depth": depth}});
    let batch = Value::from_iter(rows.iter().map(row)).to_string();
    assert_eq!(service.request("POST", "/1/batch/app", &ADMIN, batch.as_bytes()).status, 200);
}

/// `host` goes from 60 to 240, and the host `calm` from 60 to 70.
pub fn send_jump(service: &Service, host: &str) {
    send_rows(service, &[(5_400., host, 60), (1_800., host, 240), (5_400., "calm", 60), (1_800., "calm", 70)]);
}

/// A service on which `name` fires for `host`, and the path and query of its notification's link.
fn firing(config: &str, name: &str, host: &str) -> (Service, Receiver, String) {
    let receiver = Receiver::start();
    let service = Service::start(&(receiver.as_ops() + config), &jump_trigger(name));
    send_jump(&service, host);
    let link = receiver.wait_for(1)[0]["url"].as_str().unwrap().replace(&service.url(""), "");
    (service, receiver, link)
}

fn form(fields: &[(&str, &str)]) -> Vec<u8> {
    url::form_urlencoded::Serializer::new(String::new()).extend_pairs(fields).finish().into_bytes()
}

fn sign_in(service: &Service, token: &str, next: &str) -> Reply {
    service.request("POST", "/sign-in", &[], &form(&[("token", token), ("next", next)]))
}

fn cookie(service: &Service, token: &str) -> String {
    sign_in(service, token, "/").header("set-cookie").split(';').next().unwrap().to_owned()
}

fn workbench(service: &Service, fields: &[(&str, &str)]) -> Reply {
    service.request("POST", "/workbench", &[], &form(fields))
}

#[test]
fn a_link_explains_its_tick_whatever_the_names_hold() {
    let (service, _receiver, link) = firing("", "a/b?c#d 100% <i>", AWKWARD);
    let page = service.get(&format!("{link}&wait=1"));
    for fact in ["depth rose by 180 in 1h (above 100)", "240 - 60 = 180, above 100", "Firing for", "The next tick"] {
        assert_contains(&page.text(), fact);
    }
    for part in [">preceding 60</text>", ">latest 240</text>", "&lt;b&gt;bold&lt;/b&gt; {{ value }} &amp;amp;"] {
        assert_contains(&page.body, part);
    }
    assert!(!page.body.contains("<b>") && !page.body.contains("<i>") && !page.text().contains("at the time"));
    assert!(!page.body.contains("=\"/"), "a link from the root would break behind a proxy's prefix");
    assert!(page.header("content-security-policy").starts_with("default-src 'none';"));
    assert!(!page.header("content-security-policy").contains("unsafe"));

    let calm = service.get(&format!("{}?group=calm&wait=1", link.split_once('?').unwrap().0)).text();
    assert_contains(&calm, "Not firingdepth rose by 10 in 1h (not above 100)");
    assert_contains(&calm, "70 - 60 = 10, not above 100");
}

#[test]
fn a_link_keeps_to_what_was_sent_when_rows_come_late_and_the_trigger_goes() {
    let (service, receiver, link) = firing("", "jump", "a");
    send_rows(&service, &[(5_000., "a", 200)]);
    receiver.wait_for(2);
    let page = service.get(&format!("{link}&wait=1")).text();
    for fact in ["Resolved ", "240 - 60 = 180, above 100", "The value was 180 at the time, and the chart has 40."] {
        assert_contains(&page, fact);
    }
    service.sandbox.write("triggers/t.yaml", "[]");
    service.post("/-/reload", &json!({}));
    let page = service.get(&link).text();
    assert_contains(&page, "removed or renamed");
    assert_contains(&page, "depth rose by 180");
}

#[test]
fn groups_that_are_equal_as_numbers_are_told_apart() {
    let (service, _receiver, _) = firing("", "jump", "007");
    send_rows(&service, &[(5_400., "7", 1), (1_800., "7", 3), (5_400., "", 1), (1_800., "", 5)]);
    for (group, arithmetic) in [("007", "240 - 60 = 180"), ("7", "3 - 1 = 2"), ("", "5 - 1 = 4")] {
        assert_contains(&service.get(&format!("/triggers/jump?wait=1&group={group}")).text(), arithmetic);
    }
}

#[test]
fn an_odd_address_gets_a_page_that_says_what_is_wrong() {
    let (service, _receiver, _) = firing("", "jump", "a");
    for (path, status, words) in [
        ("/triggers/jumb", 404, "did you mean jump?"),
        ("/triggers/jump?at=noon", 400, "noon is not a time"),
        ("/triggers/jump?at=0&wait=1", 200, "no data"),
        ("/triggers/jump?at=4000000000&wait=1", 200, "240 - 60"),
        ("/triggers/jump?span=0s&wait=1", 200, "240 - 60"),
        ("/triggers/jump?group=a&group=b", 200, "no longer has"),
        ("/silences/new?trigger=jump&group=a&group=b", 400, "no such group"),
        ("/workbench?source=locl", 400, "did you mean local?"),
        ("/workbench?dataset=ap", 200, "did you mean app?"),
        ("/?rows=many", 400, "rows"),
    ] {
        let page = service.get(path);
        assert_contains(&page.text(), words);
        assert_eq!(page.status, status, "{path}");
    }
}

#[test]
fn the_overview_stays_small_with_ten_thousand_triggers_and_a_storm() {
    let quiet = |n| {
        format!(
            "- {{name: quiet-{n}, dataset: none, calculate: COUNT, duration: 1d, every: 1d, threshold: {{above: 1}}}}\n"
        )
    };
    let receiver = Receiver::start();
    let service = Service::start(
        &receiver.as_ops(),
        &format!("{}---\n{}", jump_trigger("jump"), String::from_iter((0..9_999).map(quiet))),
    );
    let hosts = Vec::from_iter((0..500).map(|host| format!("h{host}")));
    send_rows(&service, &Vec::from_iter(hosts.iter().flat_map(|host| [(5_400., &**host, 60), (1_800., &**host, 240)])));
    let page = wait_for("sparklines", || Some(service.get("/")).filter(|page| page.body.contains("sparkline")));
    for fact in ["500 alerts firing", "jump has 500 groups firing", "Quiet 9999", "9949 not shown"] {
        assert_contains(&page.text(), fact);
    }
    assert!(page.body.len() < 50_000, "{}", page.body.len());
    assert_contains(&service.get("/?q=QUIET-9998").text(), "Quiet 1quiet-9998");
    assert_contains(&service.get("/?q=jump+host%3Dh499").text(), "Firing 1jump host=h499");
}

#[test]
fn the_overview_shows_what_is_pending_failing_or_stuck() {
    let receiver = Receiver::start();
    receiver.answer_with(503);
    let slow = jump_trigger("slow") + "for: 1h\n";
    let failing = "{name: bare, calculate: COUNT, duration: 1s, delay: 0s, threshold: {above: 0}, on_error: ignore}";
    let service = Service::start(&receiver.as_ops(), &[&jump_trigger("jump"), &slow, failing].join("\n---\n"));
    send_jump(&service, "a");
    service.request("POST", "/api/v1/command", &[], b"series e:a m:x=1");
    for fact in ["Pending 1slow host=a", "Failing 1bare", "Notifications are stuck. The recipient ops has 1 waiting"] {
        wait_for(fact, || service.get("/").text().contains(fact).then_some(()));
    }
    assert_contains(&service.get("/triggers/bare").text(), "Evaluation has been failing since");
}

#[test]
fn each_role_sees_and_changes_only_its_part() {
    let (service, _receiver, link) = firing(TOKENS, "jump", "a");
    let cookies =
        ["ratewatch_session=9999999999.x".to_owned(), cookie(&service, "read-t0ken"), cookie(&service, "admin-t0ken")];
    for (method, path, statuses) in [
        ("GET", "/", [401, 200, 200]),
        ("GET", &link, [401, 200, 200]),
        ("GET", "/silences", [401, 200, 200]),
        ("GET", "/deliveries", [401, 200, 200]),
        ("POST", "/workbench", [401, 200, 200]),
        ("POST", "/silences/new?trigger=jump&duration=1h", [401, 403, 303]),
        ("POST", "/silences/end?id=x", [401, 403, 404]),
        ("POST", "/deliveries/retry?id=99", [401, 403, 404]),
        ("POST", "/-/reload", [401; 3]),
        ("GET", "/sign-in", [200; 3]),
    ] {
        for (cookie, status) in cookies.iter().zip(statuses) {
            let reply = service.request(method, path, &[("cookie", cookie)], b"");
            assert_eq!(reply.status, status, "{method} {path} with {cookie}");
            assert!(status != 401 || !reply.body.contains("depth"));
        }
    }
    let foreign = [("cookie", cookies[2].as_str()), ("origin", "https://elsewhere.test")];
    assert_eq!(service.request("POST", "/silences/new?trigger=jump&duration=1h", &foreign, b"").status, 403);
    assert_eq!(service.request("GET", "/api/silences", &ADMIN, b"").json()["silences"].as_array().unwrap().len(), 1);
    assert_eq!(service.request("GET", "/", &[("authorization", "Bearer in-t0ken")], b"").status, 403);
    assert_eq!(["wrong", "", "in-t0ken"].map(|token| sign_in(&service, token, "/").status), [401, 401, 403]);
}

#[test]
fn the_cookie_holds_no_token_and_ends_with_it() {
    let service = Service::start(&format!("{TOKENS}public_url: https://alerts.test"), "[]");
    let set = service.request("POST", "/sign-in", &[("origin", "https://alerts.test")], b"token=read-t0ken");
    assert!(
        set.header("set-cookie").ends_with("; HttpOnly; SameSite=Lax; Secure") && !format!("{set:?}").contains("t0ken")
    );

    let cookie = cookie(&service, "read-t0ken");
    let service = service.crash_and_restart();
    let status = || service.request("GET", "/", &[("cookie", &cookie)], b"").status;
    assert_eq!(status(), 200);
    service.sandbox.write("ratewatch.yaml", service.sandbox.read("ratewatch.yaml").replace("read-t0ken", "new-t0ken"));
    service.request("POST", "/-/reload", &ADMIN, b"");
    assert_eq!(status(), 401);
    assert!(!service.process.log().contains("t0ken"));
}

#[test]
fn signing_in_leads_only_to_this_service() {
    let service = Service::start(TOKENS, "[]");
    let target = |next| sign_in(&service, "read-t0ken", next).header("location").to_owned();
    assert_eq!(target("/triggers/a%2Fb?at=1&group=x+y"), "./triggers/a%2Fb?at=1&group=x+y");
    for next in ["https://elsewhere.test", "//elsewhere.test", "/\\elsewhere.test", "/\t/elsewhere.test", "/\r\nx: y"] {
        assert_eq!(target(next), "./");
    }
}

#[test]
fn the_workbench_counts_alerts_as_backtest_does_and_drafts_a_sound_trigger() {
    let service = Service::start("", "[]");
    let depths = [0, 0, 50, 50, 50, 200, 200, 200, 500, 500];
    send_rows(
        &service,
        &Vec::from_iter((0..).zip(depths).map(|(minute, depth)| (f64::from(3_600 - minute * 60), "a", depth))),
    );
    let yaml = "# mine\nname: t\ndataset: app\ncalculate: RATE_MAX(depth)\nduration: 1m\nthreshold: {above: 100}\n";
    assert_contains(&workbench(&service, &[("yaml", yaml)]).text(), "2 alerts in ");
    assert_contains(&service.sandbox.write("t.yaml", yaml).run(&["backtest", "t.yaml"]).ok(), "alerts   2 ");
    let looser = workbench(&service, &[("yaml", yaml), ("threshold", "{above: 40}")]).text();
    assert_contains(&looser, "3 alerts in ");
    assert_contains(&looser, &yaml.replace("100", "40"));

    service.request("POST", "/api/v1/command", &[], b"series e:a m:sent_total=1 t:disk=x");
    assert_contains(
        &service.get("/workbench?dataset=metrics&column=sent_total").text(),
        "INCREASE(sent_total)\ngroup_by: [disk, entity]",
    );
    assert_contains(&service.get("/workbench?dataset=app&column=host").text(), "calculate: COUNT\ngroup_by: [host]");
}

#[test]
fn the_workbench_names_mistakes_and_reads_no_file_or_variable() {
    let service = Service::start("", "[]");
    send_jump(&service, "a");
    service.sandbox.write("private.txt", "not for the page");
    let sound = jump_trigger("t").replace("notify: ops\n", "");
    for (yaml, words) in [
        (sound.replace("duration", "duraton"), "line 5duraton: 1hunknown key duraton; did you mean duration?"),
        (format!("{sound}notify: opps"), "no recipient opps"),
        (format!("{sound}source: private.txt"), "no source private.txt"),
        (format!("{sound}---\n{}", sound.replace("\"t\"", "u")), "try one at a time"),
        (sound.replace("app", "${PATH}"), "the dataset ${PATH} has no rows"),
        (sound.replace("app", "private.txt"), "the dataset private.txt has no rows"),
        (format!("{sound}description: !include private.txt"), "!include private.txt"),
        ("</textarea><b>é: [".to_owned(), "There is no backtest"),
        ("[]".to_owned(), "there is no trigger here"),
    ] {
        let page = workbench(&service, &[("yaml", &yaml)]);
        assert_contains(&page.text(), words);
        assert!(!page.body.contains("not for the page") && !page.body.contains("<b>"));
    }
}

#[test]
fn alerts_and_charts_go_on_during_heavy_backtests() {
    let receiver = Receiver::start();
    let service = Service::start(&receiver.as_ops(), &ANY_EVENT.replace("duration: 1s", "duration: 1m, every: 1s"));
    let year = (0..365).flat_map(|day| (0..20).map(move |host| (day, host)));
    let rows = year.map(|(day, host)| json!({"time": now() - f64::from(day) * 86_400., "data": {"host": host}}));
    service.post("/1/batch/year", &rows.collect());
    let yaml =
        "{name: t, dataset: year, calculate: COUNT, group_by: host, duration: 1d, every: 1s, threshold: {above: 9}}";
    let heavy = [(); 3].map(|()| {
        let (url, body) = (service.url("/workbench"), form(&[("yaml", yaml), ("period", "365d")]));
        std::thread::spawn(move || request("POST", &url, &[], &body).is_ok())
    });
    service.send(&json!({"n": 1}));
    receiver.wait_for(1);
    assert_contains(&service.get("/triggers/any?wait=1").body, ">latest 1</text>");
    assert!(heavy.iter().all(|backtest| !backtest.is_finished()));
}

#[test]
fn a_source_that_says_nothing_holds_up_no_page() {
    let silent = std::net::TcpListener::bind("127.0.0.1:0").unwrap();
    let url = format!("http://user:t0ken@{}", silent.local_addr().unwrap());
    let (service, _receiver, link) =
        firing(&format!("sources: {{far: {{prometheus: {{url: '{url}'}}}}}}"), "jump", "a");
    service.sandbox.write("triggers/far.yaml", jump_trigger("far") + "source: far");
    service.post("/-/reload", &json!({}));
    let page = service.get("/triggers/far").text();
    assert_contains(&page, "The chart takes a while");
    assert_contains(&page, "source: far");
    assert_contains(&service.get(&format!("{link}&wait=1")).body, ">latest 240</text>");

    drop(silent);
    let pages = ["/triggers/far?wait=1", "/workbench?source=far", "/workbench?trigger=far", "/"];
    let pages = pages.map(|path| service.get(path).text());
    assert_contains(&pages[0], "There is no chart");
    assert!(!pages.concat().contains("t0ken"));
}

#[test]
#[ignore = "needs postgresql"]
fn a_remote_trigger_is_explained_with_its_query_and_can_be_drafted() {
    let database = Postgres::start();
    database.sql(
        "CREATE TABLE app (ts timestamptz, host boolean, depth int);
         INSERT INTO app VALUES (now() - interval '90 min', true, 60), (now() - interval '30 min', true, 240)",
    );
    let receiver = Receiver::start();
    let config = format!("{}sources: {{db: {{postgres: {{url: '{}'}}}}}}", receiver.as_ops(), database.url());
    let service = Service::start(&config, &(jump_trigger("jump") + "source: db"));
    let link = receiver.wait_for(1)[0]["url"].as_str().unwrap().replace(&service.url(""), "");
    let page = service.get(&format!("{link}&wait=1"));
    for fact in ["240 - 60 = 180, above 100", "latest 240\n", "What db is asked at this tick", "SELECT"] {
        assert_contains(&page.text(), fact);
    }
    assert!(!page.body.contains("pa55word"));
    wait_for("a sparkline", || service.get("/").body.contains("sparkline").then_some(()));
    assert_contains(&service.get("/workbench?source=db&q=app").body, "source=db&amp;dataset=app");
    assert_contains(&service.get("/workbench?source=db&dataset=app").body, "column=depth");
    assert_contains(&service.get("/workbench?source=db&dataset=app&column=depth").text(), "source: db\ndataset: app");
    assert_contains(&service.get("/workbench?trigger=jump").text(), "1 alert in");
}
