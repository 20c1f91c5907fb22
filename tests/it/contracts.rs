//! Contracts from Rust types, from `fields` and from XSD, and their typed JSON.

use std::collections::BTreeMap;

use schemars::JsonSchema;
use serde::{Deserialize, Serialize};
use serde_json::json;
use xmlpump::{Capability, Code, Huh};

use crate::support::*;

/// Plans a trip.
#[derive(Debug, PartialEq, Serialize, Deserialize, JsonSchema)]
#[serde(rename_all = "camelCase")]
struct TripPlan {
    /// Who travels.
    party_size: u8,
    pace: Pace,
    stops: Vec<Stop>,
    note: Option<String>,
    #[serde(default)]
    prices: BTreeMap<String, f64>,
    grid: Vec<Vec<i32>>,
}

#[derive(Debug, PartialEq, Serialize, Deserialize, JsonSchema)]
enum Pace {
    /// No hurry.
    Slow,
    Fast,
}

#[derive(Debug, PartialEq, Serialize, Deserialize, JsonSchema)]
struct Stop {
    place: String,
    detour: Option<Box<Stop>>,
}

const TRIP: &str = "listeners: [{name: planner, capability: trips.plan, namespace: 'urn:trips'}]";

fn planner() -> [(&'static str, Capability); 1] {
    [("trips.plan", Capability::typed(|plan: TripPlan| async move { Ok(plan) }))]
}

#[tokio::test]
async fn a_rust_type_takes_its_fields_in_any_order() {
    let replies = start(TRIP, planner()).await.ask(
        "<trip-plan><stops><place> Oslo </place><detour><place>Ås</place></detour></stops><pace>Slow</pace>
           <grid><item>1</item><item>2</item></grid><grid/><prices><entry key='a b'><value>1.5</value></entry></prices>
           <stops><place>Bergen</place></stops><partySize>2</partySize></trip-plan>",
    ).await;
    let stop = |place: &str, detour: Option<Stop>| Stop {
        place: place.into(),
        detour: detour.map(Box::new),
    };
    let expected = TripPlan {
        party_size: 2,
        pace: Pace::Slow,
        stops: vec![stop(" Oslo ", Some(stop("Ås", None))), stop("Bergen", None)],
        note: None,
        prices: [("a b".into(), 1.5)].into(),
        grid: vec![vec![1, 2], vec![]],
    };
    assert_eq!(replies[0].payload().deserialize(), Ok(expected));
}

#[tokio::test]
async fn a_rust_type_bounds_its_values_and_gives_an_example_that_works() {
    let running = start(TRIP, planner()).await;
    let replies =
        running.ask("<trip-plan><partySize>300</partySize><pace>slow</pace></trip-plan>").await;
    let huh = replies[0].payload().huh().unwrap();
    assert_holds(huh, &["\"300\" is too large", "at most 255", "did you mean \"Slow\"?"]);
    assert_eq!(codes(&running.ask(huh.example().unwrap()).await), [None]);
}

#[tokio::test]
async fn a_typed_handler_may_fail_or_stay_silent() {
    let picky = Capability::typed(|n: i32| async move {
        match n {
            0 => Ok(None),
            1 => Err(Huh::invalid("one is not enough")),
            2 => Ok(Some("x".parse::<i32>()?)),
            _ => Ok(Some(n)),
        }
    });
    let running =
        start("listeners: [{name: picky, capability: picky, root_tag: n}]", [("picky", picky)])
            .await;
    let replies = running.ask("<n>0</n><n>1</n><n>2</n><n>3</n>").await;
    assert_eq!(codes(&replies), [Some(Code::InvalidPayload), Some(Code::HandlerFailed), None]);
}

#[test]
fn fields_give_typed_json_both_ways() {
    let project = Project::new("
types: {copy: {fields: &all {values: [double], label?: string, size: small|large, when?: date, at?: {x: integer}, extra?: json, on: boolean}}}
listeners: [{name: stats, fields: *all, returns: [copy], exec: [cat], io: json}]");
    let sent = "<stats><on>1</on><values>1</values><size>large</size><values>2.5e0</values><at><x>-4</x></at><extra>[1]</extra><label> 7 </label></stats>";
    let value = json!({"values": [1, 2.5], "label": " 7 ", "size": "large", "at": {"x": -4}, "extra": [1], "on": true});
    assert_eq!(project.send(sent)[0]["value"], value);
    assert_eq!(
        project.send("<stats><size>small</size><on>false</on></stats>")[0]["value"]["values"],
        json!([])
    );
    for (wrong, fault) in [
        ("<on>1</on>", "<size> is missing"),
        ("<size>small</size><on>1</on><at><x>1</x></at><at><x>1</x></at>", "<at> is given 2 times"),
    ] {
        assert_eq!(project.send(&format!("<stats>{wrong}</stats>"))[0]["value"]["error"], fault);
    }
}

#[test]
fn a_token_loses_only_the_white_space_around_it() {
    let project = Project::new(
        "listeners:
      - {name: json, fields: &all {path: token, also: [token], body: string}, exec: [cat], io: json}
      - {name: markup, fields: *all, exec: [sh, -c, 'cat > seen.xml']}
      - {name: text, fields: token, exec: [cat], io: text}",
    );
    let fields = "<path>\n  my  notes\t&amp; é.txt&#13;\n</path><also> </also><also>a\nb </also><body>\n x\n</body>";
    let reply = project.send(&format!("<json>{fields}</json>"));
    assert_eq!(
        reply[0]["value"],
        json!({"path": "my  notes\t& é.txt", "also": ["", "a\nb"], "body": "\n x\n"})
    );
    project.send(&format!("<markup>{fields}</markup>"));
    assert_eq!(
        project.read("seen.xml"),
        "<markup><path>my  notes\t&amp; é.txt</path><also></also><also>a\nb</also><body>\n x\n</body></markup>"
    );
    for sent in ["a  b", " a  b\n", "\n<![CDATA[a  b]]>\n"] {
        assert_eq!(project.send(&format!("<text>{sent}</text>"))[0]["value"], "a  b");
    }
}

#[test]
fn an_xsd_gives_typed_json_and_keeps_what_json_cannot_hold() {
    let xsd = r#"<xs:schema xmlns:xs="http://www.w3.org/2001/XMLSchema"><xs:element name="q"><xs:complexType><xs:sequence>
        <xs:element name="big" type="xs:decimal"/>
        <xs:element name="price"><xs:complexType><xs:simpleContent><xs:extension base="xs:decimal">
          <xs:attribute name="unit" default="EUR"/></xs:extension></xs:simpleContent></xs:complexType></xs:element>
        <xs:element name="sizes"><xs:simpleType><xs:list itemType="xs:int"/></xs:simpleType></xs:element>
        <xs:element name="gone" type="xs:int" nillable="true"/>
      </xs:sequence><xs:attribute name="id" type="xs:int"/></xs:complexType></xs:element></xs:schema>"#;
    let project =
        Project::new("listeners: [{name: q, schema: q.xsd, returns: [q], exec: [cat], io: json}]")
            .with("q.xsd", xsd);
    let nil = "xmlns:i='http://www.w3.org/2001/XMLSchema-instance' i:nil='true'";
    let reply = project.send(&format!("<q id='7'><big>0.12345678901234567891</big><price>2.50</price><sizes>1 2</sizes><gone {nil}/></q>"));
    let value = json!({"id": 7, "big": "0.12345678901234567891", "price": {"unit": "EUR", "$text": 2.5}, "sizes": [1, 2], "gone": null});
    assert_eq!(reply[0]["value"], value);
}

#[test]
fn generated_schemas_are_cached_and_a_users_file_is_never_overwritten() {
    let project = Project::new(
        "listeners:
      - {name: calculator, capability: calculator.add}
      - {name: timer, capability: timer.sleep}
      - {name: stats, fields: {values: [double], label: string}, exec: [cat]}",
    )
    .with("schemas/timer/sleep/v1.xsd", "mine");
    project.send("<add><a>1</a><b>2</b></add>");
    assert_holds(project.read("schemas/calculator/add/v1.xsd"), &["name=\"add\"", "Adds a and b."]);
    assert_eq!(project.read("schemas/timer/sleep/v1.xsd"), "mine");

    assert_holds(
        project.run(&["schemas", "--out", "out"]).stdout,
        &["out/stats/stats/v1.xsd", "out/timer/sleep/v1.xsd"],
    );
    let validate =
        |text| project.pipe(&["validate", "--schema", "out/stats/stats/v1.xsd", "-"], text).code;
    assert_eq!(validate("<stats><values>1</values><label/><values>2</values></stats>"), 0);
    assert_eq!(validate("<stats><values>1</values></stats>"), 1);
}
