//! Fixtures: a real `nats-server`, and other tests run again on it.

use std::cell::RefCell;
use std::io::{BufRead, BufReader, Write};
use std::net::{TcpListener, TcpStream};
use std::ops::Range;
use std::process::{Command, Stdio};
use std::time::{Duration, Instant};

use rustix::process::Signal;

use crate::support::*;

pub struct Server {
    pub live: Live,
    pub folder: Project,
    pub port: String,
}

impl Server {
    pub fn start(configuration: &str) -> Self {
        Self::in_folder(Project::empty().with("nats.conf", configuration), "-1")
    }

    pub fn in_folder(folder: Project, port: &str) -> Self {
        let (live, port) = Self::spawn(&folder, port);
        Self { live, folder, port }
    }

    fn spawn(folder: &Project, port: &str) -> (Live, String) {
        let mut command = Command::new("nats-server");
        command.args(["-c", "nats.conf", "-js", "-sd", ".", "-a", "127.0.0.1", "-p", port]);
        let live = Live::new(
            command.current_dir(folder.path("")).stdout(Stdio::piped()).stderr(Stdio::piped()),
        );
        let port =
            live.logged("Listening for client connections").rsplit(':').next().unwrap().to_owned();
        live.logged("Server is ready");
        (live, port)
    }

    /// With SIGKILL, and on the same port.
    pub fn restart(mut self) -> Self {
        self.start_again();
        self
    }

    pub fn kill(&mut self) {
        self.live.child.kill().and_then(|()| self.live.child.wait()).unwrap();
    }

    /// It is killed first, if it still runs.
    pub fn start_again(&mut self) {
        self.kill();
        self.live = Self::spawn(&self.folder, &self.port).0;
    }

    /// A copy of its store at one moment.
    pub fn back_up(&self) -> Project {
        self.live.signal(Signal::STOP);
        let backup = self.copy_store();
        self.live.signal(Signal::CONT);
        backup
    }

    fn copy_store(&self) -> Project {
        let backup = Project::empty();
        copy(&self.folder, &backup, "jetstream");
        backup
    }

    /// Kills it, and puts back a part of a backup: [`WHOLE`], or a [`stream`] of a single server.
    pub fn restore(&mut self, backup: &Project, part: &str) {
        self.kill();
        std::fs::remove_dir_all(self.folder.path(part)).unwrap();
        copy(backup, &self.folder, part);
    }

    /// What the server says of one of the streams of the organism that has no name.
    pub fn info(&self, stream: &str) -> serde_json::Value {
        self.request(&format!("$JS.API.STREAM.INFO.xmlpump_organism_{stream}"), "")
    }

    /// The lines of `organism.yaml` that put an organism here.
    pub fn yaml(&self) -> String {
        format!("exchange: nats://127.0.0.1:{}\nnats: {{lease: 2s}}\n", self.port)
    }

    /// Sends a request as any client of the server could, and gives the answer.
    pub fn request(&self, subject: &str, body: &str) -> serde_json::Value {
        self.noted(subject, "", body)
    }

    /// The same, with the header in which an entry has its note.
    pub fn noted(&self, subject: &str, note: &str, body: &str) -> serde_json::Value {
        self.try_request(subject, note, body, PATIENCE).expect("the server answers")
    }

    fn try_request(
        &self,
        subject: &str,
        note: &str,
        body: &str,
        patience: Duration,
    ) -> Option<serde_json::Value> {
        let mut stream = TcpStream::connect(format!("127.0.0.1:{}", self.port)).unwrap();
        stream.set_read_timeout(Some(patience)).unwrap();
        let head = format!("NATS/1.0\r\nXmlpump-Note: {note}\r\n\r\n");
        let publish = format!(
            "HPUB {subject} answer {} {}\r\n{head}{body}",
            head.len(),
            head.len() + body.len()
        );
        write!(
            stream,
            "CONNECT {{\"verbose\":false,\"headers\":true}}\r\nSUB answer 1\r\n{publish}\r\n"
        )
        .unwrap();
        let mut lines = BufReader::new(stream).lines().map_while(Result::ok);
        lines.find(|line| line.starts_with('{'))?.parse().ok()
    }
}

pub const WHOLE: &str = "jetstream";

/// The folder in a store of one stream of the organism that has no name.
pub fn stream(kind: &str) -> String {
    format!("jetstream/$G/streams/xmlpump_organism_{kind}")
}

