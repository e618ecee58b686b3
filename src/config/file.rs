//! The configuration file.

use std::collections::{BTreeMap, BTreeSet};
use std::net::{SocketAddr, ToSocketAddrs};
use std::path::{Path, PathBuf};
use std::sync::Arc;

use schemars::JsonSchema;
use serde::Deserialize;
use serde::de::IgnoredAny;
use url::Url;

use super::heartbeat::{Heartbeat, RawHeartbeat};
use super::routes::{Inhibition, Place, RawInhibition, RawRoute, Route, read_inhibitions, read_routes};
use super::rule_files::{RawRuleFiles, RuleFiles, read_rule_files};
use super::targets::{RawTarget, Target, read_targets};
use super::tls::{RawTls, read_tls};
use super::variables::substitute;
use crate::model::wording::{quote, suggest};
use crate::model::{Duration, Limits, Secret};
use crate::net::tls::ServerTls;
use crate::notify::{self, RawRecipient, RawSmtp, Recipient};
use crate::source::{RawSource, Source, read_sources};
use crate::state::SharedState;
use crate::store;
use crate::trigger::{CONSOLE, LOCAL_SOURCE, Trigger};
use crate::yaml::{self, Content, Diagnostic, File, List, Node, Report, Section};

pub const DEFAULT_PATH: &str = "ratewatch.yaml";
const DEFAULT_LISTEN: SocketAddr = SocketAddr::new(std::net::IpAddr::V4(std::net::Ipv4Addr::LOCALHOST), 7280);
const LEAST_MEMORY_MIB: usize = 32;

/// The configuration of ratewatch. Every key is optional, and paths are relative to this file.
#[derive(Default, Deserialize, JsonSchema)]
#[serde(default, deny_unknown_fields)]
#[schemars(rename = "Configuration")]
pub struct RawConfig {
    /// The address to serve on. Default: `127.0.0.1:7280`.
    listen: Option<String>,
    /// A further address that takes only OTLP over gRPC, such as `127.0.0.1:4317`. `listen` takes that too.
    grpc_listen: Option<String>,
    /// A certificate and its key, to serve HTTPS instead of HTTP.
    #[schemars(with = "Option<RawTls>")]
    #[serde(rename = "tls")]
    _tls: Option<IgnoredAny>,
    /// The address at which people reach the service, for links in notifications.
    public_url: Option<String>,
    /// Further host names under which a service without tokens may be asked.
    allowed_hosts: List<String>,
    /// Where rows and alert state are kept. Default: `data`.
    data_dir: Option<PathBuf>,
    /// Trigger files, and folders that are searched for them. Default: `triggers`.
    triggers: Option<List<PathBuf>>,
    /// Prometheus's rule files, with the source that evaluates them.
    #[schemars(with = "Option<List<RawRuleFiles>>")]
    #[serde(rename = "prometheus_rules")]
    _prometheus_rules: Option<IgnoredAny>,
    /// How long rows are kept after they arrive; longer where a trigger looks further back. Default: `7d`.
    retention: Option<Duration>,
    /// How long state changes and deliveries are kept. Default: `30d`.
    history_retention: Option<Duration>,
    /// How far back missed ticks are evaluated after downtime. Default: `1h`.
    catch_up: Option<Duration>,
    /// The most memory that stored rows take, in MiB. Default: 1024.
    memory_mib: Option<usize>,
    /// Added to the labels of every alert, and to the keys by which pagers tell incidents apart. Such as `{env: prod}`.
    #[schemars(with = "BTreeMap<String, serde_json::Value>")]
    labels: BTreeMap<String, String>,
    /// Collects this machine's figures into the dataset `host`.
    collect_host: bool,
    /// Pages of Prometheus or OpenMetrics text to read into the dataset `metrics`.
    #[schemars(with = "Option<List<RawTarget>>")]
    #[serde(rename = "scrape")]
    _scrape: Option<IgnoredAny>,
    /// Who can be notified, by name.
    #[schemars(with = "Option<BTreeMap<String, RawRecipient>>")]
    #[serde(rename = "recipients")]
    _recipients: Option<IgnoredAny>,
    /// Who hears of which alerts, besides the recipients that a trigger names.
    #[schemars(with = "Option<List<RawRoute>>")]
    #[serde(rename = "routes")]
    _routes: Option<IgnoredAny>,
    /// Which alerts are held back while another is firing.
    #[schemars(with = "Option<List<RawInhibition>>")]
    #[serde(rename = "inhibit")]
    _inhibit: Option<IgnoredAny>,
    /// The mail server for email recipients.
    #[schemars(with = "Option<RawSmtp>")]
    #[serde(rename = "smtp")]
    _smtp: Option<IgnoredAny>,
    /// The tokens of each role, or `none` to serve anyone on any address.
    #[schemars(with = "Option<TokensSchema>")]
    #[serde(rename = "tokens")]
    _tokens: Option<IgnoredAny>,
    /// Servers that hold rows, by the name that a trigger gives under `source`.
    #[schemars(with = "Option<BTreeMap<String, RawSource>>")]
    #[serde(rename = "sources")]
    _sources: Option<IgnoredAny>,
    /// A PostgreSQL URL, for replicas that share their alert state. Default: a file in `data_dir`.
    state: Option<Secret>,
    /// A URL to ping while evaluation and delivery are healthy.
    heartbeat: Option<RawHeartbeat>,
    /// Raises or lowers the bounds on input.
    limits: Limits,
}

