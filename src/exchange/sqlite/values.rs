//! The handlers' values, one row to a key.

use rusqlite::{Connection, OptionalExtension};

use super::client::ExchangeClient;
use super::file::{set, setting, used_bytes};
use super::log::STATE_BYTES;
use crate::exchange::{Done, Versioned};

impl ExchangeClient {
    pub async fn value(&self, key: &str) -> Done<Versioned> {
        let key = key.to_owned();
        self.with(move |store| store.read(|connection| read(connection, &key))).await
    }

    pub async fn set_value(&self, key: &str, value: Versioned) -> Done<bool> {
        let key = key.to_owned();
        self.with(move |store| store.write(|transaction| write(transaction, &key, &value))).await
    }
}

fn read(connection: &Connection, key: &str) -> rusqlite::Result<Versioned> {
    let row = connection
        .prepare_cached("SELECT version, value FROM handler_values WHERE key = ?")?
        .query_row([key], |row| <(i64, String)>::try_from(row));
    let (version, text) = row.optional()?.unwrap_or_default();
    Ok(Versioned { version: version.cast_unsigned(), text })
}

fn write(connection: &Connection, key: &str, value: &Versioned) -> rusqlite::Result<bool> {
    const WRITE: &str = "INSERT INTO handler_values VALUES (?1, ?2 + 1, ?3) \
        ON CONFLICT (key) DO UPDATE SET version = ?2 + 1, value = ?3 WHERE version = ?2";
    let before = used_bytes(connection)?;
    let row = (key, value.version.cast_signed(), &value.text);
    let is_written = connection.prepare_cached(WRITE)?.execute(row)? > 0;
    // Retention cannot delete them, so they must not push out messages.
    let state_bytes: i64 = setting(connection, STATE_BYTES)?.unwrap_or(0);
    set(connection, STATE_BYTES, state_bytes + used_bytes(connection)? - before)?;
    Ok(is_written)
}
