//! `http` listeners, against a server on a free loopback port.

use axum::extract::Request;
use axum::http::StatusCode;
use axum::response::IntoResponse;
use serde_json::{Value, json};

use crate::support::*;

async fn respond(request: Request) -> axum::response::Response {
    let (head, body) = request.into_parts();
    let body =
        String::from_utf8(axum::body::to_bytes(body, 1 << 20).await.unwrap().into()).unwrap();
    let header =
        |name: &str| head.headers.get(name).map(|value| value.to_str().unwrap().to_owned());
    match head.uri.path() {
        "/busy" => {
            (StatusCode::SERVICE_UNAVAILABLE, format!("bad key {:?}", header("authorization")))
                .into_response()
        }
        "/moved" => (StatusCode::FOUND, [("location", "/echo")]).into_response(),
        "/huge" => "x".repeat(2 << 20).into_response(),
        "/xml" => ([("content-type", "application/xml")], body).into_response(),
        "/latin" => ([("content-type", "text/plain; charset=iso-8859-1")], &b"<b>caf\xE9</b>"[..])
            .into_response(),
        _ => {
            let seen = json!({"method": head.method.as_str(), "uri": head.uri.to_string(), "note": header("x-note"), "body": body});
            ([("content-type", "application/json")], seen.to_string()).into_response()
        }
    }
}

/// The reply to `message` from a listener with these `http` settings, where `@` is the server.
async fn call(http: &str, message: &'static str) -> Value {
    let socket = tokio::net::TcpListener::bind("127.0.0.1:0").await.unwrap();
    let http = http.replace('@', &format!("http://{}", socket.local_addr().unwrap()));
    tokio::spawn(axum::serve(socket, axum::Router::new().fallback(respond)).into_future());
    let yaml = format!(
        "listeners: [{{name: q, fields: {{text: string, n?: integer}}, http: {http}}}]\nlimits: {{max_message_bytes: 1MiB}}"
    );
    let send = move || {
        finish(
            Project::new(&yaml).command(&["send", "--json", message]).env("KEY", "hunter2-secret"),
            b"",
        )
        .json()
    };
    tokio::task::spawn_blocking(send).await.unwrap().remove(0)
}

const HOSTILE: &str = "<q><text>a/b?c=d&amp;e#\"{n}${KEY}\n</text><n>2</n></q>";

#[tokio::test]
async fn values_are_url_encoded_in_the_url_and_in_headers() {
    let seen =
        call("{url: '@/find/{text}?q={text}&n={n}', headers: {x-note: '{text}'}}", HOSTILE).await;
    let encoded = "a%2Fb%3Fc%3Dd%26e%23%22%7Bn%7D%24%7BKEY%7D%0A";
    assert_eq!(
        seen["value"],
        json!({"method": "GET", "uri": format!("/find/{encoded}?q={encoded}&n=2"), "note": encoded, "body": ""})
    );
    assert_eq!(
        call("'@/files/{text}/x'", "<q><text>..</text></q>").await["value"]["code"],
        "invalid-payload"
    );
}

#[tokio::test]
async fn values_are_json_encoded_in_the_body() {
    let seen =
        call("{url: '@/', body: {say: 'Hi {text}', count: '{n}', fixed: [1, true]}}", HOSTILE)
            .await;
    let body: Value = seen["value"]["body"].as_str().unwrap().parse().unwrap();
    assert_eq!(body, json!({"say": "Hi a/b?c=d&e#\"{n}${KEY}\n", "count": 2, "fixed": [1, true]}));
}

#[tokio::test]
async fn a_response_is_read_by_its_content_type() {
    let plain = "<q><text>x</text></q>";
    assert_eq!(call("'@/xml'", plain).await["payload"], plain);
    assert_eq!(call("'@/latin'", plain).await["value"], "<b>café</b>");
}

#[tokio::test]
async fn failures_are_huhs_that_keep_secrets() {
    let plain = "<q><text>x</text></q>";
    let busy = call("{url: '@/busy', headers: {authorization: 'Bearer ${KEY}'}}", plain).await;
    assert_holds(&busy["payload"], &["handler-failed", "retry=\\\"true", "503", "Bearer [secret]"]);
    assert_holds(&call("'@/moved'", plain).await["value"]["error"], &["302"]);
    assert_eq!(call("'@/huge'", plain).await["value"]["code"], "limit");
    assert_holds(&call("'@/?key=${UNSET}'", plain).await["value"]["error"], &["UNSET is not set"]);
}