/// An empty or absent list grants nobody.
#[derive(Clone, Debug, Default, Deserialize, JsonSchema)]
#[serde(default, deny_unknown_fields)]
pub struct Tokens {
    /// May write rows.
    pub ingest: List<Secret>,
    /// May read rows, state and the page.
    pub read: List<Secret>,
    /// May do everything.
    pub admin: List<Secret>,
}

struct TokensSchema;

impl JsonSchema for TokensSchema {
    fn schema_name() -> std::borrow::Cow<'static, str> {
        "Access".into()
    }

    fn json_schema(generator: &mut schemars::SchemaGenerator) -> schemars::Schema {
        schemars::json_schema!({"anyOf": [generator.subschema_for::<Tokens>(), {"const": "none"}]})
    }
}

#[derive(Clone, Debug)]
pub enum Access {
    /// No `tokens`: open, and only on loopback.
    Loopback,
    /// `tokens: none`.
    Open,
    Tokens(Tokens),
}

pub struct Config {
    pub listen: SocketAddr,
    pub grpc_listen: Option<SocketAddr>,
    pub tls: Option<ServerTls>,
    pub public_url: Option<Url>,
    pub allowed_hosts: Vec<String>,
    pub data_dir: PathBuf,
    pub triggers: Vec<PathBuf>,
    pub rule_files: Vec<RuleFiles>,
    /// The folder that is read, if it exists, when `triggers` is not written.
    pub default_triggers: Option<PathBuf>,
    /// The files that `${file:PATH}` has read.
    pub included: Vec<PathBuf>,
    pub labels: BTreeMap<String, String>,
    pub retention: Duration,
    pub history_retention: Duration,
    pub catch_up: Duration,
    pub memory: usize,
    pub collect_host: bool,
    pub scrape: Vec<Arc<Target>>,
    pub recipients: BTreeMap<String, Recipient>,
    /// Includes recipients that have an error, so that it is not reported again for each trigger that names them.
    pub recipient_places: BTreeMap<String, Place>,
    pub routes: Vec<Route>,
    pub inhibitions: Vec<Inhibition>,
    /// The remote ones.
    pub sources: BTreeMap<String, Arc<dyn Source>>,
    /// Includes sources that have an error, for the same reason.
    pub source_names: BTreeSet<String>,
    /// Absent if the state is kept in `data_dir`.
    pub state: Option<SharedState>,
    pub access: Access,
    pub heartbeat: Option<Heartbeat>,
    pub limits: Limits,
}

impl Config {
    /// Reads the file. Errors go to `report`, and a key that has one takes its default.
    pub fn load(path: &Path, report: &mut Report) -> Config {
        Config::load_keys(path, |_| true, report)
    }

    /// Reads only some keys, so that a command works even if the variables in the other keys are not set.
    /// The default file need not exist.
    pub fn load_keys(path: &Path, is_wanted: impl Fn(&str) -> bool, report: &mut Report) -> Config {
        let is_absent = path == Path::new(DEFAULT_PATH) && !path.exists();
        let file = if is_absent {
            None
        } else {
            File::read(path, Limits::default().yaml_bytes).map_err(|error| report.push(error)).ok()
        };
        let folder = path.parent().unwrap_or(Path::new(""));
        Config::from_file(
            file.unwrap_or(File::new(path.display().to_string(), String::new())),
            folder,
            is_wanted,
            report,
        )
    }

