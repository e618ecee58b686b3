//! Everything around the service under test: its database, sources and receivers, and the ways in which they fail.

use std::collections::HashMap;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering};

use async_trait::async_trait;
use parking_lot::Mutex;

use crate::clock::Clock;
use crate::engine::{Budget, Downtime};
use crate::model::{Aggregate, Duration, Events, Grid, ResultSeries, Selection, SeriesPoints, Time, Value, Window};
use crate::notify::{Channel, Notification, SendError};
use crate::source::{FileSource, KnownNames, Source, SourceError};
use crate::state::{self, Database, StateError, Work};

/// Panics without printing anything.
pub fn crash() -> ! {
    std::panic::resume_unwind(Box::new("a simulated bug"))
}

#[derive(Clone)]
pub enum Answer {
    Accept,
    Fail(SendError),
    /// Fails if the body has this text, and accepts otherwise.
    FailOn(&'static str, SendError),
    Hang,
    Panic,
}

impl Answer {
    pub fn down() -> Answer {
        Answer::Fail(SendError::Retryable { cause: "connection refused".to_owned(), retry_after: None })
    }

    pub fn refuse() -> Answer {
        Answer::Fail(refusal())
    }
}

pub fn refusal() -> SendError {
    SendError::Refused { cause: "404".to_owned() }
}

/// The simulated environment, which survives the service's crashes.
#[derive(Default)]
pub struct Outside {
    pub clock_offset: Duration,
    /// When each row arrives, its time, its `host` and its `v`.
    pub rows: Vec<(Time, Time, String, f64)>,
    pub downtime: Vec<Window>,
    /// How the source `far` fails, and how long it takes.
    pub far_error: Option<SourceError>,
    pub far_delay: Duration,
    /// `far` times out on the windows that hold this time.
    pub far_times_out_at: Option<Time>,
    /// Reading this column panics.
    pub crashing_column: Option<&'static str>,
    /// The service panics at this many more readings of the clock, in whichever task that is.
    pub panic_after: Option<u32>,
    /// The addresses of every recipient, as if it were mail. Each has an answer and deliveries under its own name.
    pub addresses: Vec<String>,
    pub answers: HashMap<String, Answer>,
    /// Each attempt: its time and recipient.
    pub attempts: Vec<(Time, String)>,
    /// Each accepted notification, with its time and recipient.
    pub delivered: Vec<(Time, String, Notification)>,
    /// The service crashes after this many more steps. Steps are the points before and after each transaction and send.
    pub crash_after: Option<u32>,
    /// The ids of the notifications that were accepted by a receiver, but not yet recorded as delivered.
    pub unrecorded: Vec<String>,
}

impl Outside {
    pub fn source(&self, now: Time) -> FileSource {
        let mut events = Events::default();
        for (_, time, host, value) in self.rows.iter().filter(|(arrival, ..)| *arrival <= now) {
            events.start_row(*time, 1);
            events.set("host", Value::Text(host));
            events.set("v", Value::Number(*value));
        }
        let mut source = FileSource::default();
        source.add(events);
        source
    }
}

/// One run of the service, as its database, sources and receivers see it.
#[derive(Clone)]
pub struct Process {
    pub is_alive: Arc<AtomicBool>,
    pub is_cut_off: Arc<AtomicBool>,
    pub outside: Arc<Mutex<Outside>>,
    pub clock: Clock,
}

impl Process {
    fn survives_step(&self) -> bool {
        if let Some(crash_after) = &mut self.outside.lock().crash_after {
            *crash_after = crash_after.saturating_sub(1);
            self.is_alive.fetch_and(*crash_after > 0, Ordering::SeqCst);
        }
        self.is_alive.load(Ordering::SeqCst)
    }
}

pub struct Crashable<T>(pub Process, pub T);

impl Database for Crashable<Arc<dyn Database>> {
    fn transact(&self, work: Work) -> state::Result<()> {
        if self.0.is_cut_off.load(Ordering::SeqCst) {
            return Err(StateError::Unavailable("the database is away".to_owned()));
        }
        let step = || {
            if self.0.survives_step() { Ok(()) } else { Err(StateError::Unavailable("the process died".to_owned())) }
        };
        // Dying inside the transaction rolls it back; dying after it does not.
        step().and_then(|()| self.1.transact(Box::new(|sql| work(sql).and_then(|()| step())))).and_then(|()| step())
    }
}

#[async_trait]
impl Channel for Crashable<String> {
    async fn send(&self, notification: &Notification, now: Time) -> Result<(), SendError> {
        let Crashable(process, recipient) = self;
        if !process.survives_step() {
            return std::future::pending().await;
        }
        process.outside.lock().attempts.push((now, recipient.clone()));
        let answer = process.outside.lock().answers.get(recipient).cloned().unwrap_or(Answer::Accept);
        match answer {
            Answer::Fail(error) => return Err(error),
            Answer::Hang => return std::future::pending().await,
            Answer::Panic => crash(),
            Answer::FailOn(text, error) if serde_json::to_string(notification).unwrap().contains(text) => {
                return Err(error);
            }
            Answer::Accept | Answer::FailOn(..) => {
                process.outside.lock().delivered.push((now, recipient.clone(), notification.clone()))
            }
        }
        if process.survives_step() { Ok(()) } else { std::future::pending().await }
    }

