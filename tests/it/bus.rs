//! The main bus, on real sockets.

use std::io::{Read, Write};

use rustix::process::{Resource, Rlimit, Signal, getrlimit, setrlimit};

use crate::network::*;
use crate::support::*;

const LISTENERS: &str = r#"listeners:
  - {name: calculator, capability: calculator.add}
  - {name: timer, capability: timer.sleep}
  - {name: who, exec: [sh, -c, 'echo "<seen>$XMLPUMP_FROM $XMLPUMP_THREAD</seen>"']}
  - {name: big, exec: [sh, -c, 'yes | head -c 2000000'], io: text}"#;
const CLIENTS: &str = "clients: [{name: app, token_env: APP_TOKEN, tools: all}, {name: other, token_env: OTHER_TOKEN, tools: [who]}]";
const FOREVER: &str = "<sleep><ms>50000</ms></sleep>";

fn bus(settings: &str) -> Service {
    Service::start(&format!("{LISTENERS}\nbus: {{listen: '127.0.0.1:0', {settings}}}"))
}

#[test]
fn a_websocket_streams_replies_and_then_done() {
    let service = bus("");
    let mut socket = service.client("");
    socket.send(&on("slow", FOREVER));
    socket.send(&on("a\"b", &add(1, 2)));
    assert_eq!(
        socket.next(),
        "<message><from>calculator</from><thread>a\"b</thread><result>3</result></message>"
    );
    assert_eq!(socket.next(), "<done thread=\"a&quot;b\"/>");
    assert_holds(
        socket.ask("<cancel thread='slow'/>"),
        &["<thread>slow</thread><huh code=\"cancelled\""],
    );
    assert_eq!(socket.ask("<cancel thread='slow'/>"), "");
    assert_holds(socket.ask("<done thread='x'/>"), &["no-route"]);
    assert_holds(socket.ask("<shutdown/>"), &["no-route"]);
}

#[test]
fn a_post_streams_one_reply_a_line() {
    let service = bus("");
    let (status, body) = service.http("POST /messages", &on("t", &add(1, 2)));
    assert_eq!(
        (status, body.as_str()),
        (
            200,
            "<message><from>calculator</from><thread>t</thread><result>3</result></message>\n<done thread=\"t\"/>\n"
        )
    );
    assert_eq!(service.http("POST /messages", "<big/>").1.lines().count(), 2);
    assert_holds(
        service.http("POST /messages?format=json", &on("t", &add(1, 2))).1,
        &["\"value\":3}\n{\"done\":\"t\"}\n"],
    );

    let mut stream = std::net::TcpStream::connect(&service.bus).unwrap();
    let body = on("slow", FOREVER) + &add(1, 1);
    write!(
        stream,
        "POST /messages HTTP/1.1\r\nHost: localhost\r\nContent-Length: {}\r\n\r\n{body}",
        body.len()
    )
    .unwrap();
    let mut read_until = |text: &str| {
        let mut seen = Vec::new();
        while !seen.ends_with(text.as_bytes()) {
            seen.push(0);
            stream.read_exact(seen.last_chunk_mut::<1>().unwrap()).unwrap();
        }
    };
    read_until("<result>2</result>");
    assert_eq!(
        service.http("POST /messages", "<cancel thread='slow'/>").1,
        "<done thread=\"slow\"/>\n"
    );
    read_until("code=\"cancelled\"");
}

#[test]
fn clients_need_their_token_and_see_only_their_tools() {
    let service = bus(CLIENTS);
    for headers in [
        &[][..],
        &[("authorization", "Bearer app-secre")],
        &[("authorization", "Bearer ")],
        &[("authorization", "app-secret")],
    ] {
        assert_eq!(Socket::open(&service.bus, headers).err(), Some(401));
    }
    assert_eq!(service.http("POST /messages", "<who/>").0, 401);
    assert_eq!(service.http("GET /healthz", ""), (200, "ok\n".into()));
    assert_holds(
        service
            .http(
                "POST /messages\nAuthorization: Bearer other-secret",
                "<message><from>app</from><who/></message>",
            )
            .1,
        &["<seen>other "],
    );
    assert_holds(service.client("app-secret").ask(&add(1, 2)), &["<result>3<"]);
    let mut other = service.client("other-secret");
    let hidden = other.ask(&on("t", &add(1, 2)));
    assert_eq!(hidden.replace("add", "sum"), other.ask(&on("t", &add(1, 2).replace("add", "sum"))));
    assert!(hidden.contains("no-route") && !hidden.contains("calculator"));
}

