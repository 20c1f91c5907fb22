//! The file behind the `plugboard` commands, and what it takes over from that tool's own database.

use std::path::{Path, PathBuf};
use std::sync::PoisonError;

use rusqlite::{Connection, OpenFlags};

use super::client::ExchangeClient;
use super::file::{failure, set, setting};
use crate::exchange::Done;

/// Opens the exchange at `path`. If that file is plugboard's own, it is left as it is, and the
/// exchange is a copy beside it. Gives the copy's path if this call has made it.
pub(crate) fn open_for_plugboard(path: &Path) -> Done<(ExchangeClient, Option<PathBuf>)> {
    let original = path.canonicalize().ok().filter(|path| is_plugboards(path));
    let mut own = path.as_os_str().to_owned();
    own.push(if original.is_some() { ".xmlpump" } else { "" });
    let client = ExchangeClient::open(own.as_ref())?;
    let mut store = client.store().lock().unwrap_or_else(PoisonError::into_inner);
    // The setting is there once a file has been prepared, or an organism has run on it.
    let is_new = |connection: &Connection| Ok(setting::<i64>(connection, "max_age")?.is_none());
    let mut is_copied = false;
    if store.read(is_new)? {
        if let Some(original) = &original {
            let name = original.to_str().ok_or_else(|| failure(path, "its path is not UTF-8"))?;
            let attached = store.connection.execute("ATTACH ? AS original", [name]);
            attached.map_err(|error| failure(path, error))?;
        }
        is_copied = store.write(|transaction| {
            if !is_new(transaction)? {
                return Ok(false);
            }
            original.as_ref().map_or(Ok(()), |_| transaction.execute_batch(COPY))?;
            set(transaction, "max_age", MAX_AGE).map(|()| original.is_some())
        })?;
        if original.is_some() {
            // Every later write would otherwise lock it too.
            let detached = store.connection.execute_batch("DETACH original");
            detached.map_err(|error| failure(path, error))?;
        }
    }
    drop(store);
    Ok((client, is_copied.then(|| own.into())))
}

/// A file that cannot be read is not, and opening it as an exchange then says why.
fn is_plugboards(path: &Path) -> bool {
    const QUERY: &str = "SELECT 1 FROM pragma_table_info('claims') WHERE name = 'runner_name'";
    Connection::open_with_flags(path, OpenFlags::SQLITE_OPEN_READ_ONLY)
        .and_then(|connection| connection.query_row(QUERY, [], |_| Ok(())))
        .is_ok()
}

/// plugboard deletes nothing for its age. This is a century, in milliseconds.
const MAX_AGE: i64 = 100 * 365 * 24 * 3600 * 1000;

/// A message is still a job unless a claim on it has ended. It is free when its last lease is over.
const COPY: &str = "
INSERT INTO main.messages
  SELECT NULL, id, topic, body, CAST(round(unixepoch(created_at, 'subsec') * 1000) AS INTEGER) AS at,
    parent_id, conversation_id, producer,
    iif(metadata_json IS NULL OR json_valid(metadata_json), metadata_json, json_quote(metadata_json))
  FROM original.messages ORDER BY at, rowid;
INSERT INTO main.claims
  SELECT NULL, message_id, worker_group, worker_instance_id,
    CAST(round(unixepoch(claimed_at, 'subsec') * 1000) AS INTEGER),
    CAST(round(unixepoch(lease_until, 'subsec') * 1000) AS INTEGER), status,
    CAST(round(unixepoch(completed_at, 'subsec') * 1000) AS INTEGER), NULL
  FROM original.claims ORDER BY rowid;
INSERT INTO main.jobs (seq, topic, free_at, is_follow_up)
  SELECT seq, topic, ifnull((SELECT max(lease_until) FROM main.claims WHERE message_id = m.id), 0),
    parent_id IS NOT NULL AND topic NOT GLOB '*.request'
  FROM main.messages m
  WHERE NOT EXISTS (SELECT 1 FROM main.claims WHERE message_id = m.id AND status != 'active');
";
