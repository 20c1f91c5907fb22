//! `examples/web-chat`, in a browser.

use std::io::{BufRead, BufReader, Write};
use std::net::TcpListener;

use crate::event_streams::model;
use crate::network::*;
use crate::support::*;

/// Serves the page at every path, and gives its origin.
fn serve_page() -> String {
    let page = std::fs::read_to_string(repository("examples/web-chat/public/index.html")).unwrap();
    let socket = TcpListener::bind("127.0.0.1:0").unwrap();
    let origin = format!("http://{}", socket.local_addr().unwrap());
    std::thread::spawn(move || {
        for mut stream in socket.incoming().map(Result::unwrap) {
            let page = page.clone();
            // A browser opens connections that it never uses.
            std::thread::spawn(move || {
                BufReader::new(&stream).lines().map_while(Result::ok).find(String::is_empty);
                write!(stream, "HTTP/1.0 200 OK\r\ncontent-type: text/html\r\n\r\n{page}").ok()
            });
        }
    });
    origin
}

#[test]
#[ignore = "needs chromium, and python3 with playwright: run scripts/test-full"]
fn the_page_streams_shows_calls_and_approves_one() {
    let (model, listed, foreign) = (model(), serve_page(), serve_page());
    let yaml = std::fs::read_to_string(repository("examples/web-chat/organism.yaml")).unwrap();
    let yaml = yaml.replace(":8765", ":0").replace("http://localhost:8000", &listed);
    let service = Service::in_project(model.project(&yaml));
    assert_eq!(python("web_chat.py", &[&listed, &foreign, &service.bus], b""), "ok\n");
}
