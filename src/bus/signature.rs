//! Checks the HMAC-SHA256 with which a webhook's sender signs each delivery.

use std::time::{SystemTime, UNIX_EPOCH};

use aws_lc_rs::hmac;
use axum::http::HeaderMap;
use base64::Engine;
use base64::prelude::{BASE64_STANDARD, BASE64_STANDARD_NO_PAD};
use subtle::ConstantTimeEq;

use crate::config::{Scheme, WebhookSettings};

pub(super) struct Verifier {
    key: hmac::Key,
    scheme: Scheme,
    signature_header: String,
    pub id_header: String,
}

/// How far a signed time may be from ours.
const TOLERANCE_SECONDS: u64 = 300;

impl Verifier {
    /// The error says what is wrong with the secret.
    pub fn new(settings: &WebhookSettings, secret: &str) -> Result<Self, &'static str> {
        let (key, signature, id) = match (settings.scheme, secret.trim()) {
            (Scheme::GitHub, secret) => (secret.into(), "X-Hub-Signature-256", "X-GitHub-Delivery"),
            (Scheme::Standard, secret) => {
                let encoded = secret.strip_prefix("whsec_").unwrap_or(secret).trim_end_matches('=');
                let key = BASE64_STANDARD_NO_PAD.decode(encoded);
                (key.or(Err("is not whsec_ and then base64"))?, "webhook-signature", "webhook-id")
            }
        };
        if key.is_empty() {
            return Err("is not set");
        }
        Ok(Self {
            key: hmac::Key::new(hmac::HMAC_SHA256, &key),
            scheme: settings.scheme,
            signature_header: settings.signature_header.as_deref().unwrap_or(signature).into(),
            id_header: settings.id_header.as_deref().unwrap_or(id).into(),
        })
    }

    /// The signature that a request claims. Without one, its body need not be read.
    pub fn claimed<'h>(&self, headers: &'h HeaderMap) -> Result<&'h str, String> {
        required(headers, &self.signature_header)
    }

    pub fn verify(&self, headers: &HeaderMap, body: &[u8]) -> Result<(), String> {
        let (claimed, mut signed) = (self.claimed(headers)?, hmac::Context::with_key(&self.key));
        if self.scheme == Scheme::Standard {
            let time = required(headers, "webhook-timestamp")?;
            let now = SystemTime::now().duration_since(UNIX_EPOCH).unwrap_or_default().as_secs();
            if !time.parse().is_ok_and(|time| now.abs_diff(time) <= TOLERANCE_SECONDS) {
                return Err(format!("webhook-timestamp is over {TOLERANCE_SECONDS} s from now"));
            }
            signed.update(format!("{}.{time}.", required(headers, &self.id_header)?).as_bytes());
        }
        signed.update(body);
        let tag = signed.sign();
        let is_same = |a: &str, b: &str| bool::from(a.as_bytes().ct_eq(b.as_bytes()));
        let is_valid = match self.scheme {
            Scheme::GitHub => {
                let hex: String = tag.as_ref().iter().map(|byte| format!("{byte:02x}")).collect();
                let claimed = claimed.strip_prefix("sha256=").unwrap_or(claimed);
                is_same(&claimed.to_ascii_lowercase(), &hex)
            }
            // A sender that is changing its secret signs with both.
            Scheme::Standard => {
                let expected = format!("v1,{}", BASE64_STANDARD.encode(tag));
                claimed.split(' ').any(|one| is_same(one, &expected))
            }
        };
        let wrong = || format!("{} is not the signature of this body", self.signature_header);
        is_valid.then_some(()).ok_or_else(wrong)
    }
}

pub(super) fn required<'h>(headers: &'h HeaderMap, name: &str) -> Result<&'h str, String> {
    let value = headers.get(name).and_then(|value| value.to_str().ok());
    value.filter(|value| !value.is_empty()).ok_or_else(|| format!("the header {name} is missing"))
}
