//! One request's story, from the audit trail.

use anyhow::ensure;
use resetd_log::Log;
use serde::Serialize;

// The released name, which other programs may use.
pub use self::Row as Moment;
use super::fields::{Fields, printable};
use super::index::{Finder, Term, Wanted};

/// Callers choose correlation ids, so one could stand for any number of requests.
const MAX_RECORDS: usize = 20_000;

/// Safe to print on a terminal, but not escaped for HTML.
#[derive(Serialize)]
pub struct Row {
    pub timestamp: String,
    pub event: String,
    pub details: String,
}

impl From<&Fields> for Row {
    fn from(fields: &Fields) -> Self {
        Self {
            timestamp: printable(fields.text("timestamp").unwrap_or_default()),
            event: printable(fields.event()),
            details: fields.details(),
        }
    }
}

/// The records with this correlation id, and refused uses of its token, which have ids of their own.
pub fn timeline(log: &dyn Log, correlation_id: &str) -> anyhow::Result<Vec<Row>> {
    Ok(records(log, correlation_id)?.iter().map(|(_, fields)| Row::from(fields)).collect())
}

/// The records behind [`timeline`], each with its line as it was signed.
pub fn records(log: &dyn Log, correlation_id: &str) -> anyhow::Result<Vec<(String, Fields)>> {
    find(&mut Finder::open(log, None)?, correlation_id)
}

/// As [`records`], through an index.
pub fn find(finder: &mut Finder<'_>, correlation_id: &str) -> anyhow::Result<Vec<(String, Fields)>> {
    let mut tokens = Vec::<String>::new();
    let mut found = read(finder, correlation_id, &mut tokens)?;
    // Without an index that pass has seen all that follows each token's issue.
    if finder.has_index() && !tokens.is_empty() {
        found = read(finder, correlation_id, &mut tokens)?;
    }
    Ok(found)
}

fn read(
    finder: &mut Finder<'_>,
    id: &str,
    tokens: &mut Vec<String>,
) -> anyhow::Result<Vec<(String, Fields)>> {
    let wanted = Wanted::any(tokens.iter().map(|jti| Term::Token.of(jti)).chain([Term::Story.of(id)]));
    let mut found = Vec::new();
    finder.lines(&wanted, |line| {
        let line = String::from_utf8_lossy(line);
        if !line.contains(id) && !tokens.iter().any(|jti| line.contains(jti)) {
            return Ok(());
        }
        let Some(fields) = Fields::read(line.as_bytes()) else { return Ok(()) };
        let jti = fields.text("jti").map(str::to_owned);
        let is_known = jti.as_ref().is_some_and(|jti| tokens.contains(jti));
        if is_known || fields.text("correlation_id") == Some(id) {
            ensure!(
                found.len() < MAX_RECORDS,
                "over {MAX_RECORDS} records have that id; use `resetd audit search`"
            );
            tokens.extend(jti.filter(|_| !is_known && fields.event() == "token.issued"));
            found.push((line.into_owned(), fields));
        }
        Ok(())
    })?;
    Ok(found)
}
