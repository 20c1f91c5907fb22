//! The `io` modes: how a payload becomes a program's input, and its output becomes payloads.

use std::borrow::Cow;

use base64::Engine;
use base64::prelude::BASE64_STANDARD;

use crate::contract::JsonBuf;
use crate::message::{self, Huh, Payload};
use crate::pipeline::Limits;
use crate::pump::Output;
use crate::settings::Reader;
use crate::settings::reader::choice;
use crate::xml;

#[derive(Debug, Clone, Copy, Default, PartialEq)]
pub(crate) enum Io {
    #[default]
    Xml,
    Json,
    Text,
}

impl Io {
    pub fn input(self, payload: &Payload) -> Result<Vec<u8>, Huh> {
        match self {
            Self::Xml => Ok(payload.xml().into()),
            Self::Json => Ok(payload.with_json(|json| format!("{json}\n")).into()),
            Self::Text => {
                let (xml, text) = (payload.xml(), payload.text());
                if !xml[..xml.find('>').unwrap_or(0)].contains(" encoding=\"base64\"") {
                    return Ok(text.into());
                }
                let bytes =
                    BASE64_STANDARD.decode(text.split_ascii_whitespace().collect::<String>());
                bytes.map_err(|error| Huh::invalid(format!("the text is not base64: {error}")))
            }
        }
    }

    pub fn output(self, bytes: &[u8], limits: &Limits) -> Result<Output, Huh> {
        match self {
            Self::Text => Ok(Output::new().element(output_result(bytes))),
            Self::Xml => Ok(Output::new().xml(limits.decode(bytes)?)),
            Self::Json => {
                let coloured = limits.decode(bytes)?;
                let text = message::without_ansi(&coloured);
                let values = JsonBuf::read_each(&text);
                values.take(limits.max_payloads + 1).try_fold(Output::new(), |output, value| {
                    match value {
                        Ok(value) => Ok(add_json(output, value)),
                        Err(error) => Err(Huh::failed(format!("the output is not JSON: {error}"))
                            .with_attempt(&text)),
                    }
                })
            }
        }
    }
}

/// A `<result>` for what a tool has printed. Text loses its colours, and other bytes stay exact.
pub(crate) fn output_result(bytes: &[u8]) -> String {
    match std::str::from_utf8(bytes).map(message::without_ansi) {
        Ok(Cow::Owned(plain)) if plain.len() < bytes.len() && !plain.contains('\0') => {
            text_result(xml::spell_forbidden(&plain).as_bytes())
        }
        _ => text_result(bytes),
    }
}

/// A `<result>` whose text is these bytes, whatever they are.
pub(crate) fn text_result(bytes: &[u8]) -> String {
    match std::str::from_utf8(bytes).ok().filter(|text| xml::first_forbidden(text).is_none()) {
        Some(text) => {
            let mut out = String::with_capacity(text.len() + 32);
            xml::push_element(&mut out, "result", text);
            out
        }
        None => format!("<result encoding=\"base64\">{}</result>", BASE64_STANDARD.encode(bytes)),
    }
}

fn add_json(output: Output, value: JsonBuf) -> Output {
    if value.view().is_null() { output } else { output.any_json_reply(None, value) }
}

/// The value of the key `io`.
pub(super) fn mode() -> Reader<Io> {
    choice(&[("xml", Io::Xml), ("json", Io::Json), ("text", Io::Text)])
}
