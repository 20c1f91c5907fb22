//! The W3C `traceparent`, by which a client says which of its spans a message belongs under.

#[derive(Debug, Clone, Copy, PartialEq, serde::Serialize, serde::Deserialize)]
pub(crate) struct TraceParent {
    pub trace: [u8; 16],
    pub span: [u8; 8],
    pub is_sampled: bool,
}

impl TraceParent {
    /// One that is not valid is ignored, as the standard asks.
    pub fn parse(text: &str) -> Option<Self> {
        let mut parts = text.trim().split('-');
        let mut hex = |digits: usize| {
            let part = parts.next().filter(|part| {
                part.len() == digits && part.bytes().all(|b| matches!(b, b'0'..=b'9' | b'a'..=b'f'))
            });
            u128::from_str_radix(part?, 16).ok()
        };
        let (version, trace, span, flags) = (hex(2)?, hex(32)?, hex(16)?, hex(2)?);
        let is_valid =
            version != 0xff && trace != 0 && span != 0 && (version > 0 || parts.next().is_none());
        is_valid.then(|| Self {
            trace: trace.to_be_bytes(),
            span: (span as u64).to_be_bytes(),
            is_sampled: flags & 1 != 0,
        })
    }
}
