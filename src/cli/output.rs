//! Printing results, errors and progress.

use std::io::{self, BufWriter, StdoutLock, Write};
use std::path::{Path, PathBuf};
use std::process::ExitCode;

use anyhow::Context;
use clap::ValueEnum;
use comfy_table::Table;
use indicatif::{ProgressBar, ProgressFinish, ProgressStyle};

use crate::chart::{self, Chart};
use crate::model::wording::one_line;
use crate::model::{Reported, read_number};
use crate::yaml::Report;

#[derive(Clone, Copy, PartialEq, ValueEnum)]
pub enum Format {
    Table,
    Jsonl,
    Csv,
}

/// Unlike `println!`, writing to this returns an error instead of panicking when the pipe is closed.
pub fn stdout() -> BufWriter<StdoutLock<'static>> {
    BufWriter::with_capacity(1 << 16, io::stdout().lock())
}

pub fn print(text: impl std::fmt::Display) -> io::Result<()> {
    writeln!(io::stdout(), "{text}")
}

/// Prints a line to standard error, ignoring write errors.
pub fn eprint(text: impl std::fmt::Display) {
    _ = writeln!(io::stderr(), "{text}");
}

/// Fails with `report` if it has an error, and otherwise prints its warnings.
pub fn check_report(report: Report) -> anyhow::Result<()> {
    if report.errors() > 0 {
        return Err(report.into());
    }
    if !report.0.is_empty() {
        eprint(format_args!("{report}\n"));
    }
    Ok(())
}

/// A failure that the command has already printed, so that only the exit code remains to be set.
#[derive(Debug, thiserror::Error)]
#[error("see above")]
pub struct AlreadyReported;

/// Wrong use of flags that clap cannot detect. Exits with 2.
#[derive(Debug, thiserror::Error)]
#[error("{0}")]
pub struct UsageError(pub String);

pub fn exit_code(error: &anyhow::Error) -> ExitCode {
    if error.downcast_ref::<io::Error>().is_some_and(|error| error.kind() == io::ErrorKind::BrokenPipe) {
        return ExitCode::SUCCESS;
    }
    match error.downcast_ref::<Report>() {
        Some(report) => eprint(report),
        None if error.is::<AlreadyReported>() => {}
        None => eprint(format_args!("error: {error:#}")),
    }
    ExitCode::from(if error.is::<UsageError>() { 2 } else { 1 })
}

/// Aligned columns without borders.
pub fn table(header: impl IntoIterator<Item = impl AsRef<str>>, rows: impl IntoIterator<Item = Vec<String>>) -> String {
    let mut table = Table::new();
    table.load_style(comfy_table::presets::NOTHING).set_header(header.into_iter().map(|name| one_line(name.as_ref())));
    table.add_rows(rows.into_iter().map(|row| row.iter().map(|cell| one_line(cell)).collect::<Vec<_>>()));
    table.column_iter_mut().for_each(|column| _ = column.set_padding((0, 2)));
    table.trim_fmt()
}

/// Requires `.svg`, so that a misplaced argument cannot overwrite a data or trigger file.
pub fn svg_path(text: &str) -> Result<PathBuf, &'static str> {
    let is_svg = text.to_lowercase().ends_with(".svg");
    is_svg.then(|| text.into()).ok_or("charts are SVG; give a name that ends in .svg")
}

pub fn write_charts(path: &Path, charts: &[Chart]) -> anyhow::Result<()> {
    std::fs::write(path, chart::render(charts, chart::WIDTH))
        .with_context(|| format!("cannot write {}", path.display()))
}

/// Escapes text that a spreadsheet would otherwise run as a formula.
pub fn csv_text(text: &str) -> String {
    let is_formula = text.starts_with(['=', '+', '-', '@', '\t', '\r']) && read_number(text).is_none();
    if is_formula { format!("'{text}") } else { text.to_owned() }
}

/// Formats a value at full precision. No data is an empty cell.
pub fn csv_value(value: Option<f64>) -> String {
    match value {
        None => String::new(),
        Some(value) if value.is_finite() => value.to_string(),
        Some(_) => Reported(value).to_string(),
    }
}

/// Writes lines to standard output. Its callers are callbacks that cannot fail, so `finish` returns the first error.
pub struct LineWriter {
    out: BufWriter<StdoutLock<'static>>,
    outcome: io::Result<()>,
}

impl LineWriter {
    pub fn new() -> LineWriter {
        LineWriter { out: stdout(), outcome: Ok(()) }
    }

    fn write(&mut self, write: impl FnOnce(&mut BufWriter<StdoutLock>) -> io::Result<()>) {
        if self.outcome.is_ok() {
            self.outcome = write(&mut self.out);
        }
    }

    /// Flushed, so that it stays in order with warnings.
    pub fn text(&mut self, text: impl std::fmt::Display) {
        self.write(|out| writeln!(out, "{text}").and_then(|()| out.flush()));
    }

    pub fn json(&mut self, line: &impl serde::Serialize) {
        self.write(|out| {
            serde_json::to_writer(&mut *out, line).map_err(io::Error::from).and_then(|()| out.write_all(b"\n"))
        });
    }

    pub fn csv(&mut self, cells: impl IntoIterator<Item = String>) {
        self.write(|out| {
            let mut writer = csv::WriterBuilder::new().buffer_capacity(256).from_writer(Vec::new());
            writer.write_record(cells)?;
            out.write_all(&writer.into_inner().map_err(|error| error.into_error())?)
        });
    }

    pub fn finish(mut self) -> io::Result<()> {
        self.outcome.and_then(|()| self.out.flush())
    }
}

/// A progress bar that appears only on a terminal, after half a second, and is cleared when dropped.
pub struct Progress {
    bar: ProgressBar,
    started: std::time::Instant,
    last_line: std::cell::Cell<std::time::Instant>,
}

impl Progress {
    pub fn new(what: &str, length: u64) -> Progress {
        let style = ProgressStyle::with_template("{msg} {wide_bar} {percent}%, {eta} left")
            .unwrap_or_else(|_| ProgressStyle::default_bar());
        let bar = ProgressBar::new(length)
            .with_style(style)
            .with_message(one_line(what))
            .with_finish(ProgressFinish::AndClear);
        let started = std::time::Instant::now();
        Progress { bar, started, last_line: started.into() }
    }

    /// Names the one of `count` things that is being worked on. Without a terminal, slow work gets a line now and then.
    pub fn start_step(&self, name: &str, index: usize, count: usize) {
        const LINE_EVERY: std::time::Duration = std::time::Duration::from_secs(5);
        let place = format!("{} ({} of {count})", one_line(name), index + 1);
        if self.bar.is_hidden() && self.last_line.get().elapsed() >= LINE_EVERY {
            eprint(format_args!("replaying {place}"));
            self.last_line.set(std::time::Instant::now());
        }
        if self.started.elapsed().as_millis() > 500 || count == 1 {
            self.bar.set_message(if count > 1 { place } else { one_line(name) });
        }
    }

    /// Takes the bar off the screen until its next change, so that other text can be printed.
    pub fn hide(&self) {
        if !self.bar.is_hidden() {
            _ = write!(io::stderr(), "\r\x1b[2K");
        }
    }

    pub fn set_position(&self, position: u64) {
        if self.started.elapsed().as_millis() > 500 {
            self.bar.set_position(position);
        }
    }
}
