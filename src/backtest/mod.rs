//! Replays a trigger over past rows, and summarises what it would have done.

pub mod advice;
pub mod draft;
pub mod episodes;
mod non_numeric;
pub mod notifications;
mod pooling;
pub mod replay;
pub mod trace;
pub mod tune;

use crate::engine::{Groups, Outcome};
use crate::evaluate;
use crate::model::{Duration, Limits, Time, Window};
use crate::query::Period;
use crate::source::{Source, SourceError};
use crate::trigger::Trigger;

/// More ticks than this almost always means a stray timestamp in the data.
const MAX_TICKS: i64 = 100_000_000;
const USUAL_PROMQL_SPAN: Duration = Duration::days(1);

/// A trigger and the ticks to replay: by default, from the tick after the first row to the tick after the last row.
#[derive(Clone, Copy)]
pub struct Backtest<'a> {
    pub source: &'a dyn Source,
    pub trigger: &'a Trigger,
    pub limits: &'a Limits,
    /// Ticks lie in `(from, to]`, unlike the rows of other windows.
    pub span: Window,
}

impl<'a> Backtest<'a> {
    pub async fn new(
        source: &'a dyn Source,
        trigger: &'a Trigger,
        period: Period,
        limits: &'a Limits,
    ) -> Result<Backtest<'a>, SourceError> {
        let (period, rows) = match trigger.selection() {
            Some(selection) => (period, period.resolve(source, selection).await?),
            // Nobody can tell where an expression's data begins.
            None => {
                let to = period.to.unwrap_or(Time::now() - trigger.delay);
                (Period { to: Some(to), ..period }, Window::ending(to, USUAL_PROMQL_SPAN))
            }
        };
        let from = period.from.map_or(rows.from, |from| from - Duration(1));
        let to = period.to.or_else(|| trigger.schedule.next(rows.to - Duration(1))).unwrap_or(rows.to);
        let span = Window { from, to };
        if span.length().0 / trigger.schedule.interval().0 > MAX_TICKS {
            let hint = "look for a row with a stray time, or narrow it with --from and --to";
            let message = format!("from {} to {to} there are more than {MAX_TICKS} ticks; {hint}", rows.from);
            return Err(SourceError::Rejected(message));
        }
        Ok(Backtest { source, trigger, limits, span })
    }

    pub fn ticks(&self) -> impl Iterator<Item = Time> + use<'a> {
        let last = self.span.to;
        self.trigger.schedule.ticks(self.span.from).take_while(move |&tick| tick <= last)
    }

    /// Calls `visit` with the outcome of each known group at each tick, as the service would have computed it.
    pub async fn run(&self, visit: impl FnMut(&Outcome)) -> Result<(), SourceError> {
        evaluate::advance(self.source, self.trigger, &mut Groups::default(), self.ticks(), self.limits, visit).await
    }
}
