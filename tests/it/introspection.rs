//! Asking the organism about itself.

use crate::network::*;
use crate::support::*;

fn organism(meta: &str) -> String {
    format!(
        "listeners:
  - {{name: calculator, capability: calculator.add}}
  - {{name: vault, exec: [cat]}}
  - {{name: curious, exec: [echo, <list-capabilities/>], tools: [calculator]}}
meta: {{{meta}}}
bus: {{listen: '127.0.0.1:0', clients: [{{name: app, token_env: APP_TOKEN, tools: [calculator]}}]}}
{ADMIN}"
    )
}

#[test]
fn an_asker_learns_only_of_what_it_sees() {
    let service =
        Service::start(&organism("allow_list_capabilities: all, allow_schema_requests: all"));
    let mut app = service.client("app-secret");
    let listed = "<capabilities><capability><name>calculator</name><root-tag>add</root-tag><description>Adds a and b.</description></capability></capabilities>";
    assert_holds(app.ask("<list-capabilities/>"), &[listed]);
    assert_eq!(service.project.send("<curious/>")[0]["payload"], listed);
    assert_holds(
        app.ask("<request-schema name='calculator'/>"),
        &["<schema>", "xs:element name=\"add\""],
    );
    assert_holds(
        app.ask("<request-example>calculator</request-example>"),
        &["<example>&lt;add&gt;"],
    );
    let prompt = app.ask("<request-prompt/>");
    assert!(prompt.contains("calculator takes &lt;add&gt;") && !prompt.contains("vault"));
    let mut schema_of = |name: &str| {
        app.ask(&on("t", &format!("<request-schema name='{name}'/>"))).replace(name, "NAME")
    };
    assert_eq!(schema_of("vault"), schema_of("absent"));
}

#[test]
fn meta_says_who_may_ask() {
    for (policy, client, operator) in
        [("all", true, true), ("admin", false, true), ("none", false, false)]
    {
        let service = Service::start(&organism(&format!(
            "allow_list_capabilities: {policy}, allow_schema_requests: {policy}"
        )));
        for request in [
            "<list-capabilities/>",
            "<request-schema name='calculator'/>",
            "<request-example name='calculator'/>",
            "<request-prompt/>",
        ] {
            let allowed = |answer: String| !answer.contains("denied");
            assert_eq!(
                allowed(service.client("app-secret").ask(request)),
                client,
                "{policy} {request}"
            );
            assert_eq!(
                allowed(service.admin(&["inject", request]).to_string()),
                operator,
                "{policy} {request}"
            );
        }
        assert_eq!(
            service.project.send("<curious/>")[0]["root"] == "capabilities",
            client,
            "a listener gains nothing from its caller"
        );
    }
}

crate::nats::also_on_nats!(an_asker_learns_only_of_what_it_sees, meta_says_who_may_ask,);
