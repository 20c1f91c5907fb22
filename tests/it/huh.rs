//! A huh lets its sender get it right next time.

use crate::support::*;

fn invoices() -> Project {
    Project::new(
        "listeners: [{name: billing, root_tag: invoice, schema: invoice.xsd, exec: [cat]}]",
    )
    .with("invoice.xsd", std::fs::read(repository("benches/peers/invoice.xsd")).unwrap())
}

const LINE: &str = "<line code='AB-1234' state='open'><item>x</item><count>1</count><price>2</price><due>2027-01-01</due></line>";

/// The faults of an invoice whose second line has `from` replaced by `to`.
fn faults(changes: &[(&str, &str)]) -> Vec<String> {
    let line = changes.iter().fold(LINE.to_owned(), |line, (from, to)| line.replace(from, to));
    let reply = invoices()
        .send(&format!("<invoice issued='2026-12-01'><customer/>{LINE}{line}</invoice>"))
        .remove(0);
    let text = |value: &serde_json::Value| {
        value.as_str().unwrap_or_default().trim_start_matches("/invoice/").to_owned()
    };
    let faults = reply["value"]["faults"].as_array().unwrap().iter();
    faults
        .map(|fault| ["path", "error", "expected"].map(|key| text(&fault[key])).join(" | "))
        .collect()
}

#[test]
fn it_has_the_documented_form() {
    let expected = "<huh code=\"invalid-payload\" retry=\"true\"><error>\"seven\" is not a number</error><path>/add/a</path>\
        <expected>a decimal number such as 2.5</expected><example>&lt;add&gt;&lt;a&gt;1.5&lt;/a&gt;&lt;b&gt;1.5&lt;/b&gt;&lt;/add&gt;</example>\
        <original-attempt>&lt;add&gt;&lt;a&gt;seven&lt;/a&gt;&lt;b&gt;2&lt;/b&gt;&lt;/add&gt;</original-attempt></huh>";
    assert_eq!(Project::empty().send("<add><a>seven</a><b>2</b></add>")[0]["payload"], expected);
}

#[test]
fn one_mistake_is_one_fault() {
    for (from, to, fault) in [
        (
            "open",
            "opne",
            "line[2]/@state | \"opne\" is not an allowed value; did you mean \"open\"? | one of \"open\", \"paid\", \"void\"",
        ),
        (
            "AB-1234",
            "ab",
            "line[2]/@code | \"ab\" does not match the pattern | text, matching [A-Z]{2}-\\d{4}",
        ),
        (
            "state=",
            "stat=",
            "line[2]/@stat | <line> has no attribute stat; did you mean \"state\"? | code, state",
        ),
        (
            " state='open'",
            "",
            "line[2]/@state | the attribute state is missing | one of \"open\", \"paid\", \"void\"",
        ),
        (
            ">1<",
            ">0<",
            "line[2]/count | \"0\" is not a whole number from 1 up | a whole number from 1 up",
        ),
        (
            "2027-01-01",
            "1 Jan",
            "line[2]/due | \"1 Jan\" is not a date | a date such as 2026-01-31",
        ),
        (
            "count>",
            "cuont>",
            "line[2]/cuont | <line> has no child <cuont>; did you mean \"count\"? | <item>, <count>, <price>, <remark>, <due>",
        ),
        ("<item>x</item>", "", "line[2]/item | <item> is missing | <item> holding text"),
        (
            "<due>2027-01-01</due>",
            "",
            "line[2]/due | <due> is missing | <due> holding a date such as 2026-01-31",
        ),
        (
            "<price>",
            "<count>2</count><price>",
            "line[2]/count[2] | <count> is given 2 times | at most 1",
        ),
        (
            "<count>1</count><price>2</price>",
            "<price>2</price><count>1</count>",
            "line[2]/price | <price> is out of place | <count> here; the order is <item>, <count>, <price>, <remark>, <due>",
        ),
        (
            " state='open'>",
            "><state>open</state>",
            "line[2]/state | <line> has no child <state>; write it as an attribute, state=\"…\" | <item>, <count>, <price>, <remark>, <due>",
        ),
    ] {
        assert_eq!(faults(&[(from, to)]), [fault]);
    }
}

#[test]
fn independent_faults_come_together() {
    let found =
        faults(&[("open", "shut"), ("<item>x</item>", ""), ("count>", "cnt>"), (">2<", ">two<")]);
    let paths: Vec<_> = found.iter().map(|fault| fault.split(' ').next().unwrap()).collect();
    assert_eq!(
        paths,
        ["line[2]/@state", "line[2]/cnt", "line[2]/item", "line[2]/count", "line[2]/price"]
    );
}

#[test]
fn its_example_is_accepted_and_its_attempt_is_short() {
    let project = invoices();
    let huh = project.send(&format!("<invoice>\u{1b}{}</invoice>", "é".repeat(5000))).remove(0);
    assert!((1000..=1024).contains(&huh["value"]["original-attempt"].as_str().unwrap().len()));
    assert_eq!(project.send(huh["value"]["example"].as_str().unwrap())[0]["root"], "invoice");
}

#[test]
fn truncation_and_near_misses_are_named() {
    let project = Project::empty();
    for (text, error) in [
        ("<add><a>100</a><b>25", "truncated"),
        ("<message><to>calculator</to>", "truncated"),
        ("<ad><a>1</a><b>2</b></add>", "did you mean \"add\"?"),
        ("<Add><a>1</a><b>2</b></Add>", "did you mean \"add\"?"),
        ("<message><to>calculater</to><add/></message>", "did you mean \"calculator\"?"),
        ("", "no payload"),
    ] {
        let replies = project.send(text);
        assert_eq!(replies.len(), 1);
        assert_holds(replies[0]["value"]["error"].as_str().unwrap(), &[error]);
    }
}
