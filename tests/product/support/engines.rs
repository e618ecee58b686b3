//! Prometheus, VictoriaMetrics and ClickHouse of a test's own. The library's tests include this file too.

use std::process::{Child, Command};
use std::time::{Duration, Instant};

use prost::Message;

/// The users `writer`, `reader` (read-only) and `hasty`, whose queries stop early without saying so.
const CLICKHOUSE_USERS: &str = "<yandex><quotas><default/></quotas><profiles><default/>\
    <reader><readonly>1</readonly></reader><hasty><read_overflow_mode>break</read_overflow_mode></hasty></profiles>\
    <users>USERS</users></yandex>";

/// A series's labels, with `__name__`, and its samples: milliseconds and values.
pub type Series = (Vec<(String, String)>, Vec<(i64, f64)>);

/// Killed when it is dropped.
pub struct Engine {
    pub url: String,
    program: &'static str,
    child: Child,
    folder: tempfile::TempDir,
}

impl Engine {
    pub fn prometheus() -> Engine {
        Engine::prometheus_with(&[("prometheus.yml", "")])
    }

    /// `files` must have `prometheus.yml`.
    pub fn prometheus_with(files: &[(&str, &str)]) -> Engine {
        let flags = "--config.file=prometheus.yml --storage.tsdb.path=data --storage.tsdb.retention.time=50y \
                     --enable-feature=native-histograms --web.enable-remote-write-receiver \
                     --web.listen-address=127.0.0.1:PORT";
        Engine::start("prometheus", flags, files, "/-/ready")
    }

    pub fn victoria_metrics() -> Engine {
        let flags = "-storageDataPath=data -retentionPeriod=50y -httpListenAddr=127.0.0.1:PORT";
        Engine::start("victoria-metrics", flags, &[], "/health")
    }

    /// Its zone is not UTC, so that a query that depends on the zone shows.
    pub fn clickhouse() -> Engine {
        let config = "<yandex><logger><level>warning</level><console>1</console></logger><path>./</path>\
            <listen_host>127.0.0.1</listen_host><http_port>PORT</http_port><users_config>users.xml</users_config>\
            <mark_cache_size>5368709120</mark_cache_size><timezone>Asia/Kolkata</timezone></yandex>";
        let users = [("writer", "default"), ("reader", "reader"), ("hasty", "hasty")].map(|(name, profile)| {
            format!(
                "<{name}><password>pa55word</password><networks><ip>127.0.0.1</ip></networks>\
                 <profile>{profile}</profile><quota>default</quota></{name}>"
            )
        });
        let files = [("config.xml", config), ("users.xml", &CLICKHOUSE_USERS.replace("USERS", &users.concat()))];
        Engine::start("clickhouse-server", "--config-file=config.xml", &files, "/ping")
    }

    /// A current ClickHouse, since Debian's server is too old for `Map` and `JSON`.
    pub fn chdb() -> Engine {
        Engine::start(
            "python3",
            "server.py PORT",
            &[("server.py", include_str!("../../peers/chdb_server.py"))],
            "/ping",
        )
    }

    fn start(program: &'static str, flags: &str, files: &[(&str, &str)], ready: &str) -> Engine {
        let mut ports = std::iter::repeat_with(|| fastrand::u16(12_000..32_000));
        let port = ports.find(|&port| std::net::TcpListener::bind(("127.0.0.1", port)).is_ok()).unwrap().to_string();
        let folder = tempfile::tempdir().unwrap();
        for (name, content) in files {
            std::fs::write(folder.path().join(name), content.replace("PORT", &port)).unwrap();
        }
        let log = std::fs::File::create(folder.path().join("log")).unwrap();
        let mut command = Command::new(program);
        command.env("PATH", std::env::var("PATH").unwrap() + ":/usr/sbin").current_dir(folder.path());
        command.args(flags.replace("PORT", &port).split(' ')).stdout(log.try_clone().unwrap()).stderr(log);
        let child = command.spawn().unwrap_or_else(|error| panic!("cannot start {program}: {error}"));
        let engine = Engine { url: format!("http://127.0.0.1:{port}"), program, child, folder };
        engine.wait_until(|| engine.call(ready, None).is_ok());
        engine
    }

    fn wait_until(&self, holds: impl Fn() -> bool) {
        let started = Instant::now();
        while !holds() {
            let log = || std::fs::read_to_string(self.folder.path().join("log")).unwrap();
            assert!(started.elapsed() < Duration::from_secs(60), "gave up on {}:\n{}", self.program, log());
            std::thread::sleep(Duration::from_millis(50));
        }
    }

    fn call(&self, path: &str, body: Option<&[u8]>) -> Result<String, String> {
        let agent: ureq::Agent = ureq::Agent::config_builder().proxy(None).http_status_as_error(false).build().into();
        let url = format!("{}{path}", self.url);
        let reply = body.map_or_else(|| agent.get(&url).call(), |body| agent.post(&url).send(body));
        let mut reply = reply.map_err(|error| error.to_string())?;
        let text = reply.body_mut().read_to_string().map_err(|error| error.to_string())?;
        if reply.status().is_success() { Ok(text) } else { Err(text) }
    }

    /// Runs one statement on ClickHouse.
    pub fn sql(&self, statement: &str) -> String {
        self.call("/?user=writer&password=pa55word", Some(statement.as_bytes())).unwrap()
    }

    /// Sends samples by remote write, and waits until they can be read.
    pub fn write(&self, series: &[Series]) {
        let mut series = series.to_vec();
        series.iter_mut().for_each(|(_, samples)| samples.sort_by_key(|sample| sample.0));
        // Prometheus refuses what is much older than the first sample that it takes.
        series.sort_by_key(|(_, samples)| samples[0].0);
        let (marker, time) = (format!("written_{}", fastrand::u64(..)), series[series.len() - 1].1[0].0);
        series.push((vec![("__name__".to_owned(), marker.clone())], vec![(time, 1.0)]));
        let series = series.into_iter().map(|(mut labels, samples)| {
            labels.sort();
            WrittenSeries {
                labels: labels.into_iter().map(|(name, value)| Label { name, value }).collect(),
                samples: samples.into_iter().map(|(time, value)| Sample { time, value }).collect(),
            }
        });
        let body = snap::raw::Encoder::new().compress_vec(&Write { series: series.collect() }.encode_to_vec()).unwrap();
        self.call("/api/v1/write", Some(&body)).unwrap();
        let query = format!("/api/v1/query?nocache=1&query={marker}%5B1m%5D&time={}", time / 1_000 + 1);
        self.wait_until(|| {
            // Only VictoriaMetrics has this route, and needs it.
            _ = self.call("/internal/force_flush", None);
            self.call(&query, None).unwrap().contains(&marker)
        });
    }
}

impl Drop for Engine {
    fn drop(&mut self) {
        _ = self.child.kill();
        _ = self.child.wait();
    }
}

#[derive(Message)]
struct Write {
    #[prost(message, repeated, tag = "1")]
    series: Vec<WrittenSeries>,
}

#[derive(Message)]
struct WrittenSeries {
    #[prost(message, repeated, tag = "1")]
    labels: Vec<Label>,
    #[prost(message, repeated, tag = "2")]
    samples: Vec<Sample>,
}

#[derive(Message)]
struct Label {
    #[prost(string, tag = "1")]
    name: String,
    #[prost(string, tag = "2")]
    value: String,
}

#[derive(Message)]
struct Sample {
    #[prost(double, tag = "1")]
    value: f64,
    #[prost(int64, tag = "2")]
    time: i64,
}
