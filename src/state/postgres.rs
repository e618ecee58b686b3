//! State in PostgreSQL, shared by replicas.

use std::path::Path;

use crate::model::Secret;
use crate::net::postgres::PostgresPool;

pub struct SharedState {
    url: Secret,
    pool: PostgresPool,
}

impl SharedState {
    pub fn new(url: Secret, folder: &Path) -> Result<SharedState, String> {
        Ok(SharedState { pool: PostgresPool::new(&url, folder, None, 4)?, url })
    }
}