    fn addresses(&self) -> Vec<String> {
        self.0.outside.lock().addresses.clone()
    }

    async fn send_to(
        &self,
        notification: &Notification,
        addresses: &[String],
        now: Time,
    ) -> Result<Vec<(String, SendError)>, SendError> {
        let mut missed = Vec::new();
        for address in addresses {
            let outcome = Crashable(self.0.clone(), address.clone()).send(notification, now).await;
            missed.extend(outcome.err().map(|error| (address.clone(), error)));
        }
        match missed.len() {
            _ if addresses.is_empty() => self.send(notification, now).await.map(|()| missed),
            all if all == addresses.len() => Err(missed.remove(0).1),
            _ => Ok(missed),
        }
    }
}

pub struct MockSource {
    pub process: Process,
    pub is_far: bool,
}

impl MockSource {
    async fn rows(&self) -> Result<FileSource, SourceError> {
        if self.is_far {
            let delay = self.process.outside.lock().far_delay;
            tokio::time::sleep(delay.to_std()).await;
            self.process.outside.lock().far_error.clone().map_or(Ok(()), Err)?;
        }
        let now = self.process.clock.now();
        Ok(self.process.outside.lock().source(now))
    }
}

#[async_trait]
impl Source for MockSource {
    async fn aggregate(
        &self,
        selection: &Selection,
        aggregate: Aggregate,
        windows: &[Window],
        budget: Budget,
    ) -> Result<Grid, SourceError> {
        let outside = &self.process.outside;
        if outside.lock().crashing_column.is_some_and(|column| selection.column.as_deref() == Some(column)) {
            crash();
        }
        if outside
            .lock()
            .far_times_out_at
            .is_some_and(|time| windows.iter().any(|window| (window.from..window.to).contains(&time)))
        {
            return Err(SourceError::Unavailable("timed out".to_owned()));
        }
        self.rows().await?.aggregate(selection, aggregate, windows, budget).await
    }

    async fn points(
        &self,
        selection: &Selection,
        series_by: Option<&[String]>,
        ranges: &[Window],
        budget: Budget,
    ) -> Result<Vec<SeriesPoints>, SourceError> {
        self.rows().await?.points(selection, series_by, ranges, budget).await
    }

    /// Knows two expressions. Any but the time of the last scrape is the latest `v`, which is stale after a minute.
    async fn promql(&self, text: &str, times: &[Time], _: Budget) -> Result<Vec<ResultSeries>, SourceError> {
        self.rows().await?;
        let rows = &self.process.outside.lock().rows;
        let points = times.iter().enumerate().filter_map(|(index, &time)| {
            let (_, at, _, value) = rows.iter().rfind(|row| (time - Duration::minutes(1)..=time).contains(&row.1))?;
            Some((index, if text == "max(timestamp(up))" { at.seconds() as f64 } else { *value }))
        });
        Ok(vec![ResultSeries { labels: Default::default(), points: points.collect() }])
    }

    fn speaks_promql(&self) -> bool {
        true
    }

    async fn extent(&self, selection: &Selection) -> Result<Option<Window>, SourceError> {
        self.rows().await?.extent(selection).await
    }

    async fn names(&self, _: &str) -> Result<KnownNames, SourceError> {
        Ok(KnownNames::Unknown)
    }

    fn is_remote(&self) -> bool {
        self.is_far
    }

    fn downtime(&self, _: Window) -> Downtime {
        Downtime(self.process.outside.lock().downtime.clone())
    }
}