fn copy(from: &Project, to: &Project, part: &str) {
    let status = Command::new("cp").arg("-R").args([from.path(part), to.path(part)]).status();
    assert!(status.unwrap().success());
}

/// Three servers that make one JetStream cluster.
pub struct Servers(pub [Server; 3]);

impl Servers {
    pub fn start(configuration: &str) -> Self {
        let free = [(); 3].map(|()| TcpListener::bind("127.0.0.1:0").unwrap());
        let addresses = free.map(|socket| socket.local_addr().unwrap());
        let routes = addresses.map(|address| format!("nats://{address}")).join(", ");
        let mut servers = Self(addresses.map(|own| {
            let cluster = format!("cluster {{name: three, listen: {own}, routes: [{routes}]}}");
            Server::start(&format!("server_name: s{}\n{cluster}\n{configuration}", own.port()))
        }));
        servers.await_leader();
        servers
    }

    /// The lines of `organism.yaml` that put an organism here, with three replicas.
    pub fn yaml(&self) -> String {
        let urls = self.0.each_ref().map(|server| format!("nats://127.0.0.1:{}", server.port));
        format!("exchange: {}\nnats: {{lease: 2s, replicas: 3}}\n", urls.join(","))
    }

    /// Waits until a stream can have three replicas. All three servers must be running.
    fn await_leader(&mut self) {
        self.restart_until("the servers have a leader", 0..3, |servers| {
            let probe = r#"{"name": "probe", "num_replicas": 3}"#;
            servers.0[0].try_request("$JS.API.STREAM.CREATE.probe", "", probe, SECOND);
            servers.is_current("probe")
        });
    }

    /// Waits until a server that was away has every stream of the organism that has no name.
    pub fn await_caught_up(&mut self, which: usize) {
        self.restart_until("every replica is up to date", which..which + 1, |servers| {
            let streams = ["journal", "messages", "work", "results", "jobs"];
            streams.iter().all(|kind| servers.is_current(&format!("xmlpump_organism_{kind}")))
        });
    }

    /// In about one start of 30, NATS 2.10 leaves a server out of its cluster's elections, though
    /// all its routes are up. Only a restart brings it in.
    fn restart_until(&mut self, what: &str, servers: Range<usize>, holds: fn(&Self) -> bool) {
        for _ in 0..6 {
            let deadline = Instant::now() + 20 * SECOND;
            while Instant::now() < deadline {
                if holds(self) {
                    return;
                }
                std::thread::sleep(SECOND / 20);
            }
            self.0[servers.clone()].iter_mut().for_each(Server::start_again);
        }
        panic!("gave up waiting until {what}");
    }

    fn is_current(&self, stream: &str) -> bool {
        let subject = format!("$JS.API.STREAM.INFO.{stream}");
        let info = self.0[0].try_request(&subject, "", "", SECOND).unwrap_or_default();
        (0..2).all(|other| info["cluster"]["replicas"][other]["current"] == true)
    }

    /// Copies of the three stores at one moment.
    pub fn back_up(&self) -> [Project; 3] {
        self.0.iter().for_each(|server| server.live.signal(Signal::STOP));
        let backups = self.0.each_ref().map(Server::copy_store);
        self.0.iter().for_each(|server| server.live.signal(Signal::CONT));
        backups
    }

    /// Kills all three, and starts them on their backups.
    pub fn restore(&mut self, backups: &[Project; 3]) {
        self.0.iter_mut().zip(backups).for_each(|(server, backup)| server.restore(backup, WHOLE));
        self.0.iter_mut().for_each(Server::start_again);
        self.await_leader();
    }
}

const SECOND: Duration = Duration::from_secs(1);

thread_local! {
    static EXCHANGE: RefCell<Option<String>> = const { RefCell::new(None) };
}

/// What is added to an `organism.yaml` that names no exchange, while [`with_server`] runs.
pub fn default_exchange() -> Option<String> {
    EXCHANGE.with_borrow(Clone::clone)
}

pub fn with_server(test: impl FnOnce()) {
    let server = Server::start("");
    EXCHANGE.set(Some(server.yaml()));
    test();
    EXCHANGE.set(None);
}

/// Runs these tests of the module once more, with their organisms on NATS.
macro_rules! also_on_nats {
    ($($test:ident),* $(,)?) => {
        #[cfg(feature = "nats")]
        mod nats {$(
            #[test]
            #[ignore = "needs nats-server: run scripts/test-full"]
            fn $test() {
                crate::nats::with_server(super::$test);
            }
        )*}
    };
}
pub(crate) use also_on_nats;
