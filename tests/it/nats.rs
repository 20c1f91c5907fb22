//! Fixtures: a real `nats-server`, and other tests run again on it.

use std::cell::RefCell;
use std::io::{BufRead, BufReader, Write};
use std::net::TcpStream;
use std::process::{Command, Stdio};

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
        let mut command = Command::new("nats-server");
        command.args(["-c", "nats.conf", "-js", "-sd", ".", "-a", "127.0.0.1", "-p", port]);
        let live = Live::new(
            command.current_dir(folder.path("")).stdout(Stdio::piped()).stderr(Stdio::piped()),
        );
        let port =
            live.logged("Listening for client connections").rsplit(':').next().unwrap().to_owned();
        live.logged("Server is ready");
        Self { live, folder, port }
    }

    /// With SIGKILL, and on the same port.
    pub fn restart(self) -> Self {
        drop(self.live);
        Self::in_folder(self.folder, &self.port)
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
        let mut stream = TcpStream::connect(format!("127.0.0.1:{}", self.port)).unwrap();
        stream.set_read_timeout(Some(PATIENCE)).unwrap();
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
        let mut lines = BufReader::new(stream).lines().map(Result::unwrap);
        lines.find(|line| line.starts_with('{')).unwrap().parse().unwrap()
    }
}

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
