//! The worst day: kills under load, a full disk, input past every limit, and clients that stall.

use std::collections::{BTreeSet, HashMap};
use std::io::{Read, Write};
use std::sync::atomic::{AtomicBool, Ordering};
use std::time::Duration;

use serde_json::{Value, json};

use crate::service::{ANY_EVENT, stored_rows};
use crate::support::{Receiver, Sandbox, Service, assert_contains, free_port, json_lines, now, request, wait_for};

/// Sends numbered batches until told to stop. Gives the numbers that were acknowledged, each with whether that was
/// before its tick was due: on a busy machine a row can be later than `delay`, and is then owed no alert.
fn load(url: &str, first: u64, is_done: &AtomicBool) -> Vec<(String, bool)> {
    let numbers = (first..first + 100_000).take_while(|_| !is_done.load(Ordering::SeqCst));
    let acknowledged = numbers.filter_map(|number| {
        std::thread::sleep(Duration::from_millis(10));
        let time = ((now() + 0.5) * 10.0).floor() / 10.0 + 0.05;
        let batch = Value::from(vec![json!({"time": time, "data": {"batch": number}}); 20]);
        let reply = request("POST", url, &[], batch.to_string().as_bytes()).ok()?;
        (reply.status == 200).then(|| (number.to_string(), now() < time.ceil() + 0.5))
    });
    acknowledged.collect()
}

#[test]
#[ignore = "takes a minute"]
fn fifty_kills_under_load_lose_no_acknowledged_row_and_no_notification() {
    let receiver = Receiver::start();
    // Every batch is a group that fires once, and is then forgotten.
    // `MAX` is judged even in a window that downtime touches.
    let trigger = "{name: t, dataset: app, calculate: MAX(batch), group_by: batch, duration: 1s, delay: 500ms, \
        forget_after: 0s, threshold: {above: -1}, notify: ops}";
    // No group resolves in a window that downtime touches, so thousands may do so in one notification.
    let mut service = Service::start(&(receiver.as_ops() + "limits: {alerts_listed: 100000}"), trigger);
    let (url, is_done, mut rng) = (service.url("/1/batch/app"), AtomicBool::new(false), fastrand::Rng::with_seed(50));
    let (acknowledged, service) = std::thread::scope(|scope| {
        let senders = [0, 1_000_000].map(|first| {
            let (url, is_done) = (&url, &is_done);
            scope.spawn(move || load(url, first, is_done))
        });
        for _ in 0..50 {
            std::thread::sleep(Duration::from_millis(rng.u64(50..1_500)));
            service = service.crash_and_restart();
        }
        is_done.store(true, Ordering::SeqCst);
        (Vec::from_iter(senders.into_iter().flat_map(|sender| sender.join().unwrap())), service)
    });
    let timely = Vec::from_iter(acknowledged.iter().filter(|(_, is_timely)| *is_timely).map(|(batch, _)| batch));
    println!("{} batches were acknowledged, {} in time", acknowledged.len(), timely.len());
    assert!(timely.len() > 200);

    let counts = json_lines(
        &service
            .sandbox
            .run(&["query", "COUNT", "--dataset", "app", "-g", "3000d", "--group-by", "batch", "--format", "jsonl"])
            .ok(),
    );
    assert!(counts.iter().all(|line| line["value"] == 20.0), "a batch was stored in part, or twice");
    let stored = BTreeSet::from_iter(counts.iter().map(|line| line["group"]["batch"].as_str().unwrap()));
    assert!(acknowledged.iter().all(|(batch, _)| stored.contains(batch.as_str())));

    let notices = wait_for("every batch to fire and resolve", || {
        let mut seen = BTreeSet::new();
        let mut notices: HashMap<String, Vec<Value>> = HashMap::new();
        for heard in receiver.notifications().iter().filter(|heard| seen.insert(heard["id"].to_string())) {
            for alert in heard["alerts"].as_array().unwrap() {
                notices
                    .entry(alert["group"]["batch"].as_str().unwrap().to_owned())
                    .or_default()
                    .push(alert["status"].clone());
            }
        }
        timely.iter().all(|&batch| notices.get(batch).is_some_and(|statuses| statuses.len() >= 2)).then_some(notices)
    });
    assert!(timely.iter().all(|&batch| notices[batch] == ["firing", "resolved"]));
}

#[test]
#[ignore = "needs the right to mount a small filesystem in a namespace of its own"]
fn a_full_disk_is_an_error_and_the_service_recovers_once_there_is_room() {
    let (receiver, sandbox, port) = (Receiver::start(), Sandbox::new(), free_port());
    sandbox
        .write("ratewatch.yaml", format!("listen: 127.0.0.1:{port}\n{}", receiver.as_ops()))
        .write("triggers/t.yaml", ANY_EVENT);
    let mut command = sandbox.command("unshare");
    command.args([
        "--mount",
        "--map-root-user",
        "sh",
        "-ec",
        "mkdir data; mount -t tmpfs -o size=8m none data; exec ratewatch run",
    ]);
    let service = Service::start_with(sandbox, port, command);
    let ballast = format!("/proc/{}/cwd/data/ballast", service.process.child.id());
    service.post("/1/batch/app", &json!([{"time": now() + 3.0, "data": {"n": 1}}]));
    assert!(std::fs::write(&ballast, vec![0; 9 << 20]).is_err());

    let refusal = wait_for("a refusal", || {
        Some(service.post("/1/events/other", &json!({"text": "x".repeat(50_000)}))).filter(|reply| reply.status != 200)
    });
    assert_eq!((refusal.status, service.get("/readyz").status), (503, 503));
    assert_contains(&refusal.body, "disk is full");
    service.process.wait_for_log("cannot use the alert state");
    std::fs::remove_file(&ballast).unwrap();
    assert_eq!(service.post("/1/events/other", &json!({"n": 1})).status, 200);
    wait_for("readiness", || (service.get("/readyz").status == 200).then_some(()));
    assert_eq!(
        Vec::from_iter(receiver.wait_for(2).iter().map(|heard| heard["status"].clone())),
        ["firing", "resolved"]
    );
}

