//! The advisory signal between processes. Each waiter has a datagram socket whose name says what it
//! waits for. A missed signal costs only time, because every waiter also looks again by itself.

use std::cell::LazyCell;
use std::hash::Hasher;
use std::os::unix::net::UnixDatagram;
use std::path::{Path, PathBuf};
use std::sync::atomic::{AtomicU64, Ordering};
use std::time::Duration;

use foldhash::HashSet;

use super::file::side_folder;
use crate::exchange::JOBS;

pub(crate) struct Notifier {
    /// `None` where no socket can be made, as in a folder whose path is too long.
    socket: Option<(tokio::net::UnixDatagram, PathBuf)>,
}

impl Notifier {
    /// Listens for a topic or a conversation. Make it before looking, so that nothing falls between.
    pub(super) fn new(database: &Path, subject: &str) -> Self {
        static SERIAL: AtomicU64 = AtomicU64::new(0);
        let name = format!(
            "{}-{:x}-{:x}",
            tag(subject),
            std::process::id(),
            SERIAL.fetch_add(1, Ordering::Relaxed)
        );
        let path = folder(database).join(name);
        Self { socket: tokio::net::UnixDatagram::bind(&path).ok().map(|socket| (socket, path)) }
    }

    /// Waits for a signal, or for `recheck` if none comes.
    pub async fn wait(&self, recheck: Duration) {
        let Some((socket, _)) = &self.socket else { return tokio::time::sleep(recheck).await };
        tokio::time::timeout(recheck, socket.recv(&mut [0])).await.ok();
        while socket.try_recv(&mut [0]).is_ok() {}
    }
}

impl Drop for Notifier {
    fn drop(&mut self) {
        self.socket.iter().for_each(|(_, path)| drop(std::fs::remove_file(path)));
    }
}

/// Wakes those who wait for any of `subjects`.
pub(super) fn notify(database: &Path, subjects: &[&str]) {
    notify_lazily(database, subjects.contains(&JOBS), &|| {
        subjects.iter().map(|subject| (*subject).to_owned()).collect()
    });
}

/// The same, for [`JOBS`] if `has_job`, and for subjects that are listed only if anyone else waits.
pub(super) fn notify_lazily(database: &Path, has_job: bool, subjects: &dyn Fn() -> Vec<String>) {
    let Ok(entries) = std::fs::read_dir(folder(database)) else { return };
    let tags = LazyCell::new(|| subjects().iter().map(|own| tag(own)).collect::<HashSet<_>>());
    let is_waiting = |entry: &std::fs::DirEntry| {
        let name = entry.file_name();
        let own = name.to_str().and_then(|name| Some(name.split_once('-')?.0));
        own.is_some_and(|own| if own == tag(JOBS) { has_job } else { tags.contains(own) })
    };
    for path in entries.flatten().filter(is_waiting).map(|entry| entry.path()) {
        let sent = UnixDatagram::unbound().and_then(|socket| {
            socket.set_nonblocking(true).and_then(|()| socket.send_to(&[0], &path))
        });
        // Its waiter was killed.
        if sent.is_err_and(|error| error.kind() == std::io::ErrorKind::ConnectionRefused) {
            std::fs::remove_file(&path).ok();
        }
    }
}

fn folder(database: &Path) -> PathBuf {
    crate::exchange::short_path(&side_folder(database)).to_owned()
}

fn tag(subject: &str) -> String {
    let mut hasher = siphasher::sip::SipHasher13::new();
    hasher.write(subject.as_bytes());
    format!("{:08x}", hasher.finish() as u32)
}
