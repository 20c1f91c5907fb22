//! `web.fetch` and `web.search`. Every URL here leads to a server of the test's own.

use std::io::{BufRead, BufReader, Write};
use std::net::TcpListener;
use std::sync::{Arc, Mutex};

use serde_json::json;

use crate::file_tools::{call, values};
use crate::support::*;

pub struct Site {
    pub port: u16,
    /// The head of each request.
    requests: Arc<Mutex<Vec<String>>>,
}

impl Site {
    /// `respond` is given the path, and gives the status with any headers, and the body.
    pub fn new(respond: impl Fn(&str) -> (String, Vec<u8>) + Send + 'static) -> Self {
        let socket = TcpListener::bind("127.0.0.1:0").unwrap();
        let site = Self { port: socket.local_addr().unwrap().port(), requests: Arc::default() };
        let requests = site.requests.clone();
        std::thread::spawn(move || {
            for mut stream in socket.incoming().map(Result::unwrap) {
                let lines = BufReader::new(&stream).lines().map_while(Result::ok);
                let request = Vec::from_iter(lines.take_while(|line| !line.is_empty())).join("\n");
                let (head, body) = respond(request.split(' ').nth(1).unwrap_or_default());
                requests.lock().unwrap().push(request);
                let head = format!("HTTP/1.1 {head}\r\nconnection: close\r\n\r\n");
                stream.write_all(&[head.as_bytes(), &body].concat()).ok();
            }
        });
        site
    }

    pub fn url(&self, path: &str) -> String {
        format!("http://127.0.0.1:{}{path}", self.port)
    }

    pub fn requests(&self) -> Vec<String> {
        self.requests.lock().unwrap().clone()
    }
}

pub fn page(content_type: &str, body: impl AsRef<[u8]>) -> (String, Vec<u8>) {
    (format!("200 OK\r\ncontent-type: {content_type}"), body.as_ref().into())
}

fn redirect(to: &str) -> (String, Vec<u8>) {
    (format!("302 Found\r\nlocation: {to}"), Vec::new())
}

fn fetcher(settings: &str) -> Project {
    Project::new(&format!("listeners: [{{name: web, capability: web.fetch, {settings}}}]"))
}

fn fetch(url: &str) -> String {
    call("fetch", &[("url", url)])
}

const HTML: &str = "<!doctype html><title> Tea &amp;\n cake</title><style>p{}</style>
<script>if (a<b) document.write('<p>no</p>')</script><svg><title>icon</title><title/><script/></svg>
<h1>Menu</h1><div hidden><div>no</div>no</div><p>One   <b>bold</b>word,&nbsp;&lt;two&gt;<br>see <a href=more>this
page</a>.<ol><li>a<ul><li><p>b</ul><li><a href='#top'>c</a></ol>
<pre>\n  x &lt; 1\n</pre><table><tr><th>k<th>v<tr><td>1<td><img alt=cup></table>";

#[test]
fn a_page_arrives_as_text_in_any_charset_and_within_its_bound() {
    let site = Site::new(|path| match path {
        "/moved" => redirect("docs/menu"),
        "/docs/menu" => page("text/html", HTML),
        "/header" => page("text/plain; Charset=\"Shift_JIS\"", b"\x93\x8C\x8B\x9E"),
        "/meta" => page("text/html", b"<meta charset='koi8-r'><p>\xDE\xC1\xCA"),
        "/unsaid" => page("text/plain", b"caf\xE9 \x01<b>"),
        "/huge" => page("text/plain", "é".repeat(1 << 20)),
        "/zip" => page("application/zip", b"PK\x03\x04\0\0"),
        "/loop" => redirect("/loop"),
        _ => ("404 Not Found\r\ncontent-type: text/html".into(), "<h1>Gone</h1>".into()),
    });
    let paths = ["/moved", "/header", "/meta", "/unsaid", "/huge", "/zip", "/loop", "/absent"];
    let project = fetcher("allow_private: true, max_bytes: 1001");
    let replies = values(&project, &paths.map(|path| fetch(&site.url(path))));
    let text = format!(
        "# Menu\n\nOne boldword, <two>\nsee [this page]({}).\n\n1. a\n\n  - b\n2. c\n\n\
         ```\n  x < 1\n```\n\n| k | v\n| 1 | (picture: cup)",
        site.url("/docs/more")
    );
    assert_eq!(
        replies[0],
        json!({"title": "Tea & cake", "url": site.url("/docs/menu"), "$text": text})
    );
    assert_eq!([1, 2, 3].map(|at| &replies[at]["$text"]), ["東京", "чай", "café \\u{1}<b>"]);
    assert_eq!(replies[4]["truncated"], "true");
    assert_eq!(replies[4]["$text"], "é".repeat(500) + "\u{fffd}");
    for (reply, why) in replies[5..].iter().zip(["not text", "more than 10", "Not Found: # Gone"]) {
        assert_holds(&reply["error"], &[why]);
    }
}

