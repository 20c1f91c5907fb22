//! Pictures and PDFs on their way to a model.

use base64::Engine;
use base64::prelude::BASE64_STANDARD;
use serde_json::{Value, json};

use crate::network::*;
use crate::stand_in::*;
use crate::support::*;

/// One pixel.
pub const PNG: &str = "iVBORw0KGgoAAAANSUhEUgAAAAEAAAABCAYAAAAfFcSJAAAADUlEQVR42mNk+M9QDwADhgGAWjR9awAAAABJRU5ErkJggg==";
pub const PDF: &str = "JVBERi0xLjQKJSVFT0YK";

pub fn element(media_type: &str, base64: &str) -> String {
    format!("<file media-type=\"{media_type}\">{base64}</file>")
}

/// Whether the request has the bytes, and in no text.
fn is_attached(seen: &Seen, base64: &str) -> bool {
    seen.body.to_string().contains(base64) && !all_text(seen).contains(base64)
}

fn all_text(seen: &Seen) -> String {
    seen.turns.concat() + &seen.results.concat()
}

fn ask(agent: &str, content: &str, acts: &[Act]) -> (Value, Vec<Seen>) {
    let server = StandIn::scripted(acts);
    let project = server.project(&format!("agents: [{{name: bot, {agent}}}]"));
    (project.send(&format!("<bot>Look: {content}</bot>"))[0]["value"].take(), server.seen())
}

#[test]
fn a_clients_picture_and_pdf_reach_every_provider_that_takes_them() {
    let wrapped = format!("\n  {}\n  {}\n", &PNG[..40], &PNG[40..]);
    let both = element("image/jpeg", &wrapped) + &element("application/pdf", PDF);
    for (backend, mode) in BACKENDS.iter().flat_map(|own| ["native", "xml"].map(|mode| (own, mode)))
    {
        let (answer, seen) = ask(&format!("{backend}, calls: {mode}"), &both, &[say("seen")]);
        let takes_pdf = !backend.contains("ollama") && !backend.contains("grok");
        assert_eq!(
            (answer, is_attached(&seen[0], PNG), is_attached(&seen[0], PDF)),
            (json!("seen"), true, takes_pdf),
            "{backend}"
        );
        assert_holds(&seen[0].turns[0], &["Look: ", ">[attachment 1]<", ">[attachment 2]<"]);
        assert_eq!(seen[0].turns[0].contains("2 (application/pdf) is left out"), !takes_pdf);
    }
    let source = ask(BACKENDS[0], &both, &[say("seen")]).1[0].messages()[0]["content"][2].clone();
    assert_eq!(source["source"], json!({"type": "base64", "media_type": "image/png", "data": PNG}));
}

#[test]
fn the_model_is_told_what_is_left_out() {
    let png = element("image/png", PNG);
    for (agent, content, told) in [
        ("media: []", png.clone(), "is left out: this model cannot take it"),
        ("max_media_bytes: 69", png.clone(), "it has 70 bytes, and the limit is 69"),
        ("", element("image/png", &PNG[..PNG.len() - 1]), "left out: it is not base64"),
        ("", element("audio/wav", &PNG[4..]), "bytes that are no PNG"),
    ] {
        let (_, seen) = ask(&format!("{}, {agent}", BACKENDS[0]), &content, &[say("ok")]);
        assert_holds(&seen[0].turns[0], &[told]);
        assert!(!seen[0].body.to_string().contains(&PNG[8..60]));
    }
    let (_, seen) = ask(BACKENDS[0], &png.repeat(22), &[say("ok")]);
    assert_eq!(seen[0].body.to_string().matches(PNG).count(), 20);
    assert_holds(&seen[0].turns[0], &["Attachment 2 (image/png) is left out: later"]);

    let refusal = Act::Status(500, "", json!({"message": "image input is not supported"}));
    let (answer, seen) = ask("model: m, endpoint: '@URL'", &png, &[refusal, say("blind")]);
    assert_eq!(
        (answer, is_attached(&seen[0], PNG), is_attached(&seen[1], PNG)),
        (json!("blind"), true, false)
    );
    assert_holds(&seen[1].turns[0], &["cannot take it"]);
}

#[test]
fn a_contract_declares_one_with_the_type_media() {
    let server = StandIn::scripted(&[say("ok")]);
    let project = server.project(
        "listeners: [{name: bot, capability: llm.bot, fields: {scans: [media]}}]
agents: [{name: bot, model: gpt-5.5}]",
    );
    let send = |data| {
        let scan = format!("<scans media-type='image/png'>\n <data>{data}</data>\n</scans>");
        project.send(&format!("<bot>{scan}</bot>"))[0]["value"].take()
    };
    assert_eq!((send(PNG), send("?")["code"].take()), (json!("ok"), json!("invalid-payload")));
    assert!(is_attached(&server.seen()[0], PNG));
}