    pub fn from_file(mut file: File, folder: &Path, is_wanted: impl Fn(&str) -> bool, report: &mut Report) -> Config {
        file.may_hold_secrets = true;
        let file = Arc::new(file);
        let mut documents = yaml::parse(&file, report).unwrap_or_default().into_iter();
        let mut root = documents.next().unwrap_or(Node { span: 0..0, content: Content::Null });
        if let Some(second) = documents.next() {
            report.error(&file, second.span, "the configuration is one document; remove the `---` above this line");
        }
        if let Content::Map(entries) = &mut root.content {
            entries.retain(|(key, _)| key.text().is_some_and(&is_wanted));
        }
        let (mut unset, mut included) = (Report::default(), Vec::new());
        root.for_each_scalar(&mut |text, span| match substitute(text, folder, &mut included, |name| {
            std::env::var(name).ok()
        }) {
            Ok(substituted) => *text = substituted,
            Err(error) => unset.error(&file, span.clone(), error),
        });
        let mut found = Report::default();
        let config = read_config(&mut Section::new(&file, &root, folder, &mut found));
        // A value whose variable is not set has been reported, so other errors at that place are dropped.
        let spans =
            |report: &Report| Vec::from_iter(report.0.iter().filter_map(|error| Some(error.place.as_ref()?.1.clone())));
        let unset_spans = spans(&unset);
        found.0.retain(|error| error.place.as_ref().is_none_or(|(_, span)| !unset_spans.contains(span)));
        report.0.extend(unset.0.into_iter().chain(found.0));
        Config { included, ..config }
    }

    /// The remote source of that name, or none for the embedded store.
    pub fn source(&self, name: &str) -> Result<Option<Arc<dyn Source>>, String> {
        match self.sources.get(name) {
            None if name != LOCAL_SOURCE => {
                let hint = suggest(name, self.sources.keys().map(String::as_str).chain([LOCAL_SOURCE]));
                Err(format!("the configuration has no source {}; {hint}", quote(name)))
            }
            found => Ok(found.cloned()),
        }
    }

    /// An error for each recipient that `trigger` names and this does not have.
    pub fn unknown_recipients(&self, trigger: &Trigger) -> Vec<Diagnostic> {
        let unknown = trigger
            .notify
            .iter()
            .flatten()
            .filter(|name| *name != CONSOLE && !self.recipient_places.contains_key(*name));
        let errors = unknown.map(|name| {
            let hint = suggest(name, self.recipient_places.keys().map(String::as_str).chain([CONSOLE]));
            trigger.origin.error("notify", format!("the configuration has no recipient {}; {hint}", quote(name)))
        });
        errors.collect()
    }

    /// The scheme that the service speaks.
    pub fn scheme(&self) -> &'static str {
        if self.tls.is_some() { "https" } else { "http" }
    }

    /// A link to `path` on this service.
    pub fn link(&self, path: &str) -> String {
        match &self.public_url {
            Some(url) => format!("{}{path}", url.as_str().trim_end_matches('/')),
            None => format!("{}://{}{path}", self.scheme(), crate::net::reachable(self.listen)),
        }
    }

    /// The default folder of triggers, if none is named and it did not exist when the configuration was read.
    pub fn missing_trigger_folder(&self) -> Option<&PathBuf> {
        self.default_triggers.as_ref().filter(|_| self.triggers.is_empty())
    }

    pub fn store_options(&self) -> store::Options {
        store::Options::new(self.limits, self.memory)
    }
}

