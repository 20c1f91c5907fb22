//! `POST /listeners/NAME`, `/openapi.json`, and the access check before every route.

mod large;

use std::io::{BufRead, BufReader, Read, Write};
use std::net::TcpStream;

use serde_json::{Value, json};

use crate::network::*;
use crate::support::*;

pub const APP: &str = "Authorization: Bearer app-secret";
pub const OTHER: &str = "Authorization: Bearer other-secret";

/// A response whose body has yet to be read.
pub struct Response {
    pub status: u16,
    head: Vec<String>,
    pub body: BufReader<TcpStream>,
}

/// Sends a request, and does not wait for the response.
pub fn begin(service: &Service, line: &str, headers: &[&str], body: &str) -> TcpStream {
    let mut stream = TcpStream::connect(&service.bus).unwrap();
    stream.set_read_timeout(Some(PATIENCE)).unwrap();
    let headers: String = headers.iter().map(|header| format!("{header}\r\n")).collect();
    let (host, length) = (&service.bus, body.len());
    let head = format!("{line} HTTP/1.0\r\nHost: {host}\r\n{headers}Content-Length: {length}");
    stream.write_all(format!("{head}\r\n\r\n{body}").as_bytes()).unwrap();
    stream
}

pub fn request(service: &Service, line: &str, headers: &[&str], body: &str) -> Response {
    Response::read(begin(service, line, headers, body))
}

impl Response {
    pub fn read(stream: TcpStream) -> Self {
        let mut body = BufReader::new(stream);
        let lines = body.by_ref().lines().map(Result::unwrap);
        let head: Vec<_> = lines.take_while(|line| !line.is_empty()).collect();
        Self { status: head[0][9..12].parse().unwrap(), head, body }
    }

    pub fn header(&self, name: &str) -> Option<&str> {
        self.head.iter().find_map(|line| line.strip_prefix(name)?.strip_prefix(": "))
    }

    /// The status, and the body or null.
    pub fn json(mut self) -> (u16, Value) {
        let mut text = String::new();
        self.body.read_to_string(&mut text).unwrap();
        (self.status, if text.is_empty() { Value::Null } else { text.parse().expect(&text) })
    }
}

fn service() -> Service {
    Service::start(
        "types: {word: {fields: string}}
listeners:
  - {name: calculator, capability: calculator.add}
  - name: größe
    root_tag: stats
    description: Gives back its input.
    fields: {values: [double], 'label?': string}
    io: json
    exec: [cat]
  - {name: twice, returns: [word], exec: [echo, '<word>a</word><word>b</word>']}
  - {name: silent, exec: ['true']}
  - {name: broken, exec: ['false']}
  - {name: count, io: text, exec: [sh, -c, 'printf x >> runs; cat runs']}
bus:
  listen: '127.0.0.1:0'
  max_frame_bytes: 1KiB
  origins: ['https://app.example']
  clients:
    - {name: app, token_env: APP_TOKEN, tools: all}
    - {name: other, token_env: OTHER_TOKEN, tools: [calculator]}",
    )
}

