//! What holds on every exchange. Each test runs in memory, on SQLite and on NATS.

use crate::network::*;
use crate::support::*;

macro_rules! on_each_exchange {
    ($($test:ident),*) => {
        mod memory { $(#[test] fn $test() { super::$test(super::start("memory")) })* }
        mod sqlite { $(#[test] fn $test() { super::$test(super::start("sqlite")) })* }
        #[cfg(feature = "nats")]
        mod nats {$(
            #[test]
            #[ignore = "needs nats-server: run scripts/test-full"]
            fn $test() {
                let server = crate::nats::Server::start("");
                super::$test(super::start(&format!("nats://127.0.0.1:{}", server.port)))
            }
        )*}
    };
}

on_each_exchange!(
    replies_bubble_up_and_failures_are_huhs,
    a_client_is_told_that_it_is_stored_and_a_resend_is_harmless,
    a_client_gets_the_replies_it_missed_and_no_one_else_does,
    a_thread_keeps_its_order_and_its_history,
    a_cancelled_conversation_ends,
    an_operator_reads_a_conversations_messages
);

fn start(exchange: &str) -> Service {
    Service::start(&format!(
        "exchange: {exchange}
listeners:
  - {{name: calculator, capability: calculator.add}}
  - {{name: timer, capability: timer.sleep}}
  - {{name: relay, exec: [sed, 's/relay/add/g'], tools: [calculator]}}
  - {{name: count, exec: [sh, -c, 'cat >> ran; echo \"<a/><b/>\"']}}
  - {{name: gated, exec: [sh, -c, 'until test -e go; do sleep 0.01; done; echo \"<late/>\"']}}
  - {{name: recall, on_reply: handle, io: text, exec: [sh, -c, 'cat ${{XMLPUMP_HISTORY:-/dev/null}}']}}
bus:
  listen: '127.0.0.1:0'
  clients: [{{name: app, token_env: APP_TOKEN, tools: all}}, {{name: other, token_env: OTHER_TOKEN, tools: all}}]
{ADMIN}"
    ))
}

fn replies_bubble_up_and_failures_are_huhs(service: Service) {
    let mut client = service.client("app-secret");
    assert_holds(client.ask("<relay><a>2</a><b>3</b></relay>"), &["<result>5</result>"]);
    assert_holds(client.ask("<relay><a>x</a><b>3</b></relay>"), &["invalid-payload"]);
    assert_holds(client.ask("<nobody/>"), &["no-route"]);
}

fn a_client_is_told_that_it_is_stored_and_a_resend_is_harmless(service: Service) {
    let message = identified("m1", "<count>x</count>");
    let first = service.client("app-secret").ask(&message);
    let replies = first.strip_prefix("<stored thread=\"m1\" id=\"m1\"/>").unwrap();
    assert_holds(replies, &["<a>", "<b>"]);
    let again = service.client("app-secret").ask(&message);
    assert_eq!(again, format!("<stored thread=\"m1\" id=\"m1\" duplicate=\"true\"/>{replies}"));
    assert_eq!(service.project.read("ran"), "<count>x</count>");
    assert!(!service.client("other-secret").ask(&message).contains("duplicate"));
    let posted = service.http("POST /messages\nAuthorization: Bearer app-secret", &message);
    assert_holds(posted.1, &["<a>", "<b>"]);
    assert_eq!(service.project.read("ran").matches("<count>").count(), 2);
}

fn a_client_gets_the_replies_it_missed_and_no_one_else_does(service: Service) {
    let mut client = service.client("app-secret");
    client.send("<message id='1'><thread>t</thread><count/></message>");
    let [_, seen] = [client.next(), client.next()];
    client.send("<message id='2'><thread>t</thread><gated/></message>");
    while !client.next().starts_with("<stored") {}
    drop(client);
    assert_eq!(service.client("other-secret").ask("<resume thread='t'/>"), "");
    let mut client = service.client("app-secret");
    client.send(&format!("<resume thread='t' after='{}'/>", attribute(&seen, "seq")));
    assert_holds(client.next(), &["<b>"]);
    service.project.write("go", "");
    assert_holds(client.next(), &["<late>"]);
    assert_eq!(client.next(), "<done thread=\"t\"/>");
}

fn a_thread_keeps_its_order_and_its_history(service: Service) {
    let mut client = service.client("app-secret");
    (0..50).for_each(|n| client.send(&on("t", &add(n, 0))));
    let replies =
        std::iter::repeat_with(|| client.next()).filter(|frame| !frame.starts_with("<done"));
    replies
        .take(50)
        .enumerate()
        .for_each(|(n, reply)| assert_holds(reply, &[&format!("<result>{n}<")]));
    let mut client = service.client("app-secret");
    client.ask(&on("h", "<recall>earlier</recall>"));
    assert_holds(client.ask(&on("h", "<recall/>")), &["earlier"]);
    assert!(!client.ask(&on("new", "<recall/>")).contains("earlier"));
}

fn a_cancelled_conversation_ends(service: Service) {
    let mut client = service.client("app-secret");
    client.send(&identified("t", "<sleep><ms>50000</ms></sleep>"));
    client.next();
    assert_holds(client.ask("<cancel thread='t'/>"), &["code=\"cancelled\""]);
}

fn an_operator_reads_a_conversations_messages(service: Service) {
    let mut client = service.client("app-secret");
    client.ask(&on("t", "<recall>remember</recall>"));
    let threads = service.admin(&["list-threads"]).to_string();
    let id = threads.split_once("\"id\":\"").unwrap().1.split('"').next().unwrap();
    assert_holds(service.admin(&["get-thread", id]), &["remember"]);
}