#[test]
fn a_private_address_is_never_connected_to_unless_it_is_allowed() {
    let private = Site::new(|_| page("text/plain", "private"));
    let allowed = Site::new(|path| match path.strip_prefix("/to/") {
        Some(url) => redirect(url),
        None => page("text/plain", "allowed"),
    });
    let hosts = ["127.0.0.1", "localhost", "2130706433", "0x7f.1", "[::ffff:127.0.0.1]", "a@127.1"];
    let urls = hosts.map(|host| format!("http://{host}:{}/", private.port));
    let project = fetcher(&format!("allow_private: ['127.0.0.1:{}']", allowed.port));
    let file = format!("file://{}", project.path("organism.yaml").display());
    let urls = urls.iter().chain([&file]);
    let all = Vec::from_iter(
        urls.flat_map(|url| [fetch(url), fetch(&allowed.url(&format!("/to/{url}")))]),
    );
    for (reply, call) in values(&project, &all).iter().zip(&all) {
        assert_eq!(reply["code"], "denied", "{call}: {reply}");
    }
    assert_eq!(fetcher("").send(&fetch(&private.url("/")))[0]["value"]["code"], "denied");
    let mut proxied = project.command(&["send", &fetch(&allowed.url("/"))]);
    proxied.envs(["http_proxy", "ALL_PROXY"].map(|name| (name, private.url(""))));
    assert_holds(finish(&mut proxied, b"").stdout, &[">allowed<"]);
    assert_eq!(private.requests(), [""; 0]);

    let by_name = fetch(&format!("http://localhost:{}/", private.port));
    let reply = fetcher("allow_private: [127.0.0.0/8]").send(&by_name).remove(0);
    assert_eq!(reply["value"]["$text"], "private");
}

#[test]
fn a_server_that_never_answers_is_given_up_on() {
    let silent = TcpListener::bind("127.0.0.1:0").unwrap();
    let call = fetch(&format!("http://{}/", silent.local_addr().unwrap()));
    let reply = fetcher("allow_private: true, timeout: 300ms").send(&call).remove(0);
    assert_eq!(reply["value"]["code"], "timeout");
}

#[test]
fn both_services_are_searched() {
    let site = Site::new(|path| {
        let answer = match path.split_once("q=").unwrap() {
            (_, query) if query.starts_with("refused") => {
                return ("403 Forbidden".into(), "bad key brave-secret".into());
            }
            ("/searx/search?", "down&format=json") => {
                json!({"results": [], "unresponsive_engines": [["bing", "timeout"]]})
            }
            ("/searx/search?", "a%26b+%3Cc%3E&format=json") => json!({"results": [
                {"url": "https://a.test/", "title": "Vec<T>", "content": null},
                {"url": "https://b.test/", "title": "B", "content": "b"},
            ]}),
            ("/brave?", "a%26b+%3Cc%3E&count=1") => json!({"web": {"results": [
                {"url": "https://a.test/", "title": "A", "description": "<strong>a</strong>&#x27;s"},
            ]}}),
            _ => json!({"type": "search"}),
        };
        page("application/json", answer.to_string())
    });
    let project = Project::new(&format!(
        "listeners:
  - {{name: s, root_tag: s, capability: web.search, provider: searxng, endpoint: '{}'}}
  - {{name: b, root_tag: b, capability: web.search, provider: brave, endpoint: '{}'}}",
        site.url("/searx/"),
        site.url("/brave")
    ));
    assert_holds(project.run(&["check"]).stderr, &["b: BRAVE_API_KEY must be set"]);
    project.write(".env", "BRAVE_API_KEY=brave-secret");
    let all = [
        ("s", "a&b <c>"),
        ("b", "a&b <c>"),
        ("s", "down"),
        ("b", "none"),
        ("s", "refused"),
        ("b", "refused"),
    ];
    let replies =
        values(&project, &all.map(|(root, query)| call(root, &[("query", query), ("limit", "1")])));
    let hit =
        |title, snippet| json!([{"title": title, "link": "https://a.test/", "snippet": snippet}]);
    assert_eq!([&replies[0]["hit"], &replies[1]["hit"]], [&hit("Vec<T>", ""), &hit("A", "a's")]);
    assert_holds(&replies[2]["error"], &["bing", "timeout"]);
    assert_eq!(replies[3]["hit"], json!([]));
    assert_holds(&replies[4]["error"], &["search.formats"]);
    assert_holds(&replies[5]["error"], &["bad key [secret]"]);
    for request in site.requests() {
        assert_eq!(
            request.contains("x-subscription-token: brave-secret"),
            request.contains("/brave?")
        );
    }
}
