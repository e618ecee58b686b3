mod ingest;
mod model;
mod notify;
mod source;
mod trigger;
mod yaml;
