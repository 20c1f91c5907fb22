//! The other end of the privileged channel.

use std::io::ErrorKind;
use std::path::Path;
use std::time::Duration;

use ed25519_dalek::SigningKey;
use futures_util::{SinkExt, StreamExt};
use serde_json::Value;
use tokio::io::{AsyncRead, AsyncWrite};
use tokio::net::{TcpStream, UnixStream};
use tokio_tungstenite::WebSocketStream;
use tokio_tungstenite::tungstenite::Message;
use tokio_tungstenite::tungstenite::protocol::WebSocketConfig;

use super::protocol::{self, Refusal};
use crate::xml::{self, Bounds};

pub(super) trait Stream: AsyncRead + AsyncWrite + Unpin + Send {}

impl<T: AsyncRead + AsyncWrite + Unpin + Send> Stream for T {}

pub(super) type Socket = WebSocketStream<Box<dyn Stream>>;

/// A command, before it is signed.
#[derive(Default)]
pub(crate) struct Request {
    pub command: &'static str,
    /// In canonical order.
    pub attributes: Vec<(&'static str, String)>,
    pub text: String,
}

pub(crate) struct Connection {
    socket: Socket,
    key: SigningKey,
    nonce: String,
    last_id: u64,
}

impl Connection {
    /// `url` is `ws://host:port`, `host:port` or `unix:PATH`.
    pub async fn open(url: &str, key: SigningKey) -> Result<Self, String> {
        let opening = async {
            let stream: Box<dyn Stream> = match url.strip_prefix("unix:") {
                Some(path) => Box::new(
                    UnixStream::connect(crate::exchange::short_path(Path::new(path))).await?,
                ),
                None => Box::new(
                    TcpStream::connect(url.trim_start_matches("ws://").trim_end_matches('/'))
                        .await?,
                ),
            };
            let config = WebSocketConfig::default()
                .max_frame_size(Some(1 << 30))
                .max_message_size(Some(1 << 30));
            let (mut socket, _) = tokio_tungstenite::client_async_with_config(
                "ws://localhost/",
                stream,
                Some(config),
            )
            .await?;
            let challenge = receive(&mut socket).await.ok_or("it sent no challenge")?;
            let document = xml::parse_document(&challenge, Bounds::default())?;
            let nonce =
                document.root().attribute("", "nonce").ok_or("it sent no challenge")?.to_owned();
            Ok::<_, Box<dyn std::error::Error + Send + Sync>>(Self {
                socket,
                key,
                nonce,
                last_id: 0,
            })
        };
        let opened = tokio::time::timeout(Duration::from_secs(15), opening)
            .await
            .unwrap_or_else(|_| Err("it did not answer".into()));
        opened.map_err(|error| {
            let hint = match error.downcast_ref::<std::io::Error>().map(std::io::Error::kind) {
                Some(ErrorKind::NotFound | ErrorKind::ConnectionRefused) => "; is it running?",
                _ => "",
            };
            format!("cannot reach an organism's admin channel at {url}: {error}{hint}")
        })
    }

    /// The name and the JSON form of the answer.
    pub async fn ask(&mut self, request: &Request) -> Result<(String, Value), Refusal> {
        let mut command = format!("<{}", request.command);
        request
            .attributes
            .iter()
            .for_each(|(name, value)| xml::push_attribute(&mut command, name, value));
        command.push('>');
        xml::push_text(&mut command, &request.text);
        command.extend(["</", request.command, ">"]);
        self.last_id += 1;
        // If this fails, the server may still have said why.
        self.socket
            .send(protocol::sign(&self.key, self.last_id, &self.nonce, &command).into())
            .await
            .ok();
        self.next().await.unwrap_or_else(|| {
            Err(Refusal::new("failed", "the connection closed before the answer"))
        })
    }

    /// The next event of a subscription; `None` when the organism has ended.
    pub async fn next(&mut self) -> Option<Result<(String, Value), Refusal>> {
        Some(protocol::read_response(&receive(&mut self.socket).await?))
    }
}

async fn receive(socket: &mut Socket) -> Option<String> {
    loop {
        if let Message::Text(text) = socket.next().await?.ok()? {
            return Some(text.to_string());
        }
    }
}
