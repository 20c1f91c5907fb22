//! What must hold for any input at all. The property tests and the fuzzer both check it.

use std::sync::{Arc, LazyLock};

use super::directory::{Directory, Replies, Sender, Visibility};
use super::limits::Limits;
use super::outcome::Outcome;
use super::stages::Pipeline;
use crate::contract::{Contract, Schema};
use crate::xml::{self, Bounds};

static DIRECTORY: LazyLock<Directory> = LazyLock::new(|| {
    let mut directory = Directory::default();
    for root in ["add", "answer", "order", "post", "run", "search", "write-file"] {
        let file = format!("{}/tests/data/repair/schemas/{root}.xsd", env!("CARGO_MANIFEST_DIR"));
        let schema = Schema::from_file(file.as_ref()).expect("the test schemas are sound");
        let contract =
            Arc::new(Contract::new(schema, root, None).expect("each is named for its root"));
        directory.add(Arc::new(Pipeline {
            name: root.into(),
            contract,
            repair: true,
            typed: true,
        }));
    }
    directory
});

/// What a handler that sees the test listeners would have sent with this output.
pub(super) fn extract(text: &str) -> Vec<Outcome> {
    let limits = Limits::default();
    let sender = Sender {
        directory: &DIRECTORY,
        sees: &Visibility::All,
        replies: Replies::Any,
        limits: &limits,
    };
    sender.extract(text).into_iter().map(|found| found.outcome).collect()
}

/// Panics if extraction, repair or C14N breaks an invariant on these bytes.
pub fn check(bytes: &[u8]) {
    let Ok(text) = xml::decode(bytes) else { return };
    if let Some(once) = canonical(&text) {
        assert_eq!(canonical(&once).as_ref(), Some(&once), "C14N is idempotent");
    }
    for payload in extract(&text).into_iter().map(Outcome::into_payload) {
        let xml = payload.xml();
        assert_eq!(
            xml::parse_document(xml, Bounds::default()).err().map(|error| error.problem),
            None,
            "{xml}"
        );
        if payload.huh().is_none() {
            let again: Vec<_> = extract(xml).into_iter().map(Outcome::into_payload).collect();
            let [again] = again.as_slice() else { panic!("{xml} gave {again:?}") };
            assert_eq!(
                (again.xml(), again.repairs()),
                (xml, &[][..]),
                "what is delivered needs no repair"
            );
        }
    }
}

pub(super) fn canonical(text: &str) -> Option<String> {
    let document = xml::parse_document(text, Bounds::default()).ok()?;
    Some(xml::canonicalize(document.root(), 0))
}