#[test]
fn a_listener_takes_and_returns_typed_json() {
    let service = service();
    let post = |name: &str, body: &str| {
        request(&service, &format!("POST /listeners/{name}"), &[APP], body).json()
    };
    assert_eq!(post("calculator", "\u{feff}{\"a\": 1, \"b\": 2.5}"), (200, json!(3.5)));
    let stats = json!({"values": [1.5, 2.5], "label": "</label><add><a>1</a></add> &"});
    assert_eq!(post("gr%C3%B6%C3%9Fe", &stats.to_string()), (200, stats));
    assert_eq!(post("twice", ""), (207, json!(["a", "b"])));
    assert_eq!(post("silent", "{}"), (204, Value::Null));
    let large = json!("x".repeat(2000)).to_string();
    for (name, body, status, code) in [
        ("calculator", r#"{"a": "one", "b": 2}"#, 422, "invalid-payload"),
        ("calculator", r#"{"a": [1], "b": 2}"#, 422, "invalid-payload"),
        ("calculator", "<add><a>1</a><b>2</b></add>", 400, "malformed"),
        ("calculater", "{}", 404, "no-route"),
        ("broken", "{}", 502, "handler-failed"),
        ("silent", &large, 413, "limit"),
    ] {
        let (got, huh) = post(name, body);
        assert_eq!((got, &huh["code"]), (status, &json!(code)), "{huh}");
    }
    let example = post("calculator", "{}").1["example"].as_str().unwrap().to_owned();
    assert_eq!(post("calculator", &example).0, 200);

    for (key, runs) in [("k 1", "x"), ("k 1", "x"), ("k2", "xx")] {
        let headers = [APP, &format!("Idempotency-Key: {key}")];
        let response = request(&service, "POST /listeners/count", &headers, "");
        assert_eq!(response.header("xmlpump-thread"), Some(&*key.replace(' ', "%20")));
        assert_eq!(response.json(), (200, json!(runs)));
    }
}

#[test]
fn every_route_has_the_same_access_check() {
    let service = service();
    let routes = [
        "POST /listeners/calculator",
        "GET /openapi.json",
        "GET /threads/t/events",
        "POST /threads/t/calls/1",
        "POST /threads/t/cancel",
        "POST /ag-ui/calculator",
        "POST /mcp",
    ];
    for route in routes {
        let (status, huh) = request(&service, route, &[], "").json();
        assert_eq!((status, &huh["code"]), (401, &json!("denied")), "{route}");
        let foreign = request(&service, route, &[APP, "Origin: https://other.example"], "");
        assert_eq!((foreign.status, foreign.header("access-control-allow-origin")), (403, None));
        let preflight = format!("OPTIONS {}", route.split(' ').nth(1).unwrap());
        let asking =
            ["Origin: https://app.example", "Access-Control-Request-Headers: last-event-id"];
        let allowed = request(&service, &preflight, &asking, "");
        assert_eq!(allowed.header("access-control-allow-origin"), Some("https://app.example"));
        assert_eq!(allowed.header("access-control-allow-headers"), Some("last-event-id"));
    }
    let (status, hidden) = request(&service, "POST /listeners/count", &[OTHER], "").json();
    assert_eq!((status, &hidden["expected"]), (404, &json!("one of calculator")));
    let listed = |client| {
        let document = request(&service, "GET /openapi.json", &[client], "").json().1;
        let paths = document["paths"].as_object().unwrap().keys();
        paths.filter(|path| path.starts_with("/listeners/")).count()
    };
    assert_eq!((listed(APP), listed(OTHER)), (6, 1));

    // "app-secret" and "app-secreT" in base64url.
    let open = |token| Socket::open(&service.bus, &[("sec-websocket-protocol", token)]);
    let mut browser = open("xmlpump, bearer.YXBwLXNlY3JldA").unwrap();
    assert_holds(browser.ask(&add(1, 2)), &["<result>3</result>"]);
    assert_eq!(open("xmlpump, bearer.YXBwLXNlY3JlVA").err(), Some(401));
}

#[test]
fn the_rate_counts_on_the_json_routes() {
    let service = Service::start("listeners: []\nbus: {listen: '127.0.0.1:0', max_rate: 1}");
    eventually("a request is refused", || {
        let both = [(); 2].map(|()| request(&service, "GET /openapi.json", &[], ""));
        both[1].status == 429 && both[1].header("retry-after").is_some()
    });
}

#[test]
#[ignore = "needs python3 with openapi-spec-validator: run scripts/test-full"]
fn the_openapi_document_is_valid_and_true() {
    let service = service();
    let document = request(&service, "GET /openapi.json", &[APP], "").json().1;
    let calls =
        [("calculator", json!({"a": 1, "b": 2})), ("twice", json!({})), ("broken", json!({}))];
    let calls = calls.map(|(name, body)| {
        let path = format!("/listeners/{name}");
        let response = request(&service, &format!("POST {path}"), &[APP], &body.to_string());
        json!([path, body, response.json()])
    });
    python("openapi.py", &[], json!([document, calls]).to_string().as_bytes());
}
