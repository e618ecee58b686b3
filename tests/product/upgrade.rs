//! Files that earlier releases wrote open whole, also after an upgrade that was cut short.
//! `tests/fixtures/stored/make.py` says what they hold.

use std::path::Path;

use rusqlite::Connection;
use serde_json::{Value, json};

use crate::support::{Postgres, Process, Receiver, Sandbox, Service, assert_contains, free_port, wait_for};

const FIXTURES: &str = concat!(env!("CARGO_MANIFEST_DIR"), "/tests/fixtures/stored");

/// A folder in which the new binary takes the place of the old one.
struct Upgrade {
    sandbox: Sandbox,
    port: u16,
    /// What the old binary said of its data.
    expected: Value,
    /// `ops` has been told of the alert, `down` is still owed that, and `gone` has refused it.
    receivers: [Receiver; 3],
}

fn fixture(name: &str) -> String {
    std::fs::read_to_string(Path::new(FIXTURES).join(name)).unwrap()
}

fn assert_same_rows(sandbox: &Sandbox, expected: &Value) {
    for command in expected["commands"].as_array().unwrap() {
        let arguments = Vec::from_iter(command["arguments"].as_array().unwrap().iter().flat_map(Value::as_str));
        assert_eq!(sandbox.run(&arguments).ok(), command["output"], "{arguments:?}");
    }
}

/// Whether `new` has all that `old` has. A release may add fields.
fn includes(new: &Value, old: &Value) -> bool {
    match old {
        Value::Object(fields) => fields.iter().all(|(name, old)| includes(&new[name], old)),
        _ => new == old,
    }
}

impl Upgrade {
    fn of(name: &str, config: &str) -> Upgrade {
        let (sandbox, port, receivers) = (Sandbox::new(), free_port(), [(); 3].map(|()| Receiver::start()));
        let mut config =
            format!("listen: 127.0.0.1:{port}\nretention: 3650d\nhistory_retention: 3650d\n{config}\nrecipients:\n");
        for (name, receiver) in ["ops", "down", "gone"].iter().zip(&receivers) {
            config += &format!("  {name}: {{webhook: {{url: '{}'}}}}\n", receiver.url());
        }
        sandbox.write("ratewatch.yaml", config).write("triggers/triggers.yaml", fixture("triggers.yaml"));
        sandbox.shell(&format!("cp -R '{FIXTURES}/{name}/data' .")).ok();
        let expected = serde_json::from_str(&fixture(&format!("{name}/expected.json"))).unwrap();
        Upgrade { sandbox, port, expected, receivers }
    }

    fn spawn(&self) -> Process {
        self.sandbox.spawn(self.sandbox.command("ratewatch").arg("run"), "killed.log")
    }

    fn sql(&self, file: &str, statements: &str) {
        Connection::open(self.sandbox.path("data").join(file)).unwrap().execute_batch(statements).unwrap();
    }

    /// Looks at a copy, so that the service finds the files as they were left.
    fn version(&self, file: &str) -> i32 {
        self.sandbox.shell("rm -rf copy; cp -R data copy").ok();
        let copy = Connection::open(self.sandbox.path("copy").join(file)).unwrap();
        copy.pragma_query_value(None, "user_version", |row| row.get(0)).unwrap()
    }