fn assert_refused(reply: &crate::support::Reply, status: u16, limit: &str) {
    assert_eq!(reply.status, status, "{reply:?}");
    assert_contains(&reply.body, limit);
}

#[test]
#[ignore = "takes a minute"]
fn every_limit_holds_at_its_default_under_a_cap_on_memory_and_processor_time() {
    const CAPPED: &str = "ulimit -d 2000000 -t 240; exec ratewatch";
    let (receiver, sandbox, port) = (Receiver::start(), Sandbox::new(), free_port());
    let by = |column| {
        format!(
            "- {{name: {column}, dataset: app, calculate: COUNT, group_by: {column}, duration: 1h, every: 2s, \
             delay: 0s, threshold: {{above: 0}}, notify: ops}}\n"
        )
    };
    sandbox
        .write("ratewatch.yaml", format!("listen: 127.0.0.1:{port}\n{}", receiver.as_ops()))
        .write("triggers/t.yaml", by("id") + &by("few"));
    let mut command = sandbox.command("bash");
    command.args(["-c", &format!("{CAPPED} run")]);
    let service = Service::start_with(sandbox, port, command);

    let bomb = zstd::encode_all(std::io::repeat(b' ').take(3 << 30), 1).unwrap();
    assert_refused(
        &service.request("POST", "/1/batch/app", &[("content-encoding", "zstd")], &bomb),
        413,
        "limits.request_bytes",
    );
    let deep = (0..33).fold(json!(1), |inner, _| json!({"a": inner}));
    for (event, limit) in [
        (json!({"a": "x".repeat(1_000_001)}), "event_bytes"),
        ((0..2_001).map(|index| (index.to_string(), 1)).collect(), "event_fields"),
        (deep, "event_depth"),
    ] {
        assert_refused(&service.post("/1/events/app", &event), 400, limit);
    }
    assert_refused(
        &service.post("/1/batch/app", &json!([{"time": now() + 3_700.0, "data": {"n": 1}}])),
        200,
        "limits.future",
    );

    for half in 0..2 {
        service.post(
            "/1/batch/app",
            &(0..50_001).map(|index| json!({"data": {"id": half * 50_001 + index, "few": index % 1_500}})).collect(),
        );
    }
    let storm = wait_for("the storm", || receiver.notifications().into_iter().find(|heard| heard["trigger"] == "few"));
    assert_eq!((storm["alerts"].as_array().unwrap().len(), &storm["omitted"]), (1_000, &json!(500)));
    wait_for("the limit on groups", || service.get("/api/status").body.contains("limits.groups").then_some(()));
    assert_refused(
        &service.post("/api/query/app", &json!({"granularity": 1, "time_range": 1_000_002})),
        400,
        "limits.buckets",
    );
    service.sandbox.write("triggers/t.yaml", "[]");
    assert_eq!(service.post("/-/reload", &json!({})).status, 200);

    for round in 0..=20 {
        let lines = (0..100).map(|host| {
            format!(
                "series e:{round}-{host} {}\n",
                Vec::from_iter((0..1_000).map(|metric| format!("m:m{metric}=1"))).join(" ")
            )
        });
        let reply = service.request("POST", "/api/v1/command", &[], String::from_iter(lines).as_bytes());
        assert_eq!(reply.body.contains("limits.series"), round == 20, "{round}: {reply:?}");
    }
    (2..1_000).for_each(|index| assert_eq!(service.post(&format!("/1/events/d{index}"), &json!({"n": 1})).status, 200));
    assert_refused(&service.post("/1/events/one-more", &json!({"n": 1})), 400, "limits.datasets");
    service.send(&json!({"n": 1}));
    assert_eq!(stored_rows(&service.sandbox), 100_003.0);

    service.sandbox.write("big.yaml", vec![b'#'; (16 << 20) + 1]);
    assert_contains(&service.sandbox.shell(&format!("{CAPPED} check big.yaml")).fails(1), "limits.yaml_bytes");
}

#[test]
#[ignore = "waits for the timeouts"]
fn stalled_clients_are_cut_off_and_too_many_bodies_are_told_to_retry() {
    let service = Service::start("", "[]");
    let stalled = |start: &[u8]| {
        let mut stream = std::net::TcpStream::connect(("127.0.0.1", service.port)).unwrap();
        stream.set_read_timeout(Some(Duration::from_secs(60))).unwrap();
        // One that is refused is closed before all of it is written.
        _ = stream.write_all(start);
        stream
    };
    let mut upload = b"POST /1/batch/app HTTP/1.1\r\nhost: localhost\r\ncontent-length: 33000000\r\n\r\n".to_vec();
    upload.resize(32_000_000, b' ');
    let mut streams = vec![stalled(b"GET /healthz HTTP/1.1\r\n")];
    streams.extend((0..4).map(|_| stalled(&upload)));
    let mut refused = String::new();
    _ = stalled(&upload[..8_000_000]).read_to_string(&mut refused);
    assert_contains(&service.get("/metrics").body, "ratewatch_refused_requests_total{status=\"429\"}");
    for mut stream in streams {
        let ended = stream.read_to_end(&mut Vec::new());
        assert!(!ended.is_err_and(|error| error.kind() == std::io::ErrorKind::WouldBlock));
    }
    service.send(&json!({"n": 1}));
}
