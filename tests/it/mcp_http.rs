//! `/mcp` on the bus.

use serde_json::{Value, json};

use crate::json_routes::{APP, OTHER, Response, begin, request};
use crate::network::*;
use crate::support::*;

fn service() -> Service {
    Service::start(
        "listeners:
  - {name: calculator, capability: calculator.add}
  - {name: shout, fields: string, io: text, exec: [tr, a-z, A-Z]}
  - {name: slow, fields: string, io: text, exec: [sh, -c, 'echo $$ > $(cat); exec sleep 600']}
  - {name: file, exec: [printf, '<r><a media-type=\"image/png\">QUJD\\nREVG</a><b>x</b></r>']}
bus:
  listen: '127.0.0.1:0'
  clients:
    - {name: app, token_env: APP_TOKEN, tools: all}
    - {name: other, token_env: OTHER_TOKEN, tools: [calculator]}",
    )
}

fn message(method: &str, params: Value) -> String {
    json!({"jsonrpc": "2.0", "id": 1, "method": method, "params": params}).to_string()
}

#[test]
fn a_client_with_a_handshake_sees_its_own_tools_and_can_cancel() {
    let service = service();
    let post = |headers: &[&str], body: &str| request(&service, "POST /mcp", headers, body);
    let hello = post(&[APP], &message("initialize", json!({"protocolVersion": "2025-06-18"})));
    let session = format!("Mcp-Session-Id: {}", hello.header("mcp-session-id").unwrap());
    assert_eq!(hello.json().1["result"]["protocolVersion"], "2025-06-18");
    let tools = post(&[OTHER], &message("tools/list", json!({}))).json().1;
    assert_eq!(tools["result"]["tools"].as_array().unwrap().len(), 1);
    let slow = message("tools/call", json!({"name": "slow", "arguments": {"input": "pid"}}));
    assert_eq!(post(&[OTHER], &slow).json().1["error"]["code"], -32602);

    let file = post(&[APP], &message("tools/call", json!({"name": "file"}))).json().1;
    let [text, picture] = [0, 1].map(|at| &file["result"]["content"][at]);
    assert_holds(text, &["(attachment 1)"]);
    assert_eq!(picture, &json!({"type": "image", "mimeType": "image/png", "data": "QUJDREVG"}));

    let waiting = begin(&service, "POST /mcp", &[APP, &session], &slow);
    eventually("it runs", || !service.project.read("pid").is_empty());
    let cancel = json!({"method": "notifications/cancelled", "params": {"requestId": 1}});
    assert_eq!(post(&[APP, &session], &cancel.to_string()).status, 202);
    assert_eq!(Response::read(waiting).json().1["result"]["isError"], true);

    let ping = message("ping", json!({}));
    for (version, body, code) in [("1999", &*ping, -32600), ("", "[]", -32600), ("", "{", -32700)] {
        let (status, body) = post(&[APP, &format!("MCP-Protocol-Version: {version}")], body).json();
        assert_eq!((status, &body["error"]["code"]), (400, &json!(code)));
    }
    assert_eq!(request(&service, "GET /mcp", &[APP], "").status, 405);
}

#[test]
fn a_stateless_request_must_match_its_headers_and_leaving_cancels_it() {
    let service = service();
    let meta = json!({
        "io.modelcontextprotocol/protocolVersion": "2026-07-28",
        "io.modelcontextprotocol/clientCapabilities": {},
    });
    let call = |name: &str, header: &str| {
        let params = json!({"name": name, "arguments": {"input": "pid"}, "_meta": meta});
        let named = format!("Mcp-Name: {header}");
        let headers = [APP, "MCP-Protocol-Version: 2026-07-28", "Mcp-Method: tools/call", &named];
        begin(&service, "POST /mcp", &headers, &message("tools/call", params))
    };
    let (status, body) = Response::read(call("slow", "shout")).json();
    assert_eq!((status, &body["error"]["code"]), (400, &json!(-32020)));
    let result = Response::read(call("shout", "=?base64?c2hvdXQ=?=")).json().1["result"].take();
    assert_eq!([&result["resultType"], &result["content"][0]["text"]], ["complete", "PID"]);
    let waiting = call("slow", "slow");
    eventually("it runs", || !service.project.read("pid").is_empty());
    drop(waiting);
    service.project.await_death("pid");
}

#[test]
#[ignore = "needs python3 with mcp: run scripts/test-full"]
fn the_official_client_calls_it_in_both_versions() {
    let service = service();
    let printed = python("mcp_over_http.py", &[&format!("http://{}/mcp", service.bus)], b"");
    let seen =
        json!([["calculator", "shout", "slow", "file"], [false, "5"], [false, "A <B>"], true]);
    let versions: Vec<Value> = printed.lines().map(|line| line.parse().unwrap()).collect();
    assert_eq!(versions, [json!(["2025-11-25", seen]), json!(["2026-07-28", seen])]);
}
