//! `ratewatch query`.

use std::path::PathBuf;

use anyhow::Result;
use clap::Args;
use indexmap::IndexMap;
use serde::Serialize;

use super::history::HistoryOptions;
use super::output::{self, Format, LineWriter, UsageError, csv_text, csv_value};
use crate::backtest::advice::unseen_columns;
use crate::chart::Chart;
use crate::model::{Duration, Filter, METRICS_DATASET, Reported, Selection, Time};
use crate::query::buckets::Buckets;
use crate::trigger::{Calculation, LOCAL_SOURCE, Term};

#[derive(Args)]
pub struct QueryCommand {
    /// Such as `RATE_MAX(column)` or `COUNT`
    calculation: Calculation,
    /// The length of a bucket, such as `10s`
    #[arg(long, short = 'g', value_name = "DURATION")]
    granularity: Duration,
    /// The dataset to read
    #[arg(long, value_name = "NAME", default_value = METRICS_DATASET)]
    dataset: String,
    /// A source from the configuration
    #[arg(long, value_name = "NAME", default_value = LOCAL_SOURCE)]
    source: String,
    /// A filter such as `status >= 500`; all that are given must hold
    #[arg(long = "where", value_name = "FILTER")]
    filters: Vec<Filter>,
    /// Columns to group by, or `*` for each series
    #[arg(long, value_name = "COLUMN", value_delimiter = ',')]
    group_by: Vec<String>,
    #[arg(long, value_enum, default_value = "table")]
    format: Format,
    /// Also draw the data and the calculated value in this file
    #[arg(long, value_name = "FILE.svg", value_parser = output::svg_path)]
    chart: Option<PathBuf>,
    #[command(flatten)]
    history: HistoryOptions,
}

#[derive(Serialize)]
struct BucketRecord {
    time: Time,
    group: IndexMap<String, String>,
    value: Reported,
}

impl QueryCommand {
    pub async fn run(self) -> Result<()> {
        if self.granularity == Duration::ZERO {
            return Err(UsageError("--granularity cannot be zero".to_owned()).into());
        }
        let clauses = self.filters.into_iter().map(|filter| vec![filter]).collect();
        let term = Term::new(
            self.calculation,
            Selection {
                dataset: self.dataset,
                column: None,
                clauses,
                group_by: self.group_by.clone(),
                by_series: None,
            },
        );
        let history = self.history.open(&[&self.source], &[&term])?;
        let source = history.source(&self.source);
        if source.is_remote() {
            source.check(&term).map_err(anyhow::Error::msg)?;
        }
        for (_, warning) in unseen_columns([&term], &source.names(&term.selection.dataset).await?) {
            output::eprint(format_args!("warning: {warning}"));
        }
        let buckets = Buckets::new(source, term, self.granularity, history.period, &history.limits).await?;

        if let Some(path) = &self.chart {
            output::write_charts(path, &[Chart::of_query(&buckets).await?])?;
        }

        let header = |value: &str| {
            ["time"]
                .into_iter()
                .chain(self.group_by.iter().map(String::as_str))
                .chain([value])
                .map(str::to_owned)
                .collect::<Vec<_>>()
        };
        let (mut lines, mut rows) = (LineWriter::new(), Vec::new());
        if self.format == Format::Csv {
            lines.csv(header("value").iter().map(|name| csv_text(name)));
        }
        let run = buckets.run(|time, group, value| {
            let start = [time.to_string()].into_iter();
            match self.format {
                Format::Jsonl => {
                    lines.json(&BucketRecord { time, group: group.labels(&self.group_by), value: Reported(value) })
                }
                Format::Csv => lines.csv(
                    start
                        .chain(group.cells(&self.group_by).iter().map(|text| csv_text(text)))
                        .chain([csv_value(value)]),
                ),
                Format::Table => {
                    rows.push(start.chain(group.cells(&self.group_by)).chain([Reported(value).to_string()]).collect())
                }
            }
        });
        run.await?;
        lines.finish()?;
        if self.format == Format::Table {
            output::print(output::table(header(&buckets.measure.text), rows))?;
        }
        Ok(())
    }
}