    fn assert_opens_whole(self) -> Service {
        let Upgrade { sandbox, port, expected, receivers: [ops, down, _gone] } = self;
        let service = Service::start_in(sandbox, port);
        assert_same_rows(&service.sandbox, &expected);
        let old = |list: &str| expected[list].as_array().unwrap();
        let assert_listed = |list: &str, old: &Value| {
            let new = service.get(&format!("/api/{list}")).json();
            assert!(new[list].as_array().unwrap().iter().any(|new| includes(new, old)), "{old} is not in {new}");
        };
        for list in ["history", "silences"] {
            old(list).iter().for_each(|item| assert_listed(list, item));
        }
        let only =
            |item: &Value, fields: &[&str]| Value::from_iter(fields.iter().map(|&name| (name, item[name].clone())));
        for alert in old("alerts") {
            assert_listed("alerts", &only(alert, &["trigger", "group", "state", "since", "silenced"]));
        }
        for delivery in old("deliveries") {
            assert_listed("deliveries", &only(delivery, &["id", "recipient", "trigger", "queued"]));
        }
        assert_eq!(["history", "silences", "alerts", "deliveries"].map(|list| old(list).len()), [2, 1, 2, 3]);

        let pending =
            &old("deliveries").iter().find(|delivery| delivery["status"] == "pending").unwrap()["notification"];
        let firing = &down.wait_for(1)[0];
        assert!(pending["id"].is_string() && includes(firing, &only(pending, &["id", "status", "time"])), "{firing}");

        let resolved = wait_for("the alert to resolve", || {
            service.post("/1/batch/tanks", &json!(["a", "b"].map(|host| json!({"data": {"host": host, "level": 0}}))));
            ops.notifications().first().cloned()
        });
        for resolved in [&resolved, &down.wait_for(2)[1]] {
            let [alert] = &resolved["alerts"].as_array().unwrap()[..] else { panic!("{resolved}") };
            assert_eq!((&alert["status"], &alert["value"]), (&json!("resolved"), &json!(0.0)));
            assert!(includes(alert, &only(&pending["alerts"][0], &["group", "since"])), "{alert}");
        }
        assert!(!service.get("/api/status").body.contains("damaged"));
        service
    }
}

#[test]
fn commands_that_only_read_leave_an_old_file_as_it_is() {
    let Upgrade { sandbox, expected, .. } = Upgrade::of("version1/sqlite", "");
    let before = sandbox.shell("cksum data/*.db data/rows.db-wal").ok();
    assert_same_rows(&sandbox, &expected);
    assert_contains(&sandbox.run(&["datasets", "app"]).ok(), "/größe/2");
    sandbox.write("t.yaml", "{name: t, dataset: app, calculate: MAX(ms), duration: 1m, threshold: {above: 100}}");
    assert_contains(&sandbox.run(&["backtest", "t.yaml", "--format", "jsonl"]).ok(), "firing");
    sandbox.run(&["check"]).ok();
    sandbox.run(&["backup", "backup"]).ok();
    assert_eq!(sandbox.shell("cksum data/*.db data/rows.db-wal").ok(), before);
}

#[test]
fn old_files_open_whole_and_gain_checksums() {
    let sandbox = Upgrade::of("version1/sqlite", "").assert_opens_whole().kill();
    let file = Connection::open(sandbox.path("data/rows.db")).unwrap();
    file.execute("UPDATE parts SET data = CAST(data || 'x' AS BLOB) WHERE name = 'ms'", []).unwrap();
    assert_contains(&sandbox.run(&["query", "MAX(ms)", "--dataset", "app", "-g", "1m"]).fails(1), "are damaged");
}

#[test]
fn files_of_the_second_format_open_whole() {
    let upgrade = Upgrade::of("version2/sqlite", "");
    assert_eq!(["rows.db", "state.db"].map(|file| upgrade.version(file)), [2, 2]);
    upgrade.assert_opens_whole();
}

/// Rows that make the upgrade of each file write about 30 MB, and how to remove them.
const PADDING: [(&str, &str, &str); 2] = [
    ("rows.db", "INTO series (dataset, key, arrived) SELECT 'pad', CAST(printf('%1000d', n) AS BLOB), 0", ""),
    (
        "state.db",
        "INTO outbox (recipient, trigger_name, status, queued, body) SELECT 'pad', printf('%900d', n), 'pending', 0, ''",
        "DELETE FROM outbox WHERE recipient = 'pad'",
    ),
];

fn padded(file: &str, insert: &str) -> Upgrade {
    let upgrade = Upgrade::of("version1/sqlite", "");
    let numbers = "WITH numbers(n) AS (SELECT 1 UNION ALL SELECT n + 1 FROM numbers LIMIT 30000)";
    upgrade.sql(file, &format!("{numbers} INSERT {insert} FROM numbers"));
    upgrade
}

