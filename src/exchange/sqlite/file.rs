//! Opening the file: its format version, its locks, and the one way to write to it.

use std::fs::File;
use std::os::unix::fs::OpenOptionsExt;
use std::path::{Path, PathBuf};
use std::time::{Duration, Instant};

use rusqlite::config::DbConfig;
use rusqlite::{
    Connection, ErrorCode, OpenFlags, OptionalExtension, Transaction, TransactionBehavior,
};

use crate::exchange::{Done, ExchangeError};

/// Entry N brings a file from version N to N + 1. Entries are only ever added.
const MIGRATIONS: &[&str] = &[include_str!("v1.sql"), include_str!("v2.sql")];
/// "xmlp", so that another program's database is never taken for an empty exchange.
const APPLICATION_ID: i64 = 0x786d_6c70;

pub(super) struct Store {
    pub connection: Connection,
    pub path: PathBuf,
    /// Writers queue on this in the kernel. SQLite's own wait polls, and starves some of a crowd.
    write_lock: File,
}

#[derive(Clone, Copy, PartialEq)]
pub(super) enum Opener {
    Script,
    /// It checks the whole file first. `relaxed` trades the last commits at a power cut for speed.
    Pump {
        relaxed: bool,
    },
}

impl Store {
    pub fn open(path: &Path, opener: Opener) -> Done<Self> {
        let path = real_path(path).map_err(|error| failure(path, error))?;
        let write_lock = side_file(&path, "write.lock").map_err(|error| failure(&path, error))?;
        write_lock.lock().map_err(|error| failure(&path, error))?;
        // Checking all of it is too slow for every script, so they do it only once someone has failed.
        let doubt = side_folder(&path).join("doubted");
        let connection = inspect(&path, opener != Opener::Script || doubt.exists())
            .and_then(|version| connect(&path, opener, version).map_err(|e| explain(&path, &e)))
            .inspect_err(|_| drop(File::create(&doubt)))?;
        std::fs::remove_file(doubt).ok();
        write_lock.unlock().map_err(|error| failure(&path, error))?;
        Ok(Self { connection, path, write_lock })
    }

