//! Users' schemas, `validate` and `c14n`.

use serde_json::Value;

use crate::support::*;

fn schema(attributes: &str, body: &str) -> String {
    format!(
        "<xs:schema xmlns:xs='http://www.w3.org/2001/XMLSchema' {attributes}>{body}</xs:schema>"
    )
}

const ONE: &str = "listeners: [{name: q, schema: xsd/main.xsd, exec: [cat]}]";

#[test]
fn includes_imports_and_redefinitions_direct_repair_and_examples() {
    let project = Project::new(ONE)
        .with("xsd/main.xsd", schema("targetNamespace='urn:m' xmlns='urn:m' xmlns:o='urn:o'", "
            <xs:redefine schemaLocation='my parts/base.xsd'><xs:complexType name='Base'><xs:complexContent><xs:extension base='Base'>
              <xs:sequence><xs:element ref='o:note'/></xs:sequence><xs:attribute ref='xml:lang'/></xs:extension></xs:complexContent></xs:complexType></xs:redefine>
            <xs:import namespace='urn:o' schemaLocation='other.xsd'/>
            <xs:import namespace='http://www.w3.org/XML/1998/namespace' schemaLocation='http://www.w3.org/2001/xml.xsd'/>
            <xs:element name='q' type='Base'/>"))
        .with("xsd/my parts/base.xsd", schema("", "<xs:include schemaLocation='../code.xsd'/>
            <xs:complexType name='Base'><xs:sequence><xs:element name='code' type='Code'/></xs:sequence></xs:complexType>"))
        .with("xsd/code.xsd", schema("", "<xs:simpleType name='Code'><xs:restriction base='xs:string'><xs:pattern value='[a-z-[a-d]]{2}'/></xs:restriction></xs:simpleType>"))
        .with("xsd/other.xsd", schema("targetNamespace='urn:o'", "<xs:element name='note' type='xs:string'/>"));
    let expected = "<q xmlns=\"urn:m\" xml:lang=\"en\"><code xmlns=\"\">xy</code><note xmlns=\"urn:o\">a &amp; b</note></q>";
    assert_eq!(
        project.send("<q xml:lang=en><code>xy<note>a & b</note></q>")[0]["payload"],
        expected
    );
    let huh = project.send("<q><code>ab</code><note/></q>").remove(0);
    assert_eq!(project.send(huh["value"]["example"].as_str().unwrap())[0]["root"], "q");
    project.run(&["schemas"]);
    assert_eq!(
        project.pipe(&["validate", "--schema", "schemas/q/q/v1.xsd", "-"], expected).code,
        0
    );
}

#[test]
fn includes_stay_in_the_schemas_folder_and_off_the_network() {
    let server = std::net::TcpListener::bind("127.0.0.1:0").unwrap();
    server.set_nonblocking(true).unwrap();
    let project = Project::new(ONE).with("outside.xsd", schema("", "")).with("xsd/main.xsd", "");
    std::os::unix::fs::symlink("../outside.xsd", project.path("xsd/link.xsd")).unwrap();
    let (absolute, url) = (
        project.path("outside.xsd").display().to_string(),
        format!("http://{}/a.xsd", server.local_addr().unwrap()),
    );
    for location in [
        "../outside.xsd",
        "%2e%2e/outside.xsd",
        "link.xsd",
        &absolute,
        &format!("file://{absolute}"),
        &url,
        "absent.xsd",
    ] {
        project.write(
            "xsd/main.xsd",
            schema("", &format!("<xs:include schemaLocation='{location}'/><xs:element name='q'/>")),
        );
        let ran = project.run(&["check"]);
        assert_eq!(ran.code, 2, "{location}");
        assert_holds(
            ran.stderr,
            &[if location == "absent.xsd" {
                "cannot read absent.xsd"
            } else {
                "outside the schema's folder"
            }],
        );
    }
    assert!(server.accept().is_err());
}

#[test]
fn only_unusual_payloads_are_left_to_the_full_validator() {
    let project = Project::new(
        "listeners:
  - {name: calculator, capability: calculator.add}
  - {name: stats, fields: {values: [double], label?: string}, exec: ['true']}
  - {name: invoice, schema: invoice.xsd, exec: ['true']}",
    )
    .with("invoice.xsd", std::fs::read(repository("benches/peers/invoice.xsd")).unwrap());
    let invoice = |count| {
        format!(
            "<invoice issued='2026-12-01'><customer>c</customer> <line code='AB-1234' state='paid'><item/><count>{count}</count><price>2.5</price><due>2028-02-29</due></line></invoice>"
        )
    };
    for (message, code, is_left) in [
        ("<add><b>1</b><a>-2.5</a></add>".into(), 0, false),
        (
            "<stats><values>1</values><label>a & b</label><values>2</values></stats>".into(),
            0,
            false,
        ),
        ("<stats><label>a</label><label>b</label></stats>".into(), 1, true),
        (invoice("1"), 0, false),
        (invoice("+1"), 0, true),
        (invoice("0"), 1, true),
    ] {
        let ran = project.run(&["--log", "debug", "send", &message]);
        assert_eq!((ran.code, ran.stderr.contains("full validator")), (code, is_left), "{ran:?}");
    }
}

#[test]
fn a_prefix_that_only_a_value_uses_stays_declared() {
    let project =
        Project::new("listeners: [{name: q, schema: xsd/main.xsd, returns: [q], exec: [cat]}]")
            .with("xsd/main.xsd", schema("", "<xs:element name='q' type='xs:QName'/>"));
    assert_eq!(
        project.send("<q xmlns:p='urn:p' xmlns:unused='urn:u'>p:x</q>")[0]["payload"],
        "<q xmlns:p=\"urn:p\">p:x</q>"
    );
}

#[test]
fn validate_is_strict_and_reports_each_file() {
    let project = Project::empty()
        .with("s.xsd", schema("", "<xs:element name='n' type='xs:int'/>"))
        .with("good.xml", "<n> 1 </n>")
        .with("bad.xml", "<n>x</n>")
        .with("broken.xml", "<n>1</N>");
    let ran = project.run(&["validate", "--schema", "s.xsd", "bad.xml", "broken.xml", "good.xml"]);
    assert_eq!(ran.code, 1);
    assert_holds(
        ran.stdout,
        &[
            "bad.xml: invalid: /n: \"x\" is not a whole number",
            "broken.xml: malformed: line 1, column 9",
            "good.xml: valid",
        ],
    );
    project.write("s.xsd", schema("", "<xs:element name='n' type='nothing'/>"));
    assert_eq!(project.run(&["validate", "--schema", "s.xsd", "good.xml"]).code, 2);
}

#[test]
fn c14n_follows_the_letter() {
    for (written, canonical) in [
        (
            "<?xml version='1.0'?><!--c--><a  z='1' b = \"2\" ><!--c--><?p  d ?><e/> </a><?after?>",
            "<a b=\"2\" z=\"1\"><?p d ?><e></e> </a>",
        ),
        (
            "<a t='1\t2\r\n3&#9;&#10;&#13;&quot;>'>\r\n&#13;<![CDATA[<\r]]>'\"></a>",
            "<a t=\"1 2 3&#x9;&#xA;&#xD;&quot;>\">\n&#xD;&lt;\n'\"&gt;</a>",
        ),
        (
            "<a xmlns:z='urn:a' xmlns:y='urn:b' xmlns:n='urn:n' y:k='' z:k='' k=''><n:b/><n:b/></a>",
            "<a xmlns:y=\"urn:b\" xmlns:z=\"urn:a\" k=\"\" z:k=\"\" y:k=\"\"><n:b xmlns:n=\"urn:n\"></n:b><n:b xmlns:n=\"urn:n\"></n:b></a>",
        ),
        (
            "<p:a xmlns:p='urn:p' xmlns='urn:d'><b xmlns=''/><c><d xmlns=''/></c></p:a>",
            "<p:a xmlns:p=\"urn:p\"><b></b><c xmlns=\"urn:d\"><d xmlns=\"\"></d></c></p:a>",
        ),
    ] {
        assert_eq!(Project::empty().pipe(&["c14n"], written).stdout, canonical);
    }
    for broken in [
        "<a>",
        "<a b='1' b='2'/>",
        "<p:a/>",
        "<a>&nbsp;</a>",
        "<a>]]></a>",
        "<a/><a/>",
        "<a><!-- -- --></a>",
        "<a b='<'/>",
        "<a>&#0;</a>",
    ] {
        assert_eq!(Project::empty().pipe(&["c14n"], broken).code, 1, "{broken}");
    }
}

#[test]
#[ignore = "needs the W3C cases, which are not in the repository: scripts/test-w3c takes their path"]
fn the_w3c_suite() {
    let cases = std::fs::read_to_string(std::env::var("XMLPUMP_W3C_CASES").unwrap()).unwrap();
    let cases: Vec<Value> = cases.lines().map(|line| line.parse().unwrap()).collect();
    let disagrees = |project: &Project, case: &Value| {
        let instance = case["instance"].as_str().unwrap();
        project.write("s.xsd", case["schema"].as_str().unwrap());
        let ran = project.pipe(&["validate", "--schema", "s.xsd", "-"], instance);
        let canonical =
            case["c14n"].is_null() || project.pipe(&["c14n"], instance).stdout == case["c14n"];
        (ran.code != i32::from(case["valid"] == false) || !canonical)
            .then(|| format!("{} (c14n agrees: {canonical}): {ran:?}", case["id"]))
    };
    let wrong: Vec<String> = std::thread::scope(|scope| {
        let halves = cases.chunks(cases.len().div_ceil(2)).map(|half| {
            scope.spawn(|| {
                let project = Project::empty();
                half.iter().filter_map(|case| disagrees(&project, case)).collect::<Vec<_>>()
            })
        });
        halves.collect::<Vec<_>>().into_iter().flat_map(|half| half.join().unwrap()).collect()
    });
    println!("{} of {} W3C cases agree", cases.len() - wrong.len(), cases.len());
    assert!(wrong.is_empty(), "{}", wrong.join("\n"));
}

#[test]
fn a_recursive_type_is_read_to_the_greatest_depth_and_no_further() {
    let project = Project::new(
        "limits: {max_depth: 512}\nlisteners: [{name: n, schema: n.xsd, exec: ['true']}]",
    )
    .with(
        "n.xsd",
        "<xs:schema xmlns:xs='http://www.w3.org/2001/XMLSchema'><xs:element name='n'><xs:complexType>
           <xs:sequence><xs:choice minOccurs='0'><xs:element ref='n'/><xs:element name='x'/></xs:choice></xs:sequence>
         </xs:complexType></xs:element></xs:schema>",
    );
    let nested = |depth| project.pipe(&["send"], "<n>".repeat(depth) + &"</n>".repeat(depth));
    let deepest = nested(512);
    assert_eq!(deepest.code, 0, "{deepest:?}");
    assert_holds(nested(513).stdout, &["code=\"limit\"", "max_depth"]);
}

#[test]
fn a_lists_length_counts_its_items_however_they_are_spaced() {
    let list = "<xs:element name='q'><xs:simpleType><xs:restriction>
        <xs:simpleType><xs:list itemType='xs:int'/></xs:simpleType>
        <xs:minLength value='2'/><xs:maxLength value='3'/>
        </xs:restriction></xs:simpleType></xs:element>";
    let project = Project::new(ONE).with("xsd/main.xsd", schema("", list));
    let lists = ["1000 2000", "\n1\t2  3 ", "100", "1 2 3 4", "1 x", " "];
    let replies =
        lists.map(|text| project.send(&format!("<q>{text}</q>")).remove(0)["root"].take());
    assert_eq!(replies, ["q", "q", "huh", "huh", "huh", "huh"]);
}