fn read_config(yaml: &mut Section) -> Config {
    let raw: RawConfig = yaml.read();
    let access = read_access(yaml);
    let listen =
        raw.listen.and_then(|address| read_listen(yaml, "listen", &address, &access)).unwrap_or(DEFAULT_LISTEN);
    let grpc_listen = raw.grpc_listen.and_then(|address| read_listen(yaml, "grpc_listen", &address, &access));
    if grpc_listen == Some(listen) && listen.port() != 0 {
        yaml.error("grpc_listen", "`listen` has this address, and takes gRPC already; remove `grpc_listen`");
    }
    if raw.memory_mib.is_some_and(|mib| mib < LEAST_MEMORY_MIB) {
        yaml.error("memory_mib", format!("this is too little memory to work in; give at least {LEAST_MEMORY_MIB}"));
    }
    for (key, length) in [("retention", raw.retention), ("history_retention", raw.history_retention)] {
        if length == Some(Duration::ZERO) {
            yaml.error(key, format!("`{key}` cannot be zero; write a length such as `7d`"));
        }
    }
    let default_triggers = raw.triggers.is_none().then(|| yaml.folder.join("triggers"));
    let written = raw.triggers.unwrap_or_default().0.into_iter().map(|path| yaml.folder.join(path));
    let triggers = written.chain(default_triggers.clone().filter(|folder| folder.exists())).collect();
    let catch_up = raw.catch_up.unwrap_or(Duration::hours(1));
    Config {
        listen,
        grpc_listen,
        tls: read_tls(yaml),
        public_url: raw.public_url.and_then(|url| yaml.check("public_url", crate::net::parse_url(&url.into()))),
        allowed_hosts: raw.allowed_hosts.0,
        data_dir: yaml.folder.join(raw.data_dir.unwrap_or("data".into())),
        triggers,
        rule_files: read_rule_files(yaml),
        default_triggers,
        included: Vec::new(),
        labels: raw.labels,
        retention: raw.retention.unwrap_or(Duration::days(7)),
        history_retention: raw.history_retention.unwrap_or(Duration::days(30)),
        catch_up,
        memory: raw.memory_mib.unwrap_or(1_024).saturating_mul(1 << 20),
        collect_host: raw.collect_host,
        scrape: read_targets(yaml),
        recipients: notify::read_recipients(yaml, catch_up),
        recipient_places: names_under(yaml, "recipients").collect(),
        routes: read_routes(yaml),
        inhibitions: read_inhibitions(yaml),
        sources: read_sources(yaml, raw.limits),
        source_names: names_under(yaml, "sources").map(|(name, _)| name).collect(),
        state: raw
            .state
            .filter(|url| !url.expose().is_empty())
            .and_then(|url| yaml.check("state", SharedState::new(url, yaml.folder))),
        access,
        heartbeat: raw.heartbeat.and_then(|raw| {
            let heartbeat = Heartbeat::new(raw, &mut yaml.at(yaml.node.at(&["heartbeat"])));
            yaml.check("heartbeat", heartbeat)
        }),
        limits: raw.limits,
    }
}

fn names_under(yaml: &Section, key: &str) -> impl Iterator<Item = (String, Place)> {
    let names = yaml.node.get(key).into_iter().flat_map(Node::entries);
    names.filter_map(|(name, _)| Some((name.text()?.to_owned(), Place::new(yaml, name.span.clone()))))
}

fn read_listen(yaml: &mut Section, key: &str, address: &str, access: &Access) -> Option<SocketAddr> {
    let resolved = address.to_socket_addrs().ok().and_then(|found| found.min_by_key(SocketAddr::is_ipv6));
    match resolved {
        None => {
            yaml.error(key, "this is not an address to listen on; write a host and a port, such as `127.0.0.1:7280`")
        }
        Some(address) if matches!(access, Access::Loopback) && !address.ip().is_loopback() => {
            let advice = "add `tokens`, or `tokens: none` to serve anyone";
            yaml.error(key, format!("{address} is open to other machines, and no `tokens` are set; {advice}"));
        }
        Some(_) => {}
    }
    resolved
}

fn read_access(yaml: &mut Section) -> Access {
    match yaml.node.get("tokens") {
        None => Access::Loopback,
        Some(node) if node.text() == Some("none") => Access::Open,
        Some(node) => {
            let tokens: Tokens = yaml.at(node).read();
            for token in node.entries().iter().flat_map(|(_, list)| list.items()) {
                if token.text().is_some_and(|token| token.is_empty() || token.trim() != token) {
                    yaml.error_at(
                        &token.span,
                        "this token is empty or has spaces around it; check the variable that it comes from",
                    );
                }
            }
            Access::Tokens(tokens)
        }
    }
}
