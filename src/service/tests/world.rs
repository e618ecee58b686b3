//! A test harness that controls the service's clock, rows, receivers and crashes.

use std::path::PathBuf;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering};

use parking_lot::Mutex;
use tokio::task::JoinSet;
use tokio::time::Instant;

use super::outside::{Crashable, MockSource, Outside, Process, crash};
use crate::clock::Clock;
use crate::cluster::Identity;
use crate::config::{Config, Setup};
use crate::model::{Duration, Time};
use crate::notify::Notification;
use crate::service::Service;
use crate::source::Source;
use crate::state::{Database, DeliveryRecord, RecordFilter, Sqlite, State};
use crate::trigger::load_text;
use crate::yaml::{File, Report};

pub use super::outside::Answer;
pub use crate::source::conformance::START;

pub fn at(seconds: i64) -> Time {
    START + Duration::seconds(seconds)
}

/// The harness. It has the recipients `ops` and `dev`, and the sources `local` and `far`, which is remote.
pub struct World {
    pub outside: Arc<Mutex<Outside>>,
    pub clock: Clock,
    pub config: String,
    /// If set, the `local` source, instead of the rows in `outside`.
    pub local: Option<Arc<dyn Source>>,
    triggers: String,
    pub database: Arc<dyn Database>,
    /// What the paths in `config` are relative to.
    pub folder: PathBuf,
    identity: Option<Identity>,
    running: Option<(Process, Service, JoinSet<()>)>,
}

impl World {
    /// Creates a world with its clock at [`START`] and its service not yet started.
    pub fn new(triggers: &str) -> World {
        let outside = Arc::new(Mutex::new(Outside::default()));
        let (origin, shared) = (Instant::now(), outside.clone());
        World {
            clock: Clock {
                read: Arc::new(move || START + Duration::from_std(origin.elapsed()) + shared.lock().clock_offset),
                stop: Default::default(),
            },
            outside,
            config:
                "recipients: {ops: {webhook: {url: 'http://localhost'}}, dev: {webhook: {url: 'http://localhost'}}}\n"
                    .to_owned(),
            local: None,
            folder: PathBuf::new(),
            triggers: triggers.to_owned(),
            database: Arc::new(Sqlite::in_memory()),
            identity: None,
            running: None,
        }
    }

    /// A service that shares this world's clock, rows, receivers and database.
    pub fn replica(&self, id: &str) -> World {
        World {
            outside: self.outside.clone(),
            clock: self.clock.clone(),
            database: self.database.clone(),
            config: self.config.clone(),
            identity: Some(Identity { id: id.to_owned(), name: id.to_owned() }),
            ..World::new(&self.triggers)
        }
    }

    /// Disconnects the running service from its database, or reconnects it.
    pub fn cut_off(&self, is_cut_off: bool) {
        self.running.iter().for_each(|(process, ..)| process.is_cut_off.store(is_cut_off, Ordering::SeqCst));
    }

    /// Adds a row for `host` at each of `seconds`, which arrives `lateness` seconds later.
    pub fn feed_late(
        &self,
        host: &str,
        seconds: impl IntoIterator<Item = i64>,
        lateness: i64,
        value: impl Fn(i64) -> f64,
    ) {
        self.outside.lock().rows.extend(
            seconds.into_iter().map(|second| (at(second + lateness), at(second), host.to_owned(), value(second))),
        );
    }

    /// Adds a row for `host` every ten seconds until `end`: 9 within `high`, and otherwise 1.
    pub fn feed(&self, host: &str, end: i64, high: std::ops::Range<i64>) {
        self.feed_late(host, (0..end).step_by(10), 0, |second| if high.contains(&second) { 9.0 } else { 1.0 });
    }

    fn setup(&self, process: &Process) -> Setup {
        let mut report = Report::default();
        let mut config =
            Config::from_file(File::new("ratewatch.yaml", self.config.clone()), &self.folder, |_| true, &mut report);
        config
            .recipients
            .iter_mut()
            .for_each(|(name, recipient)| recipient.channel = Box::new(Crashable(process.clone(), name.clone())));
        config.sources.insert("far".to_owned(), Arc::new(MockSource { process: process.clone(), is_far: true }));
        let setup = Setup::new(config, load_text("t.yaml", &self.triggers, &mut report), &mut report);
        assert_eq!(report.errors(), 0, "{report}");
        let local = self.local.clone().unwrap_or(Arc::new(MockSource { process: process.clone(), is_far: false }));
        setup.with_local(local)
    }

