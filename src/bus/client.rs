//! The other end of the bus, for `send --url`.

use std::path::Path;
use std::sync::Arc;

use futures_util::stream::{SplitSink, SplitStream};
use futures_util::{SinkExt, StreamExt};
use tokio::net::TcpStream;
use tokio_rustls::rustls::pki_types::{CertificateDer, pem::PemObject};
use tokio_rustls::rustls::{ClientConfig, RootCertStore};
use tokio_tungstenite::tungstenite::client::IntoClientRequest;
use tokio_tungstenite::tungstenite::protocol::WebSocketConfig;
use tokio_tungstenite::tungstenite::protocol::frame::coding::CloseCode;
use tokio_tungstenite::tungstenite::{Error, Message};
use tokio_tungstenite::{Connector, MaybeTlsStream, WebSocketStream};

use super::frames::{END, LABEL};

type Socket = WebSocketStream<MaybeTlsStream<TcpStream>>;

/// Where a running organism is, and how to be let in.
pub(crate) struct Remote<'a> {
    pub url: &'a str,
    pub token: Option<&'a str>,
    /// Certificates to trust in place of the system's.
    pub authority: Option<&'a Path>,
}

pub(crate) struct Outbound(SplitSink<Socket, Message>);

pub(crate) struct Inbound(SplitStream<Socket>);

impl Remote<'_> {
    pub async fn connect(&self, json: bool, in_flight: u32) -> Result<(Outbound, Inbound), String> {
        let (scheme, project) = self.url.split_once("://").unwrap_or(("ws", self.url));
        let project = project.trim_end_matches("/messages").trim_end_matches('/');
        let format = if json { "json" } else { "xml" };
        let url = format!(
            "{}://{project}/?format={format}&in_flight={in_flight}",
            scheme.replace("http", "ws")
        );
        let failed =
            |error: &dyn std::fmt::Display| format!("cannot connect to {}: {error}", self.url);
        let mut request = url.into_client_request().map_err(|error| failed(&error))?;
        if let Some(token) = self.token {
            let value = format!("Bearer {}", token.trim())
                .parse()
                .map_err(|_| "the token cannot be sent in a header")?;
            request.headers_mut().insert("authorization", value);
        }
        let config = WebSocketConfig::default()
            .max_frame_size(Some(1 << 30))
            .max_message_size(Some(1 << 30));
        let connector = self.authority.map(trusting).transpose()?;
        let connecting = tokio_tungstenite::connect_async_tls_with_config(
            request,
            Some(config),
            true,
            connector,
        );
        match tokio::time::timeout(std::time::Duration::from_secs(30), connecting)
            .await
            .map_err(|error| failed(&error))?
        {
            Ok((socket, _)) => {
                let (sink, stream) = socket.split();
                Ok((Outbound(sink), Inbound(stream)))
            }
            Err(Error::Http(response)) if response.status() == 401 => {
                Err(failed(&"it needs a client's token, in XMLPUMP_TOKEN or --token"))
            }
            Err(error) => Err(failed(&error)),
        }
    }
}

// A failure to send shows on the reading side, where it is reported once.
impl Outbound {
    pub async fn feed(&mut self, text: &str, label: Option<u64>) {
        let frame =
            label.map_or_else(|| text.to_owned(), |label| format!("{LABEL}{label}?>{text}"));
        self.0.feed(frame.into()).await.ok();
    }

    pub async fn flush(&mut self) {
        self.0.flush().await.ok();
    }

    pub async fn finish(&mut self) {
        self.0.send(END.into()).await.ok();
    }
}

impl Inbound {
    /// The next reply, and whether it is a huh; `None` once the server has sent the last.
    pub async fn next(&mut self) -> Result<Option<(String, bool)>, String> {
        loop {
            match self.0.next().await {
                Some(Ok(Message::Text(text)))
                    if !text.starts_with("<message") && !text.starts_with("{\"from\"") => {}
                Some(Ok(Message::Text(text))) => {
                    // Both forms give the sender first, and only the system sends huhs.
                    let sender = text
                        .strip_prefix("{\"from\":\"")
                        .or(text.split_once("<from>").map(|(_, rest)| rest));
                    let is_huh = sender.is_some_and(|rest| {
                        rest.starts_with("system\"") || rest.starts_with("system<")
                    });
                    return Ok(Some((text.to_string(), is_huh)));
                }
                Some(Ok(Message::Close(Some(frame)))) if frame.code == CloseCode::Normal => {
                    return Ok(None);
                }
                Some(Ok(Message::Close(_))) | None => {
                    return Err("the organism closed the connection early".into());
                }
                Some(Ok(_)) => {}
                Some(Err(error)) => return Err(format!("the connection was lost: {error}")),
            }
        }
    }
}

fn trusting(file: &Path) -> Result<Connector, String> {
    let unreadable =
        |error: &dyn std::fmt::Display| format!("cannot read {}: {error}", file.display());
    let mut roots = RootCertStore::empty();
    for certificate in CertificateDer::pem_file_iter(file).map_err(|error| unreadable(&error))? {
        roots
            .add(certificate.map_err(|error| unreadable(&error))?)
            .map_err(|error| unreadable(&error))?;
    }
    let builder = ClientConfig::builder_with_provider(super::transport::crypto())
        .with_safe_default_protocol_versions();
    let config = builder
        .map_err(|error| error.to_string())?
        .with_root_certificates(roots)
        .with_no_client_auth();
    Ok(Connector::Rustls(Arc::new(config)))
}