    /// Runs `work` in one transaction, which takes the write lock at its start.
    pub fn write<T>(
        &mut self,
        work: impl FnOnce(&Transaction<'_>) -> rusqlite::Result<T>,
    ) -> Done<T> {
        self.write_lock.lock().map_err(|error| failure(&self.path, error))?;
        let result = self
            .connection
            .transaction_with_behavior(TransactionBehavior::Immediate)
            .and_then(|transaction| {
                let value = work(&transaction)?;
                transaction.commit().map(|()| value)
            });
        self.write_lock.unlock().ok();
        self.checked(result)
    }

    /// Runs `work` on one snapshot, since sealing the log moves entries from one table to another.
    pub fn read<T>(&self, work: impl FnOnce(&Connection) -> rusqlite::Result<T>) -> Done<T> {
        self.checked(self.connection.unchecked_transaction().and_then(|snapshot| work(&snapshot)))
    }

    pub fn has_failed(&self) -> bool {
        self.connection.db_config(DbConfig::SQLITE_DBCONFIG_NO_CKPT_ON_CLOSE) != Ok(false)
    }

    /// Moves the write-ahead log into the file, so that the file alone is whole. SQLite does this by itself only
    /// for the last connection to close.
    pub fn close(self) {
        if !self.has_failed() {
            self.connection.execute_batch("PRAGMA wal_checkpoint(PASSIVE)").ok();
        }
    }

    fn checked<T>(&self, result: rusqlite::Result<T>) -> Done<T> {
        result.map_err(|error| {
            // Closing would otherwise copy the write-ahead log into a file that may be damaged or out of room.
            self.connection.set_db_config(DbConfig::SQLITE_DBCONFIG_NO_CKPT_ON_CLOSE, true).ok();
            explain(&self.path, &error)
        })
    }
}

/// Takes the lock that only one pump can hold. The system lets go of it when the process dies.
pub(super) fn lock_for_pump(path: &Path) -> Done<File> {
    let lock = real_path(path)
        .and_then(|path| side_file(&path, "pump.lock"))
        .map_err(|error| failure(path, error))?;
    // A child that a killed pump was just starting holds the lock for an instant longer.
    let deadline = Instant::now() + Duration::from_millis(500);
    while lock.try_lock().is_err() {
        if Instant::now() > deadline {
            return Err(failure(
                path,
                "another pump is using it; reach that one with send --url, or give this one its own exchange",
            ));
        }
        std::thread::sleep(Duration::from_millis(10));
    }
    Ok(lock)
}

/// The folder beside the file that holds its locks and its waiters' sockets.
pub(super) fn side_folder(path: &Path) -> PathBuf {
    let mut folder = path.as_os_str().to_owned();
    folder.push("-sync");
    folder.into()
}

pub(super) fn setting<T: rusqlite::types::FromSql>(
    connection: &Connection,
    name: &str,
) -> rusqlite::Result<Option<T>> {
    connection
        .prepare_cached("SELECT value FROM settings WHERE name = ?")?
        .query_row([name], |row| row.get(0))
        .optional()
}

pub(super) fn set(
    connection: &Connection,
    name: &str,
    value: impl rusqlite::ToSql,
) -> rusqlite::Result<()> {
    connection
        .prepare_cached("INSERT OR REPLACE INTO settings VALUES (?, ?)")?
        .execute((name, value))
        .map(drop)
}

/// The size of the pages that are in use.
pub(super) fn used_bytes(connection: &Connection) -> rusqlite::Result<i64> {
    let number =
        |pragma| connection.prepare_cached(pragma)?.query_row([], |row| row.get::<_, i64>(0));
    Ok((number("PRAGMA page_count")? - number("PRAGMA freelist_count")?)
        * number("PRAGMA page_size")?)
}

/// Creates the file if need be, for its owner alone, and resolves links so that all share its locks.
fn real_path(path: &Path) -> std::io::Result<PathBuf> {
    if !path.exists() {
        path.parent().map_or(Ok(()), std::fs::create_dir_all)?;
        // Closing any descriptor of a database drops this process's locks on it, so one that
        // exists is never opened here.
        File::options()
            .write(true)
            .create_new(true)
            .mode(0o600)
            .open(path)
            .map(drop)
            .or_else(|error| path.exists().then_some(()).ok_or(error))?;
    }
    path.canonicalize()
}

fn side_file(path: &Path, name: &str) -> std::io::Result<File> {
    std::fs::create_dir_all(side_folder(path))?;
    File::options().create(true).append(true).open(side_folder(path).join(name))
}

/// The file's format version, found without writing to it.
fn inspect(path: &Path, thoroughly: bool) -> Done<usize> {
    let look = || {
        let connection = Connection::open_with_flags(path, OpenFlags::SQLITE_OPEN_READ_ONLY)?;
        connection.busy_timeout(TIMEOUT)?;
        let number = |query| connection.query_row(query, [], |row| row.get::<_, i64>(0));
        let (id, version) = (number("PRAGMA application_id")?, number("PRAGMA user_version")?);
        // Counting them parses the whole schema.
        let tables = if id == 0 { number("SELECT count(*) FROM sqlite_schema")? } else { 0 };
        let facts = (id, version, tables);
        let check =
            || connection.query_row("PRAGMA quick_check(1)", [], |row| row.get::<_, String>(0));
        Ok((facts, if thoroughly { check()? } else { "ok".to_owned() }))
    };
    match look().map_err(|error| explain(path, &error))? {
        ((0, 0, 0), _) => Ok(0),
        ((APPLICATION_ID, version, _), _) if version > MIGRATIONS.len() as i64 => {
            let known = MIGRATIONS.len();
            Err(failure(
                path,
                format!(
                    "its format version is {version}, which is newer than this xmlpump's {known}; it is left untouched"
                ),
            ))
        }
        ((APPLICATION_ID, version @ 1.., _), verdict) if verdict == "ok" => Ok(version as usize),
        ((APPLICATION_ID, ..), verdict) => {
            Err(failure(path, format!("{DAMAGED} ({})", verdict.replace('\n', " "))))
        }
        _ => Err(failure(path, "it is some other program's database, and is left untouched")),
    }
}

fn connect(path: &Path, opener: Opener, version: usize) -> rusqlite::Result<Connection> {
    let mut connection = Connection::open(path)?;
    connection.busy_timeout(TIMEOUT)?;
    // A file whose schema cannot be read stays as it is.
    connection.set_db_config(DbConfig::SQLITE_DBCONFIG_NO_CKPT_ON_CLOSE, true)?;
    connection.set_prepared_statement_cache_capacity(64);
    let synchronous = if opener == (Opener::Pump { relaxed: true }) { "NORMAL" } else { "FULL" };
    // On macOS, only `fullfsync` empties the drive's own cache. Elsewhere it changes nothing.
    connection.execute_batch(&format!(
        "PRAGMA fullfsync = ON; PRAGMA journal_mode = WAL; PRAGMA synchronous = {synchronous}; \
         PRAGMA journal_size_limit = 16777216; PRAGMA wal_autocheckpoint = 4000; \
         PRAGMA cache_size = -4096"
    ))?;
    if version < MIGRATIONS.len() {
        let transaction = connection.transaction_with_behavior(TransactionBehavior::Immediate)?;
        MIGRATIONS[version..]
            .iter()
            .try_for_each(|migration| transaction.execute_batch(migration))?;
        transaction.execute_batch(&format!(
            "PRAGMA application_id = {APPLICATION_ID}; PRAGMA user_version = {}",
            MIGRATIONS.len()
        ))?;
        transaction.commit()?;
    }
    connection.set_db_config(DbConfig::SQLITE_DBCONFIG_NO_CKPT_ON_CLOSE, false)?;
    Ok(connection)
}

fn explain(path: &Path, error: &rusqlite::Error) -> ExchangeError {
    match error.sqlite_error_code() {
        Some(ErrorCode::DatabaseCorrupt | ErrorCode::NotADatabase) => {
            failure(path, format!("{DAMAGED} ({error})"))
        }
        Some(ErrorCode::DiskFull | ErrorCode::SystemIoFailure) => failure(
            path,
            format!(
                "it cannot be written; the disk may be full ({error}). What was stored before is safe"
            ),
        ),
        _ => failure(path, error),
    }
}

pub(super) fn failure(path: &Path, why: impl std::fmt::Display) -> ExchangeError {
    ExchangeError(format!("the exchange {}: {why}", path.display()))
}

const DAMAGED: &str =
    "the file is damaged; restore it from a backup, or move it away to start afresh";
/// Only another program's long transaction, or a checkpoint, can make anyone wait on SQLite itself.
const TIMEOUT: Duration = Duration::from_secs(60);
