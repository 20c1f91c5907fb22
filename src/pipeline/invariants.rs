//! What must hold for any input at all. The property tests and the fuzzer both check it.

use std::sync::{Arc, LazyLock};

use serde_json::json;

use super::directory::{Directory, Replies, Sender, Visibility};
use super::extract::Mark;
use super::limits::Limits;
use super::outcome::Outcome;
use super::stages::Pipeline;
use super::tag::{Kind, all_tags};
use crate::contract::{Contract, Schema};
use crate::message::Payload;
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

static LIMITS: LazyLock<Limits> = LazyLock::new(Limits::default);

/// A program that sees the test listeners, and may reply with anything.
pub(super) fn program() -> Sender<'static> {
    Sender {
        directory: &DIRECTORY,
        sees: &Visibility::All,
        replies: Replies::Any,
        limits: &LIMITS,
        from_model: false,
    }
}

/// A model that sees the other test listeners as its tools, and replies with `<answer>`.
pub(super) fn agent() -> Sender<'static> {
    static TOOLS: LazyLock<Visibility> = LazyLock::new(|| {
        let names = program().visible().into_iter().map(|pipeline| pipeline.name.clone());
        Visibility::Only(names.filter(|name| name != "answer").collect())
    });
    let answer = program().find("answer").expect("it is a test listener");
    Sender {
        sees: &TOOLS,
        replies: Replies::Only(std::slice::from_ref(answer)),
        from_model: true,
        ..program()
    }
}

pub(super) fn outcomes(sender: Sender<'_>, text: &str) -> Vec<Outcome> {
    sender.extract(text).into_iter().map(|found| found.outcome).collect()
}

/// What a program would have sent with this output.
pub(super) fn extract(text: &str) -> Vec<Outcome> {
    outcomes(program(), text)
}

/// Panics if extraction, repair or C14N breaks an invariant on these bytes.
pub fn check(bytes: &[u8]) {
    let Ok(text) = xml::decode(bytes) else { return };
    if let Some(once) = canonical(&text) {
        assert_eq!(canonical(&once).as_ref(), Some(&once), "C14N is idempotent");
    }
    let model = Sender { from_model: true, ..program() };
    let (name, arguments) = text.split_at(text.find('{').unwrap_or(0));
    let all = [program(), model, agent()].into_iter().flat_map(|sender| outcomes(sender, &text));
    for payload in all.chain(agent().native_call(name, arguments)).map(Outcome::into_payload) {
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
    let mut rest = text.chars();
    let is_excerpt = agent().without_thinking(&text).chars().all(|kept| rest.any(|c| c == kept));
    assert!(is_excerpt, "prose only leaves things out");
    check_value(&text);
}

/// Panics unless `text`, as a model's string, arrives exact or is refused, however it is written.
pub(super) fn check_value(text: &str) {
    let mut escaped = String::new();
    xml::push_text(&mut escaped, text);
    let cdata = format!("<![CDATA[{}]]>", text.replace("]]>", "]]]]><![CDATA[>"));
    let places = [
        (
            "<write-file><path>p</path><content>",
            "content",
            "</write-file>",
            json!({"path": "p", "content": text}),
        ),
        ("<run><command>", "command", "<cwd>c</cwd></run>", json!({"command": text, "cwd": "c"})),
        ("<run><command>", "command", "</run>", json!({"command": text})),
        ("<answer>", "answer", "", json!(text)),
    ];
    for (before, field, after, meant) in places {
        let root = &before[1..xml::name_end(before, 1)];
        let has_two_readings = is_another_form(text)
            || ends_its_field(text, field, root)
            || (field == root && ends_reasoning(text, root));
        let raw = (!has_two_readings).then_some(text);
        for written in [&*escaped, &cdata, &format!("\n  {cdata}\n")].into_iter().chain(raw) {
            let output = format!("{before}{written}</{field}>{after}");
            let found: Vec<_> =
                outcomes(agent(), &output).into_iter().map(Outcome::into_payload).collect();
            let is_exact = matches!(found.as_slice(), [only] if *only.value() == meant);
            let is_refused =
                !found.is_empty() && found.iter().all(|payload| payload.huh().is_some());
            let must_arrive = written == escaped && xml::first_forbidden(text).is_none();
            assert!(
                is_exact || (is_refused && !must_arrive),
                "{output:?} gave {:?}",
                found.iter().map(Payload::xml).collect::<Vec<_>>()
            );
        }
    }
}

/// Whether a raw text is, byte for byte, the escaped or the CDATA form of some other text.
/// No reader can tell the two apart, and it is the other text that arrives.
fn is_another_form(text: &str) -> bool {
    let is_reference = |(at, _)| xml::reference(&text[at..]) != xml::Reference::Bare;
    let is_escaped = text.contains('&') && text.match_indices(['&', '<']).all(is_reference);
    is_escaped || (text.trim_ascii().starts_with("<![CDATA[") && text.trim_ascii().ends_with("]]>"))
}

/// Whether a raw text closes its own field or call, and then goes on with the tags of a call. The
/// output is then, byte for byte, one in which the value really ends there.
fn ends_its_field(text: &str, field: &str, root: &str) -> bool {
    let own =
        all_tags(text, 0).find(|tag| tag.closes(field) || tag.closes(root)).map(|tag| tag.end);
    own.into_iter().flat_map(|end| all_tags(text, end)).any(|tag| match tag.kind {
        Kind::Close => field != root && !tag.closes(field),
        _ => program().knows(tag.local()) || matches!(tag.local(), "cwd" | "message"),
    })
}

/// Whether the raw text of a root has that root's tag and the end of reasoning. The output is then
/// also reasoning that mentions the tag: `<answer>a</think><answer>b</answer>`.
fn ends_reasoning(text: &str, root: &str) -> bool {
    (Mark::closers(text, 0).next().is_some() || text.contains("<|end|>"))
        && all_tags(text, 0).any(|tag| tag.name.eq_ignore_ascii_case(root))
}

pub(super) fn canonical(text: &str) -> Option<String> {
    let document = xml::parse_document(text, Bounds::default()).ok()?;
    Some(xml::canonicalize(document.root(), 0))
}
