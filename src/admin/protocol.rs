//! Signing, verifying and answering. Nothing here is ever repaired.

use std::sync::{Arc, LazyLock};

use base64::Engine;
use base64::prelude::BASE64_STANDARD;
use ed25519_dalek::{Signer, SigningKey, VerifyingKey};
use serde_json::Value;

use crate::contract::{Contract, Schema};
use crate::keys;
use crate::message::PRIVILEGED_NAMESPACE as NAMESPACE;
use crate::xml::{self, Bounds, Document, ElementRef};

static SCHEMA: LazyLock<Arc<Schema>> = LazyLock::new(|| {
    let text = xml::without_declaration(include_str!("../../schemas/privileged-msg.xsd"));
    Schema::from_text(text.to_owned()).expect("the built-in schema compiles")
});

static RESPONSE: LazyLock<Contract> = LazyLock::new(|| {
    Contract::new(SCHEMA.clone(), "privileged-response", None).expect("the schema declares it")
});

/// An `<error>` to answer with.
#[derive(Debug, thiserror::Error)]
#[error("{code}: {reason}")]
pub(crate) struct Refusal {
    pub code: String,
    pub reason: String,
}

impl Refusal {
    pub(super) fn new(code: &str, reason: impl std::fmt::Display) -> Self {
        Self {
            code: code.to_owned(),
            reason: xml::printable(&xml::clip(&reason.to_string(), 16 << 10)).into_owned(),
        }
    }
}

/// One connection's defence against replays.
pub(super) struct Verifier {
    keys: Arc<[VerifyingKey]>,
    nonce: String,
    last_id: Option<u64>,
}

/// What was learnt of a request before it was accepted or refused.
#[derive(Default)]
pub(super) struct Claims {
    pub id: Option<u64>,
    pub key: Option<String>,
    pub command: Option<String>,
}

impl Verifier {
    pub fn new(keys: Arc<[VerifyingKey]>, prefix: String) -> Result<Self, getrandom::Error> {
        let mut nonce = [0; 32];
        getrandom::fill(&mut nonce)?;
        Ok(Self {
            keys,
            nonce: prefix + &base64::prelude::BASE64_URL_SAFE_NO_PAD.encode(nonce),
            last_id: None,
        })
    }

    pub fn challenge(&self) -> String {
        format!("<challenge xmlns=\"{NAMESPACE}\" nonce=\"{}\"/>", self.nonce)
    }

    pub fn has_verified(&self) -> bool {
        self.last_id.is_some()
    }

    /// The command in a request. It is a child of the very element whose signature was checked.
    pub fn verify<'d>(
        &mut self,
        request: &'d Document<'d>,
        claims: &mut Claims,
    ) -> Result<ElementRef<'d>, Refusal> {
        let is = |element: ElementRef<'_>, name| {
            (element.namespace(), element.local()) == (NAMESPACE, name)
        };
        let mut parts = request.root().children();
        let payload = parts
            .next()
            .filter(|&first| is(request.root(), "privileged-msg") && is(first, "payload"));
        let payload = payload.ok_or_else(|| {
            Refusal::new(
                "malformed",
                format!("expected <privileged-msg> in {NAMESPACE}, with <payload> first"),
            )
        })?;
        let command = payload.children().next();
        claims.id = payload.attribute("", "id").and_then(|id| id.trim().parse().ok());
        claims.command = command.map(|command| xml::clip(command.local(), 64).into_owned());
        let signature = match (parts.next(), parts.next()) {
            (Some(second), None) if is(second, "signature") => second.text(),
            (None, _) => return Err(Refusal::new("bad-signature", "the request is not signed")),
            _ => {
                return Err(Refusal::new(
                    "malformed",
                    "a request holds one <payload> and one <signature>, and nothing else",
                ));
            }
        };
        let signer = keys::signer(&self.keys, payload, &signature);
        claims.key = Some(keys::fingerprint(signer.ok_or_else(|| {
            Refusal::new("bad-signature", "no admin key made this signature over this payload")
        })?));
        if payload.attribute("", "nonce") != Some(&self.nonce) {
            return Err(Refusal::new(
                "replay",
                "the nonce is not that of this connection's challenge",
            ));
        }
        if let Err(faults) = SCHEMA.validate(request.root()) {
            return Err(Refusal::new(
                "invalid",
                faults.iter().map(ToString::to_string).collect::<Vec<_>>().join("; "),
            ));
        }
        if claims.id <= self.last_id {
            return Err(Refusal::new(
                "replay",
                "the id must be higher than the last on this connection",
            ));
        }
        self.last_id = claims.id;
        command.ok_or_else(|| Refusal::new("invalid", "the payload holds no command"))
    }
}

/// A whole request, for a `command` that is already canonical.
pub(super) fn sign(key: &SigningKey, id: u64, nonce: &str, command: &str) -> String {
    let mut payload = format!("<payload xmlns=\"{NAMESPACE}\" id=\"{id}\"");
    xml::push_attribute(&mut payload, "nonce", nonce);
    payload.extend([">", command, "</payload>"]);
    let signature = BASE64_STANDARD.encode(key.sign(payload.as_bytes()).to_bytes());
    format!(
        "<privileged-msg xmlns=\"{NAMESPACE}\">{payload}<signature algorithm=\"ed25519\">{signature}</signature></privileged-msg>"
    )
}

/// A response that holds the element `name`, whose JSON form is `body`.
pub(super) fn write_response(id: u64, name: &str, body: Value) -> String {
    let written =
        RESPONSE.write_json(&serde_json::json!({"request-id": id, name: body}), Bounds::default());
    match written {
        Ok(text) => text.replacen(' ', &format!(" xmlns=\"{NAMESPACE}\" "), 1),
        Err(error) => write_refusal(id, &Refusal::new("failed", error)),
    }
}

pub(super) fn write_refusal(id: u64, refusal: &Refusal) -> String {
    write_response(id, "error", serde_json::json!({"code": refusal.code, "$text": refusal.reason}))
}

/// The name and the JSON form of what a response holds.
pub(super) fn read_response(text: &str) -> Result<(String, Value), Refusal> {
    let unreadable = |why: &dyn std::fmt::Display| {
        Refusal::new("failed", format!("the answer cannot be read: {why}"))
    };
    let document =
        xml::parse_document(text, Bounds::default()).map_err(|error| unreadable(&error))?;
    let name = document.root().children().next().ok_or_else(|| unreadable(&"it is empty"))?.local();
    let body = RESPONSE.to_json(document.root())[name].take();
    match name {
        "error" => Err(Refusal::new(
            body["code"].as_str().unwrap_or_default(),
            body["$text"].as_str().unwrap_or_default(),
        )),
        _ => Ok((name.to_owned(), body)),
    }
}