#[test]
fn no_client_reads_or_joins_anothers_thread() {
    for (settings, second) in [(CLIENTS, "other-secret"), ("", "")] {
        let service = bus(settings);
        let (mut first, mut second) = (service.client("app-secret"), service.client(second));
        let thread = |socket: &mut Socket, label: &str| {
            socket
                .ask(&on(label, "<who/>"))
                .split([' ', '<'])
                .find(|word| word.len() == 36)
                .unwrap()
                .to_owned()
        };
        let own = thread(&mut first, "t");
        assert_eq!(thread(&mut first, "t"), own);
        assert_ne!(thread(&mut second, "t"), own);
        assert_ne!(thread(&mut second, &own), own);
        first.send(&on("t", "<sleep><ms>300</ms></sleep>"));
        assert_eq!(second.ask("<cancel thread='t'/>"), "");
        assert_holds(first.next(), &["<result>300<"]);
    }
    let service = bus(CLIENTS);
    let again = || service.client("app-secret").ask(&on("t", "<who/>"));
    assert_eq!(again(), again(), "a named client keeps its labels from one connection to the next");
}

#[test]
fn foreign_origins_and_hosts_are_refused() {
    let service = bus("origins: ['http://localhost:3000']");
    for (header, value, refusal) in [
        ("origin", "http://evil.test", Some(403)),
        ("origin", "null", Some(403)),
        ("host", "evil.test:8765", Some(403)),
        ("host", "127.0.0.1.evil.test", Some(403)),
        ("origin", "http://localhost:3000", None),
        ("host", "[::1]:1", None),
    ] {
        assert_eq!(Socket::open(&service.bus, &[(header, value)]).err(), refusal, "{value}");
        let name = if header == "host" { "Host" } else { header };
        assert_eq!(
            service.http(&format!("POST /messages\n{name}: {value}"), &add(1, 2)).0,
            refusal.unwrap_or(200),
            "{value}"
        );
    }
}

#[test]
fn an_unsafe_or_incomplete_bus_does_not_start() {
    for (settings, fault) in [
        ("listen: '0.0.0.0:0'".to_owned(), "needs clients"),
        (format!("listen: '127.0.0.1:0', {CLIENTS}"), "APP_TOKEN"),
    ] {
        let ran = Project::new(&format!("{LISTENERS}\nbus: {{{settings}}}")).run(&["run"]);
        assert_eq!(ran.code, 2);
        assert_holds(ran.stderr, &[fault]);
    }
}

#[test]
fn frames_rates_and_connections_are_limited() {
    let service = bus("max_frame_bytes: 1KiB");
    let mut socket = service.client("");
    assert_holds(socket.ask(&"x".repeat(2000)), &["<huh code=\"limit\"", "max_frame_bytes"]);
    assert_eq!(socket.next(), "");
    assert_eq!(service.http("POST /messages", &"x".repeat(2000)).0, 413);

    let service = bus("max_rate: 2");
    assert!((0..50).any(|_| service.http("POST /messages", &add(1, 2)).0 == 429));
    assert_holds(service.client("").ask(&add(1, 2)), &["<result>3<"]);

    let service = bus("max_connections: 2");
    let both = [service.client(""), service.client("")];
    assert!(Socket::open(&service.bus, &[]).is_err());
    drop(both);
    eventually("there is room again", || Socket::open(&service.bus, &[]).is_ok());
}

#[test]
fn a_client_that_stops_reading_stalls_no_one_and_is_dropped() {
    let service = bus("timeout: 2s, max_in_flight: 8");
    let mut deaf = service.client("");
    (0..40).for_each(|_| deaf.send("<big/>"));
    let mut other = service.client("");
    (0..20).for_each(|n| assert_holds(other.ask(&add(n, 1)), &[&format!("<result>{}<", n + 1)]));
    service.live.logged("has stopped reading");
    assert_holds(other.ask("<big/>"), &["<result>y"]);
}

#[test]
fn a_thousand_clients_are_served_at_once() {
    let limit = getrlimit(Resource::Nofile);
    setrlimit(
        Resource::Nofile,
        Rlimit { current: limit.current.map(|now| now.max(4096)), ..limit },
    )
    .unwrap();
    let service = bus("");
    let mut sockets: Vec<_> = (0..1000).map(|_| service.client("")).collect();
    sockets.iter_mut().enumerate().for_each(|(n, socket)| socket.send(&on("same", &add(n, n))));
    for (n, socket) in sockets.iter_mut().enumerate() {
        assert_holds(socket.next(), &[&format!("<result>{}<", 2 * n)]);
    }
}

