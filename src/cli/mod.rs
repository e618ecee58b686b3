//! The command line, with one file for each command. Results go to standard output, all else to standard error.

mod ack;
mod allocator;
mod backtest;
mod backup;
mod check;
mod client;
mod completions;
mod datasets;
mod given;
mod history;
mod import_data;
mod import_honeycomb;
mod init;
mod messages;
mod move_state;
mod notify_test;
mod output;
mod query;
mod resend;
mod routes;
mod run;
mod schema;
mod silence;
mod status;
mod summary;
mod test;
mod tune;

use std::path::PathBuf;
use std::process::ExitCode;

use clap::{Args, Parser, Subcommand};

use crate::config::{self, Config};
use crate::yaml::Report;

/// Alerts on rates of change: exact, explained, and the same in a backtest as in production.
#[derive(Parser)]
#[command(name = "ratewatch", version)]
struct Cli {
    #[command(subcommand)]
    command: Command,
}

#[derive(Subcommand)]
enum Command {
    /// Run the service
    Run(run::Run),
    /// Report every error in the configuration and the triggers
    Check(check::Check),
    /// Replay triggers over history, sending nothing
    Backtest(backtest::BacktestCommand),
    /// Print one value for each bucket of time
    Query(query::QueryCommand),
    /// Find the threshold that would have alerted as often as asked
    Tune(tune::Tune),
    /// Run the unit tests of triggers
    Test(test::Test),
    /// Show the datasets and columns that have arrived
    Datasets(datasets::Datasets),
    /// Bring in rows or triggers
    #[command(subcommand)]
    Import(Import),
    /// Show how the running service is doing
    Status(status::Status),
    /// Keep alerts from notifying for a while
    #[command(subcommand)]
    Silence(silence::SilenceCommand),
    /// Stop firing alerts from repeating and escalating
    Ack(ack::Ack),
    /// Show who would hear of an alert, when, and by which line
    Routes(routes::Routes),
    /// Try failed or waiting deliveries again, at once
    Resend(resend::Resend),
    /// Send a test message to a recipient
    NotifyTest(notify_test::NotifyTest),
    /// Copy the data folder of a running or stopped service
    Backup(backup::Backup),
    /// Move the alert state from the data folder to PostgreSQL
    MoveState(move_state::MoveState),
    /// Write a working configuration with triggers
    Init(init::Init),
    /// Print a JSON Schema for editors
    Schema(schema::Schema),
    /// Print a completion script for a shell
    Completions(completions::Completions),
}

#[derive(Subcommand)]
enum Import {
    /// Load the rows of a data file into the embedded store
    Data(import_data::ImportData),
    /// Turn Honeycomb's trigger JSON into trigger YAML
    Honeycomb(import_honeycomb::ImportHoneycomb),
}

#[derive(Args, Clone)]
struct ConfigOption {
    /// The configuration file
    #[arg(long = "config", short = 'c', value_name = "FILE", default_value = config::DEFAULT_PATH)]
    config_path: PathBuf,
}

impl ConfigOption {
    /// Loads only the given top-level keys of the configuration.
    fn load(&self, keys: &[&str]) -> anyhow::Result<Config> {
        let mut report = Report::default();
        let config = Config::load_keys(&self.config_path, |key| keys.contains(&key), &mut report);
        output::check_report(report).map(|()| config)
    }
}

fn pair(text: &str) -> Result<(String, String), &'static str> {
    text.split_once('=').map(|(name, value)| (name.to_owned(), value.to_owned())).ok_or("write it like host=web-1")
}

/// Runs the command line. Exits with 0 on success, 1 on an error or a failed check, and 2 on wrong usage.
pub fn main() -> ExitCode {
    allocator::tune();
    let command = Cli::parse().command;
    let runtime = tokio::runtime::Runtime::new().map_err(anyhow::Error::from);
    let outcome = runtime.and_then(|runtime| {
        let outcome = runtime.block_on(command.run());
        // Work that is stuck, such as a name lookup, must not keep the process alive.
        runtime.shutdown_timeout(std::time::Duration::from_secs(2));
        outcome
    });
    match outcome {
        Ok(()) => ExitCode::SUCCESS,
        Err(error) => output::exit_code(&error),
    }
}

impl Command {
    async fn run(self) -> anyhow::Result<()> {
        match self {
            Command::Run(command) => command.run().await,
            Command::Datasets(command) => command.run(),
            Command::Status(command) => command.run().await,
            Command::Silence(command) => command.run().await,
            Command::Ack(command) => command.run().await,
            Command::Routes(command) => command.run(),
            Command::Resend(command) => command.run().await,
            Command::Check(command) => command.run().await,
            Command::Backtest(command) => command.run().await,
            Command::Query(command) => command.run().await,
            Command::Tune(command) => command.run().await,
            Command::Import(Import::Data(command)) => command.run().await,
            Command::Import(Import::Honeycomb(command)) => command.run(),
            Command::NotifyTest(command) => command.run().await,
            Command::Test(command) => command.run().await,
            Command::Backup(command) => command.run(),
            Command::MoveState(command) => command.run().await,
            Command::Init(command) => command.run(),
            Command::Schema(command) => command.run(),
            Command::Completions(command) => command.run(),
        }
    }
}