#[test]
fn old_files_open_whole_after_a_kill_in_the_middle_of_their_upgrade() {
    for (file, insert, cleanup) in PADDING {
        // On a busy machine the kill can come too late.
        let upgrade = wait_for("a kill before the commit", || {
            let upgrade = padded(file, insert);
            let (mut process, log) = (upgrade.spawn(), upgrade.sandbox.path(&format!("data/{file}-wal")));
            while log.metadata().map_or(0, |log| log.len()) < 1 << 20 && !process.log().contains("listening") {
                assert!(process.child.try_wait().unwrap().is_none());
                std::thread::sleep(std::time::Duration::from_millis(1));
            }
            drop(process);
            (upgrade.version(file) == 1).then_some(upgrade)
        });
        assert_contains(&upgrade.sandbox.read("killed.log"), &format!("{file} from format version 1"));
        if !cleanup.is_empty() {
            upgrade.sql(file, cleanup);
        }
        upgrade.assert_opens_whole();
    }
}

#[test]
fn an_upgrade_without_room_fails_and_loses_nothing() {
    let (file, insert, _) = PADDING[0];
    let upgrade = padded(file, insert);
    assert_contains(&upgrade.sandbox.shell("ulimit -f 2000; ratewatch run").fails(1), "the upgrade failed");
    assert_eq!(upgrade.version(file), 1);
    upgrade.assert_opens_whole();
}

#[test]
fn an_upgrade_needs_no_room_for_the_sealed_rows() {
    let upgrade = Upgrade::of("version1/sqlite", "");
    let block = "(SELECT id FROM blocks WHERE metric IS NULL)";
    upgrade.sql("rows.db", &format!("INSERT INTO parts VALUES ({block}, 1, 'large', 0, zeroblob(30000000))"));
    let service = Service::start_in(upgrade.sandbox, upgrade.port);
    // A log is only ever cut back to 8 MiB, so one that is smaller has never been larger.
    let size = |file| service.sandbox.path(file).metadata().unwrap().len();
    assert!(size("data/rows.db-wal") < 4 << 20 && size("data/rows.db") < 31_000_000);
}

#[test]
#[ignore = "needs PostgreSQL"]
fn an_old_schema_opens_whole_after_a_kill_in_the_middle_of_its_upgrade() {
    let database = Postgres::start();
    database.sql(&fixture("version1/postgres/dump.sql"));
    // This holds the upgrade up once it has changed some tables, for as long as the gate has a row.
    database.sql(
        "CREATE TABLE gate AS SELECT 1;
        CREATE FUNCTION hold() RETURNS event_trigger LANGUAGE plpgsql AS
            'BEGIN WHILE EXISTS (SELECT FROM public.gate) LOOP PERFORM pg_sleep(0.05); END LOOP; END';
        CREATE EVENT TRIGGER hold ON ddl_command_end WHEN TAG IN ('CREATE INDEX') EXECUTE FUNCTION hold();",
    );
    let upgrade = Upgrade::of("version1/postgres", &format!("state: {}", database.url()));
    let sessions = |filter: &str| database.sql(&format!("SELECT count(*) FROM pg_stat_activity WHERE {filter}"));
    let process = upgrade.spawn();
    wait_for("the upgrade", || (sessions("wait_event = 'PgSleep'") == "1").then_some(()));
    drop(process);
    database.sql("DELETE FROM gate");
    wait_for("its end", || (sessions("backend_type = 'client backend'") == "1").then_some(()));
    assert_eq!(database.sql("SELECT version FROM ratewatch.format"), "1");

    let service = upgrade.assert_opens_whole();
    assert_eq!(service.sandbox.read("data/replica"), fixture("version1/postgres/data/replica"));
    assert_eq!(database.sql("SELECT version FROM ratewatch.format"), "3");
}