#[test]
fn a_file_that_is_read_reaches_every_provider_as_what_it_is() {
    let paths = ["a.png", "b", "gif.txt", "pdf.txt"].map(|path| json!({"path": path}).to_string());
    for backend in BACKENDS {
        let reads = paths.each_ref().map(|path| ("read-file", path.as_str()));
        let server = StandIn::scripted(&[calls(&reads), say("ok")]);
        let project = server.project(&format!(
            "listeners: [{{name: files, capability: files.read, folder: in}}]
agents: [{{name: bot, tools: all, calls: native, {backend}}}]"
        ));
        project.write("in/a.png", BASE64_STANDARD.decode(PNG).unwrap());
        project.write("in/b", BASE64_STANDARD.decode(PDF).unwrap());
        let project =
            project.with("in/gif.txt", "GIF89a is old").with("in/pdf.txt", "%PDF- begins it");
        assert_eq!(project.send("<bot/>")[0]["value"], "ok");
        let seen = server.seen().remove(1);
        assert!(is_attached(&seen, PNG), "{backend}");
        assert_ne!(is_attached(&seen, PDF), seen.results[1].contains("is left out"));
        assert_eq!(
            seen.results[2..],
            ["<result>GIF89a is old</result>", "<result>%PDF- begins it</result>"]
        );
    }
}

#[test]
#[cfg(feature = "mcp")]
fn an_mcp_tools_picture_and_pdf_reach_the_model() {
    use crate::mcp_stand_in::{Era, McpStandIn};
    let resource = json!({"uri": "file:///a.pdf", "mimeType": "application/pdf", "blob": PDF});
    let content = json!([
        {"type": "text", "text": "a < b"},
        {"type": "image", "mimeType": "image/png", "data": PNG},
        {"type": "resource", "resource": resource},
    ]);
    let tool =
        |name, result| json!({"name": name, "inputSchema": {"type": "object"}, "result": result});
    let tools = json!([
        tool("plain", json!({"content": content})),
        tool("typed", json!({"content": content, "structuredContent": {"width": 1}})),
        tool("failing", json!({"content": content, "isError": true})),
    ]);
    let far = McpStandIn::new(Era::Stateless, tools);
    let yaml = format!(
        "listeners: [{{name: far, mcp: '{}'}}]
agents: [{{name: bot, model: claude-sonnet-5-6, calls: native, tools: [far]}}]",
        far.url
    );
    for (name, told) in
        [("plain", "<result>a < b<media"), ("typed", "<width>1<"), ("failing", "image/png")]
    {
        let server = StandIn::scripted(&[calls(&[(name, "{}")]), say("ok")]);
        server.project(&yaml).send("<bot/>");
        let seen = server.seen().remove(1);
        assert_holds(&seen.results[0], &["a < b", told]);
        assert_eq!([PNG, PDF].map(|base64| is_attached(&seen, base64)), [name != "failing"; 2]);
        assert!(!all_text(&seen).contains(PNG));
    }
    let value = StandIn::scripted(&[]).project(&yaml).send("<typed/>")[0]["value"].take();
    assert_eq!((&value["width"], &value["$media"][0]["data"]), (&json!(1), &json!(PNG)));
}

#[test]
fn text_does_not_pass_for_a_picture() {
    let server = StandIn::scripted(&[say("<text/><json/>"), say("ok")]);
    let project = server.project(
        "listeners: [{name: text, exec: [cat, page], io: text}, {name: json, exec: [cat, data], io: json}]
agents: [{name: bot, model: gpt-5.5, tools: all}]",
    );
    let data = json!({"media-type": "image/png", "data": PNG}).to_string();
    project.with("page", element("image/png", PNG)).with("data", data).send("<bot/>");
    let seen = server.seen().remove(1);
    assert_eq!(
        (seen.turns[2].matches(PNG).count(), seen.body.to_string().matches(PNG).count()),
        (2, 2)
    );
}

#[test]
fn a_picture_outlives_a_restart_and_takes_little_of_the_history() {
    let large =
        BASE64_STANDARD.encode([BASE64_STANDARD.decode(PNG).unwrap(), vec![7; 300_000]].concat());
    let server = StandIn::scripted(&[say("ok")]);
    let exchange = crate::nats::default_exchange().unwrap_or("exchange: sqlite".into());
    let project = server.project(&format!("agents: [{{name: bot, model: gpt-5.5}}]\n{exchange}"));
    project.send(&on("t", &format!("<bot>{}</bot>", element("image/png", &large))));
    project.send(&on("t", "<bot>And its colour?</bot>"));
    assert!(is_attached(&server.seen()[1], &large));
}

crate::nats::also_on_nats!(a_picture_outlives_a_restart_and_takes_little_of_the_history);
