//! The strict parser holds the XML declaration to its grammar, while messages stay tolerant.

use crate::support::*;

fn utf_16(text: &str) -> Vec<u8> {
    format!("\u{feff}{text}").encode_utf16().flat_map(u16::to_be_bytes).collect()
}

fn declared(fields: &str) -> String {
    format!("<?xml{fields}?><memo>hi</memo>")
}

#[test]
fn a_faulty_declaration_is_refused_by_validate_and_tolerated_by_repair() {
    let schema = "<?xml encoding='utf-8'?><schema xmlns='http://www.w3.org/2001/XMLSchema'>\
                  <element name='memo' type='string'/></schema>";
    let project = Project::new("listeners: [{name: memo, schema: memo.xsd, exec: [cat]}]")
        .with("memo.xsd", schema);
    let plain = |fields| declared(fields).into_bytes();
    let encoded = |name| declared(&format!(" version='1.0' encoding='{name}'"));
    let cases = [
        (plain(" version='1.0'"), "valid"),
        (plain("\n version = \"1.15\"\tencoding = 'Latin1' standalone='no' "), "valid"),
        (plain("-model href='a'"), "valid"),
        (utf_16(&encoded("utf-16")), "valid"),
        (utf_16(&encoded("UTF-16BE")), "valid"),
        (format!("\u{feff}{}", encoded("UTF-8")).into(), "valid"),
        (plain(""), "must start with version"),
        (plain(" Version='1.0'"), "must start with version"),
        (plain(" version='2.0'"), "must start with version"),
        (plain(" version='1.'"), "must start with version"),
        (plain(" standalone='no' version='1.0'"), "must start with version"),
        (plain(" version=1.0"), "in the version"),
        (plain(" version='1&#46;0'"), "in the version"),
        (plain(" version='1.0' encoding=\"utf-8'"), "in the encoding"),
        (plain(" version='1.0' standalone='true'"), "\"yes\" or \"no\""),
        (plain(" version='1.0'standalone='no'"), "with a space before each"),
        (plain(" version='1.0' standalone='no' encoding='utf-8'"), "in that order"),
        (plain(" version='1.0' lang='en'"), "may hold only"),
        (encoded("866").into(), "starts with a letter"),
        (encoded("utf-16").into(), "is utf-16, but the text is in an 8-bit"),
        (utf_16(&encoded("UTF-16LE")), "but the text is in UTF-16BE"),
        (utf_16(&encoded("windows-1252")), "but the text is in UTF-16BE"),
        (format!("\u{feff}{}", encoded("latin1")).into(), "byte-order mark"),
    ];
    let files: Vec<_> = (0..cases.len()).map(|number| format!("{number}.xml")).collect();
    files.iter().zip(&cases).for_each(|(file, (bytes, _))| project.write(file, bytes));
    let mut arguments = vec!["validate", "--schema", "memo.xsd"];
    arguments.extend(files.iter().map(String::as_str));
    let ran = project.run(&arguments);
    assert_eq!((ran.code, ran.stdout.lines().count()), (1, cases.len()), "{ran:?}");
    for (line, (_, verdict)) in ran.stdout.lines().zip(&cases) {
        assert_holds(line, &[verdict]);
        assert_eq!(line.contains(": malformed: line 1"), *verdict != "valid", "{line}");
    }
    for file in ["7.xml", "15.xml", "19.xml", "21.xml"] {
        assert_eq!(project.run(&["c14n", file]).code, 1, "{file}");
        assert_eq!(project.run(&["repair", file]).stdout, "<memo>hi</memo>\n", "{file}");
    }
}
