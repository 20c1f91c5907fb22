//! Fixtures for an organism whose ports are open, on loopback.

use std::net::TcpStream;

use serde_json::Value;
use tokio_tungstenite::tungstenite::client::IntoClientRequest;
use tokio_tungstenite::tungstenite::{self, Message, WebSocket};

use crate::support::*;

pub const ADMIN: &str = "admin: {listen: '127.0.0.1:0', keys: [admin.pub], timeout: 3s}";

pub struct Service {
    pub live: Live,
    pub project: Project,
    /// `host:port`, or nothing if the organism has no such port.
    pub bus: String,
    pub admin: String,
}

impl Service {
    pub fn start(yaml: &str) -> Self {
        Self::in_project(Project::new(yaml))
    }

    /// `APP_TOKEN` and `OTHER_TOKEN` are `app-secret` and `other-secret`.
    pub fn in_project(project: Project) -> Self {
        Self::with_arguments(project, &["run"])
    }

    pub fn with_arguments(project: Project, arguments: &[&str]) -> Self {
        let yaml = project.read("organism.yaml");
        project.run(&["keygen", "admin"]);
        let live = Live::new(
            project
                .command(arguments)
                .env("APP_TOKEN", "app-secret")
                .env("OTHER_TOKEN", "other-secret"),
        );
        let [bus, admin] =
            ["bus", "admin"].map(|port| match yaml.contains(&format!("\n{port}:")) {
                true => live
                    .logged(&format!("{port} listening on"))
                    .rsplit("://")
                    .next()
                    .unwrap()
                    .to_owned(),
                false => String::new(),
            });
        Self { live, project, bus, admin }
    }

    /// Kills it with SIGKILL, and starts it again in the same folder.
    pub fn crash(self) -> Self {
        drop(self.live);
        Self::in_project(self.project)
    }

    pub fn client(&self, token: &str) -> Socket {
        Socket::open(&self.bus, &[("authorization", &format!("Bearer {token}"))]).unwrap()
    }

    /// The answer of `xmlpump admin ... --json`.
    pub fn admin(&self, arguments: &[&str]) -> Value {
        self.project.run(&[&["admin", "--json"], arguments].concat()).json().remove(0)
    }

    /// The status and the body of a plain HTTP request to the bus.
    pub fn http(&self, head: &str, body: &str) -> (u16, String) {
        use std::io::{Read, Write};
        let mut stream = TcpStream::connect(&self.bus).unwrap();
        let host =
            if head.contains("Host:") { String::new() } else { format!("\r\nHost: {}", self.bus) };
        let (request, headers) = head
            .split_once('\n')
            .map_or((head, String::new()), |(first, rest)| (first, format!("\r\n{rest}")));
        let text = format!(
            "{request} HTTP/1.0{host}{headers}\r\nContent-Length: {}\r\n\r\n{body}",
            body.len()
        );
        stream.write_all(text.as_bytes()).unwrap();
        let mut response = String::new();
        stream.read_to_string(&mut response).ok();
        (response[9..12].parse().unwrap(), response.split_once("\r\n\r\n").unwrap().1.to_owned())
    }
}

pub struct Socket(pub WebSocket<TcpStream>);

impl Socket {
    /// The error is the HTTP status of the refusal, or 0 if there was none.
    pub fn open(address: &str, headers: &[(&'static str, &str)]) -> Result<Self, u16> {
        let mut request = format!("ws://{address}/").into_client_request().unwrap();
        headers.iter().for_each(|(name, value)| {
            drop(request.headers_mut().insert(*name, value.parse().unwrap()))
        });
        let stream = TcpStream::connect(address).unwrap();
        stream.set_read_timeout(Some(PATIENCE)).and(stream.set_nodelay(true)).unwrap();
        let config = tungstenite::protocol::WebSocketConfig::default().read_buffer_size(4096);
        match tungstenite::client::client_with_config(request, stream, Some(config)) {
            Ok((socket, _)) => Ok(Self(socket)),
            Err(tungstenite::HandshakeError::Failure(tungstenite::Error::Http(response))) => {
                Err(response.status().as_u16())
            }
            Err(_) => Err(0),
        }
    }

    pub fn send(&mut self, text: &str) {
        self.0.send(text.into()).unwrap();
    }

    /// The next text frame; empty once the connection has closed.
    pub fn next(&mut self) -> String {
        loop {
            match self.0.read() {
                Ok(Message::Text(text)) => return text.to_string(),
                Ok(_) => {}
                Err(_) => return String::new(),
            }
        }
    }

    /// Sends a message, and gives the frames before its `<done>`.
    pub fn ask(&mut self, text: &str) -> String {
        self.send(text);
        std::iter::repeat_with(|| self.next())
            .take_while(|frame| !frame.starts_with("<done") && !frame.is_empty())
            .collect()
    }
}

pub fn on(thread: impl std::fmt::Display, payload: &str) -> String {
    format!("<message><thread>{thread}</thread>{payload}</message>")
}

/// A message with the client's own id, which is its label too.
pub fn identified(id: impl std::fmt::Display, payload: &str) -> String {
    format!("<message id=\"{id}\">{payload}</message>")
}

/// The value of the first attribute of this name in a frame.
pub fn attribute<'a>(frame: &'a str, name: &str) -> &'a str {
    frame.split_once(&format!(" {name}=\"")).unwrap().1.split('"').next().unwrap()
}

pub fn add(a: usize, b: usize) -> String {
    format!("<add><a>{a}</a><b>{b}</b></add>")
}

/// Writes one self-signed certificate, as `NAME.pem` and `NAME.key`, into each folder.
pub fn certify(name: &str, folders: &[&Project]) {
    let made = rcgen::generate_simple_self_signed(["127.0.0.1".to_owned()]).unwrap();
    for folder in folders {
        folder.write(&format!("{name}.pem"), made.cert.pem());
        folder.write(&format!("{name}.key"), made.signing_key.serialize_pem());
    }
}