#[test]
fn send_reaches_a_running_organism_over_tls() {
    let yaml = format!(
        "{LISTENERS}\nbus: {{listen: '127.0.0.1:0', tls: {{cert: cert.pem, key: cert.key}}, {CLIENTS}}}"
    );
    let project = Project::new(&yaml);
    certify("cert", &[&project]);
    let service = Service::in_project(project);
    let url = format!("wss://{}", service.bus);
    let send = |extra: &[&str], input: String| {
        service.project.pipe(&[&["send", "--url", &url], extra].concat(), input)
    };
    let trusted = ["--ca", "cert.pem", "--token", "app-secret"];

    assert_eq!(
        send(&trusted, on("t", &add(1, 2))).stdout,
        "<message><from>calculator</from><thread>t</thread><result>3</result></message>\n"
    );
    let ran = send(
        &[&trusted[..], &["--lines", "--json", "--in-flight", "1"]].concat(),
        format!("{}\n\noops\n", add(2, 2)),
    );
    let replies = ran.json();
    assert_eq!(
        (ran.code, replies[0]["value"].as_u64(), replies[1]["thread"].as_str()),
        (1, Some(4), Some("3"))
    );
    assert_holds(send(&trusted[..2], add(1, 2)).stderr, &["XMLPUMP_TOKEN"]);
    assert_holds(send(&trusted[2..], add(1, 2)).stderr, &["certificate"]);
}

#[test]
fn a_signal_lets_clients_have_their_replies() {
    let mut service = bus("");
    let mut socket = service.client("");
    socket.send("<sleep><ms>500</ms></sleep>");
    socket.ask(&add(1, 1));
    service.live.signal(Signal::TERM);
    assert_holds(socket.next(), &["<result>500<"]);
    assert_eq!(service.live.exit_code(), 0);
}

#[test]
fn health_fails_while_a_commit_is_stuck() {
    let service = bus("");
    let mut client = Socket::open(&service.bus, &[]).unwrap();
    assert_eq!(service.http("GET /healthz", ""), (200, "ok\n".into()));
    let other = rusqlite::Connection::open(service.project.path(".xmlpump/exchange.db")).unwrap();
    other.execute_batch("BEGIN IMMEDIATE").unwrap();
    client.send(&add(1, 2));
    eventually("health says so", || {
        service.http("GET /healthz", "") == (503, "the exchange does not answer\n".into())
    });
    drop(other);
    assert_holds(client.next(), &["<result>3<"]);
    assert_eq!(service.http("GET /healthz", "").0, 200);
}

#[test]
fn large_posts_wait_for_room_and_small_ones_do_not() {
    let service = bus("");
    let begin = |length: usize| {
        let mut stream = std::net::TcpStream::connect(&service.bus).unwrap();
        let head =
            format!("POST /messages HTTP/1.0\r\nHost: localhost\r\nContent-Length: {length}");
        write!(stream, "{head}\r\n\r\n{}{}", add(1, 2), " ".repeat(70_000 - add(1, 2).len()))
            .unwrap();
        stream
    };
    let unfinished = [begin(16 << 20), begin(16 << 20)];
    let mut waiting = None;
    eventually("one is held back", || {
        let stream = waiting.insert(begin(70_000));
        stream.set_read_timeout(Some(std::time::Duration::from_secs(2))).unwrap();
        stream.peek(&mut [0]).is_err()
    });
    assert_holds(service.http("POST /messages", &add(2, 2)).1, &["<result>4<"]);
    drop(unfinished);
    let (mut waiting, mut response) = (waiting.unwrap(), String::new());
    waiting.set_read_timeout(Some(PATIENCE)).unwrap();
    waiting.read_to_string(&mut response).unwrap();
    assert_holds(response, &["<result>3<"]);
}

crate::nats::also_on_nats!(
    a_websocket_streams_replies_and_then_done,
    a_post_streams_one_reply_a_line,
    clients_need_their_token_and_see_only_their_tools,
    no_client_reads_or_joins_anothers_thread,
    foreign_origins_and_hosts_are_refused,
    an_unsafe_or_incomplete_bus_does_not_start,
    frames_rates_and_connections_are_limited,
    a_client_that_stops_reading_stalls_no_one_and_is_dropped,
    a_thousand_clients_are_served_at_once,
    send_reaches_a_running_organism_over_tls,
    a_signal_lets_clients_have_their_replies,
);