    /// Starts the service, after killing it if it runs.
    pub fn start(&mut self) {
        self.kill();
        let process = Process {
            is_alive: Arc::new(AtomicBool::new(true)),
            is_cut_off: Arc::default(),
            outside: self.outside.clone(),
            clock: self.clock.clone(),
        };
        let state = State::new(Arc::new(Crashable(process.clone(), self.database.clone())));

        let (clock, outside) = (self.clock.clone(), self.outside.clone());
        let read = move || {
            let is_due =
                outside.lock().panic_after.take_if(|left| std::mem::replace(left, left.saturating_sub(1)) == 0);
            if is_due.is_some() { crash() } else { clock.now() }
        };
        let clock = Clock { read: Arc::new(read), ..self.clock.clone() };
        let (identity, setup) = (self.identity.clone(), self.setup(&process));
        let service = Service::new(clock, state, identity, setup);
        let mut tasks = JoinSet::new();
        service.tasks().into_iter().for_each(|task| _ = tasks.spawn(task));
        self.running = Some((process, service, tasks));
    }

    pub fn kill(&mut self) {
        if let Some((process, ..)) = self.running.take() {
            process.is_alive.store(false, Ordering::SeqCst);
        }
    }

    pub fn is_alive(&self) -> bool {
        self.running.as_ref().is_some_and(|(process, ..)| process.is_alive.load(Ordering::SeqCst))
    }

    pub fn reload(&mut self, triggers: &str) {
        self.triggers = triggers.to_owned();
        if let Some((process, service, _)) = &self.running {
            service.setup.replace(self.setup(process));
        }
    }

    pub fn service(&self) -> &Service {
        &self.running.as_ref().unwrap().1
    }

    /// The stored state, whether or not the service is running.
    pub fn state(&self) -> State {
        State::new(self.database.clone())
    }

    /// Newest first.
    pub async fn deliveries(&self) -> Vec<DeliveryRecord> {
        self.state().deliveries(RecordFilter { limit: Some(1_000), ..RecordFilter::default() }).await.unwrap()
    }

    /// Changes the stored state behind the service's back.
    pub fn sql(&self, statement: &'static str) {
        self.database.transact(Box::new(|sql| sql.execute(statement, &[]).map(drop))).unwrap();
    }

    /// What `ratewatch status` would list as problems, one on each line.
    pub async fn problems(&self) -> String {
        Vec::from_iter(self.service().status.report().await.problems.iter().map(ToString::to_string)).join("\n")
    }

    pub async fn warnings(&self) -> String {
        self.service().status.report().await.warnings.join("\n")
    }

    /// The alerts that `recipient` has accepted, in order: `a firing`.
    pub fn notices(&self, recipient: &str) -> Vec<String> {
        let alerts = self.notifications(recipient).into_iter().flat_map(|notification| notification.alerts);
        alerts.map(|alert| format!("{} {}", alert.group["host"], alert.status.name())).collect()
    }

    /// Acknowledges the alerts of a trigger, or takes that back. Returns how many there are.
    pub async fn acknowledge(&self, trigger: &str, is_acknowledged: bool) -> usize {
        let (names, change) = (vec![trigger.to_owned()], (is_acknowledged, String::new()));
        self.state().acknowledge(names, |_, _| true, change, self.clock.now()).await.unwrap()
    }

    pub fn answer(&self, recipient: &str, answer: Answer) {
        self.outside.lock().answers.insert(recipient.to_owned(), answer);
    }

    /// Lets time pass until just after `seconds`.
    pub async fn run_until(&self, seconds: i64) {
        tokio::time::sleep((at(seconds) + Duration::millis(400) - self.clock.now()).to_std()).await;
    }

    pub fn notifications(&self, recipient: &str) -> Vec<Notification> {
        let outside = self.outside.lock();
        let own = outside.delivered.iter().filter(|(_, to, _)| to == recipient);
        own.map(|(.., notification)| notification.clone()).collect()
    }

    /// What `recipient` has accepted: `firing@30`, with the second of its arrival.
    pub fn heard(&self, recipient: &str) -> Vec<String> {
        let outside = self.outside.lock();
        let own = outside.delivered.iter().filter(|(_, to, _)| to == recipient);
        own.map(|(time, _, notification)| {
            format!("{}@{}", notification.status.name(), time.seconds() - START.seconds())
        })
        .collect()
    }
}

/// A trigger that notifies `ops` at once when `MAX(v)` over ten seconds is above 5. `changes` overrides its keys.
pub fn trigger(changes: &str) -> String {
    format!(
        "- {{<<: {{name: t, calculate: MAX(v), duration: 10s, delay: 0s, threshold: {{above: 5}}, \
         notify: ops}}, {changes}}}\n"
    )
}

/// A world with that trigger, started, in which the host `a` is high within `high`.
pub fn started(changes: &str, high: std::ops::Range<i64>) -> World {
    let mut world = World::new(&trigger(changes));
    world.feed("a", 900, high);
    world.start();
    world
}
