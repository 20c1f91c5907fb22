//! The exchange in one SQLite file, which the pump and any number of scripts and workers share.

mod bell;
mod board;
mod claims;
mod file;
mod journal;
mod retention;

pub(crate) use bell::Bell;
pub(crate) use board::{Board, Draft, Filter, Record, job_id};
pub(crate) use claims::{Job, Status};
pub(crate) use journal::Sqlite;
pub(crate) use retention::Retention;

/// Milliseconds since 1970, which is how times are stored.
fn millis(time: std::time::SystemTime) -> i64 {
    time.duration_since(std::time::UNIX_EPOCH).map_or(0, |since| since.as_millis() as i64)
}

fn now() -> i64 {
    millis(std::time::SystemTime::now())
}

fn time(millis: i64) -> std::time::SystemTime {
    // The last moment that RFC 3339 can write.
    const LATEST: i64 = 253_402_300_799_999;
    std::time::UNIX_EPOCH + std::time::Duration::from_millis(millis.clamp(0, LATEST) as u64)
}

fn as_date<S: serde::Serializer>(millis: &i64, serializer: S) -> Result<S::Ok, S::Error> {
    serializer.collect_str(&humantime::format_rfc3339_millis(time(*millis)))
}
