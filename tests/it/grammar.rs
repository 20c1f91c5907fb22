//! Calls under a grammar.

mod gbnf;

use std::sync::{Arc, OnceLock};

use serde_json::Value;

use self::gbnf::Grammar;
use crate::stand_in::{StandIn, say};
use crate::support::*;

const TOOLS: &str = r#"
  - {name: calculator, capability: calculator.add}
  - {name: tree, schema: shapes.xsd, exec: ["true"]}
  - {name: values, schema: shapes.xsd, exec: ["true"]}
  - {name: page, schema: shapes.xsd, exec: ["true"]}
  - {name: anything, exec: ["true"]}
  - {name: write, fields: {path: token, body: string, "tag?": [string]}, exec: ["true"]}
  - {name: here, root_tag: find, fields: {q: string}, exec: ["true"]}
  - {name: there, root_tag: find, fields: {n: int}, exec: ["true"]}
  - name: wide
    fields: {"a?": bool, b: date, "c?": json, d: x|y, "e?": {at: [double]}, "f?": time, "g?": uri}
    exec: ["true"]
  - {name: secret, exec: ["true"]}"#;
const SEEN: &str = "calculator, tree, values, page, anything, write, here, there, wide";

/// An agent whose model answers the message `case N` with the Nth text, and any other with `done`.
struct Bot {
    project: Project,
    grammar: Grammar,
    texts: Arc<OnceLock<Vec<String>>>,
    server: StandIn,
}

impl Bot {
    fn new(tools: &str, keys: &str) -> Self {
        let texts: Arc<OnceLock<Vec<String>>> = Arc::default();
        let script = texts.clone();
        let server = StandIn::new(move |seen| {
            let case = seen.turns[0].split_once("case ").filter(|_| seen.turns.len() == 1);
            let number = case.and_then(|(_, rest)| rest.split('.').next()?.parse::<usize>().ok());
            say(number.map_or("<answer>done</answer>", |at| &script.get().unwrap()[at]))
        });
        let yaml = format!(
            "types: {{verdict: {{fields: {{score: int}}}}}}
agents: [{{name: bot, model: claude-sonnet-4-6}}]
listeners:{tools}
  - {{name: bot, capability: llm.bot, fields: string, max_retries: 0, {keys}}}"
        );
        let project =
            server.project(&yaml).with("shapes.xsd", include_str!("../data/grammar/shapes.xsd"));
        let printed = project.run(&["schemas", "--grammar", "bot"]);
        assert_eq!(printed.code, 0, "{}", printed.stderr);
        Self { grammar: Grammar::parse(&printed.stdout), project, texts, server }
    }

    fn usual() -> Self {
        Self::new(TOOLS, &format!("tools: [{SEEN}]"))
    }

    fn draw(&self, seed: u64, count: usize, avoided: &[&str]) -> Vec<String> {
        let mut random = fastrand::Rng::with_seed(seed);
        let texts = std::iter::repeat_with(|| self.grammar.draw(&mut random, avoided));
        texts.filter(|text| !text.trim().is_empty()).take(count).collect()
    }

    /// Those of the texts that get a huh, each with that huh.
    fn refused(&self, texts: Vec<String>) -> Vec<(&str, Value)> {
        let texts = self.texts.get_or_init(|| texts);
        let lines: String = (0..texts.len()).map(|at| format!("<bot>case {at}.</bot>\n")).collect();
        let replies =
            self.project.pipe(&["send", "--lines", "--json", "--in-flight", "4"], lines).json();
        assert!(replies.len() >= texts.len());
        let huhs = replies.into_iter().filter(|reply| reply["root"] == "huh");
        let with_text = |mut reply: Value| {
            let line: usize = reply["thread"].as_str().unwrap().parse().unwrap();
            (&*texts[line - 1], reply["value"].take())
        };
        huhs.map(with_text).collect()
    }

    /// Asserts that each text is accepted, but for errors that mention one of `limits`.
    fn assert_accepts(&self, texts: Vec<String>, limits: &[&str]) {
        let count = texts.len();
        let mut refused = self.refused(texts);
        assert!(refused.len() * 4 < count, "{} of {count}: {:#?}", refused.len(), &refused[..5]);
        refused.retain(|(_, huh)| {
            !limits.iter().any(|limit| huh["error"].to_string().contains(limit))
        });
        let shown: Vec<_> =
            refused.iter().map(|(text, huh)| format!("{text:?}\n{}", huh["error"])).collect();
        assert!(shown.is_empty(), "{}", shown.join("\n\n"));
    }

    /// How many of the model's requests show a result of this tool.
    fn results_of(&self, tool: &str) -> usize {
        let (seen, from) = (self.server.seen(), format!("from=\"{tool}\""));
        seen.iter().filter(|seen| seen.turns.last().unwrap().contains(&from)).count()
    }
}

/// Thinking may hide all of an output, and a grammar cannot ask for more than thinking.
const ONLY_THINKING: &str = "empty but for its thinking";

#[test]
fn every_call_that_the_grammar_allows_is_valid() {
    let bot = Bot::usual();
    bot.assert_accepts(bot.draw(1, 500, &["raw-", "markup", "thinking"]), &[]);
    for tool in SEEN.split(", ") {
        assert!(bot.results_of(tool) > 3, "{tool}");
    }
}

#[test]
fn no_prose_or_thinking_is_taken_for_a_broken_call() {
    let bot = Bot::new("\n  - {name: add, capability: calculator.add}", "tools: [add]");
    let mut texts = bot.draw(2, 600, &["raw-"]);
    // The one element that prose can complete is an empty one, as in `a<b/>`.
    texts.retain(|text| !text.contains("/>"));
    bot.assert_accepts(texts, &[ONLY_THINKING]);
    assert!(bot.results_of("add") > 30);
}

#[test]
fn raw_tags_in_a_string_are_accepted_unless_they_have_two_readings() {
    let bot = Bot::new(TOOLS, "tools: [write, here, there]");
    let texts = bot.draw(3, 300, &["markup", "thinking"]);
    // A string that has its own element's tags, unpaired or garbled, may end in two places.
    bot.assert_accepts(texts, &["comes twice", "the start tag of", "one item of a list"]);
}

#[test]
fn any_string_can_be_written_raw_escaped_or_as_cdata_and_arrives_exact() {
    let tools =
        "\n  - {name: write, fields: {body: string}, exec: [sh, -c, 'cat >> got'], io: json}";
    let bot = Bot::new(tools, "tools: [write]");
    let raw = [
        "if (a < b && c) return Vec<T>::new(x<<1);",
        "<?php echo 7; ?><!-- keep -->",
        "<html><body class=\"a\"><p>x</p></body></html>",
        "  </div>\r\n</bodyguard></bo> <",
        "echo \"</body>\"",
        "```sh\n</think> `é😀`\n```",
        "",
    ];
    let any = ["</body></write><write><body>", "a &amp; b & c", "x]]>y<![CDATA[", "</bo</"];
    let mut cases: Vec<_> = raw.map(|value| (value.to_owned(), value)).into();
    for value in raw.into_iter().chain(any) {
        cases.push((value.replace('&', "&amp;").replace('<', "&lt;"), value));
    }
    for value in raw.into_iter().chain(any).filter(|value| !value.contains("CDATA")) {
        cases.push((format!("<![CDATA[{value}]]>"), value));
    }
    let calls: Vec<_> =
        cases.iter().map(|(written, _)| format!("<write><body>{written}</body></write>")).collect();
    calls.iter().for_each(|call| assert!(bot.grammar.allows(call), "{call}"));
    assert_eq!(bot.refused(calls), []);
    let got = bot.project.read("got");
    let values = serde_json::Deserializer::from_str(&got).into_iter::<Value>();
    let mut got: Vec<_> = values.map(|v| v.unwrap()["body"].as_str().unwrap().to_owned()).collect();
    let mut meant: Vec<_> = cases.iter().map(|(_, value)| *value).collect();
    got.sort();
    meant.sort_unstable();
    assert_eq!(got, meant);
}

#[test]
fn it_allows_what_models_write_and_bars_their_mistakes() {
    let Bot { grammar, .. } = Bot::usual();
    for text in [
        "It is 3, as 1 < 2 and a Vec<T> is no `<add>`.",
        "Use this:\n\n```html\n<address>`x`</address>\n```\nDone.",
        "<think>Try <add>1, or <b>.</think>\n\n<add>\n  <b>-2.5e3</b>\n  <a>1</a>\n</add>",
        "I should add them.\n</think>\nNow:\n```xml\n<add><a>1</a><b>2</b></add>\n```\n",
        "[THINK]<x>[/THINK]<answer>Use <b>bold</b>.</answer>",
        "<|channel|>analysis<|message|>Hm<|end|><|start|>assistant<|channel|>final<|message|>Hi",
        "<write><tag>a</tag><tag>b</tag><body>x</body><path>p</path></write> and <anything/>",
        "<message><to>there</to><find><n>1</n></find></message>",
        "<anything k=\"v\"><a><b>1</b></a></anything>",
        "<tree label='\"' id=\"1\"><node id=\"2\"><leaf>-128</leaf></node><y>true</y></tree>",
        "<wide><d>x</d><b>2028-02-29</b><a>true</a><g>https://a.example/?x=1&amp;y</g></wide>",
        "<values><word>R&amp;D &lt;b></word><rate>1e-5</rate><code>AB-123xxy</code></values>",
    ] {
        assert!(grammar.allows(text), "{text}");
    }
    for text in [
        "<secret/>",
        "<tool_call>{\"name\": \"add\"}</tool_call>",
        "<tool-result>3</tool-result>",
        "I call <add>1 and 2</add>",
        "<add><a>1</a></add>",
        "<add><a>1</a><a>1</a><b>2</b></add>",
        "<add><a>one</a><b>2</b></add>",
        "<add><a>1</a><b>2</b>",
        "<write><path>p</path><body>x</body><mode>w</mode></write>",
        "<find><q>x</q></find>",
        "<message><to>there</to><find><q>x</q></find></message>",
        "<tree><leaf>1</leaf></tree>",
        "<tree id=\"1\"><leaf>128</leaf></tree>",
        "<wide><d>z</d><b>2028-02-29</b></wide>",
        "<wide><d>x</d><b>2027-02-29</b></wide>",
        "<values><code>AB-12</code></values>",
        "<answer>a</answer><answer>b</answer>",
    ] {
        assert!(!grammar.allows(text), "{text}");
    }
}

#[test]
fn a_number_is_allowed_exactly_if_it_is_within_its_bounds() {
    let Bot { grammar, .. } = Bot::new(TOOLS, "tools: [values]");
    let allows = |name: &str, value: String| {
        grammar.allows(&format!("<values><{name}>{value}</{name}></values>"))
    };
    for n in (-1100..1300).filter(|n: &i32| n.abs() < 120 || n.abs() > 990 || n % 37 == 0) {
        let hundredths = format!("{:.2}", f64::from(n) / 100.0);
        assert_eq!(allows("age", n.to_string()), (-12..=1204).contains(&n), "{n}");
        assert_eq!(allows("price", hundredths.clone()), (-1005..-50).contains(&n), "{n}");
        assert_eq!(allows("rate", hundredths), (1..=100).contains(&n), "{n}");
    }
    assert!(!allows("price", "-1.234".into()) && allows("price", "-10".into()));
}

#[test]
fn an_agent_that_takes_no_prose_must_write_a_payload() {
    let bot = Bot::new(TOOLS, "tools: [calculator], returns: [verdict]");
    assert!(bot.grammar.allows("So: <verdict><score>9</score></verdict>\n"));
    assert!(!bot.grammar.allows("Nine.") && !bot.grammar.allows("<answer>9</answer>"));
    let waits = Bot::new(TOOLS, "tools: [calculator], returns: [verdict], gather: each");
    assert!(waits.grammar.allows(""));
}

#[test]
fn a_tag_that_equal_contracts_share_may_also_be_broadcast() {
    let tools =
        "\n  - {name: a, capability: calculator.add}\n  - {name: b, capability: calculator.add}";
    let Bot { grammar, .. } = Bot::new(tools, "tools: [a, b]");
    let add = "<add><a>1</a><b>2</b></add>";
    assert!(grammar.allows(add) && grammar.allows(&format!("<message><to>b</to>{add}</message>")));
}

#[test]
#[cfg(feature = "mcp")]
fn an_mcp_tools_nulls_lists_maps_and_unions_can_be_written_and_are_valid() {
    use serde_json::json;

    use crate::mcp_stand_in::{Era, McpStandIn};

    let properties = json!({
        "owner": {"type": ["string", "null"]},
        "sizes": {"type": "array", "items": {"type": ["integer", "null"], "minimum": 1}},
        "limit": {"type": ["integer", "boolean"]},
        "env": {"type": "object", "additionalProperties": {"type": "integer"}},
    });
    let open = json!({
        "a b": {"oneOf": [{"type": "string"}, {"type": "object"}]},
        "rows": {"type": "array", "minItems": 1, "items": {"type": "array", "items": {"type": "number"}}},
        "inputs": {"type": "object"},
    });
    let tool =
        |name, all| json!({"name": name, "inputSchema": {"type": "object", "properties": all}});
    let server =
        McpStandIn::new(Era::Stateless, json!([tool("set", properties), tool("run", open)]));
    let bot = Bot::new(&format!("\n  - {{name: far, mcp: '{}'}}", server.url), "tools: [far]");
    for text in [
        "<set><json key=\"owner\">null</json><json key=\"sizes\">[1, null]</json></set>",
        "<set><limit>true</limit><env><entry key=\"a\"><value>1</value></entry></env></set>",
        "<run><json key=\"a b\">{\"x\": [1, \"\\u001b\"]}</json></run>",
        "<run><inputs><json key=\"depth\">3</json></inputs><a_b>text</a_b></run>",
    ] {
        assert!(bot.grammar.allows(text), "{text}");
    }
    assert!(!bot.grammar.allows("<set><limit>1.5</limit></set>"));
    let limits = ["given twice", "looks like the whole list", "may be JSON or text"];
    bot.assert_accepts(bot.draw(4, 300, &["raw-", "markup", "thinking"]), &limits);
    assert!(server.calls().len() > 50);
}

#[test]
fn the_prompts_only_tags_are_empty_forms() {
    let bot = Bot::usual();
    assert_eq!(bot.refused(vec!["Hello.".into()]), []);
    let seen = &bot.server.seen()[0];
    assert_eq!(seen.turns, ["case 0."]);
    let (forms, rest): (Vec<_>, Vec<_>) =
        seen.system.lines().partition(|line| line.starts_with("Form: "));
    // One enumeration has a tag among its values.
    let rest = rest.join("\n").replace("R&D <b>", "");
    assert!(!rest.split('<').skip(1).any(|after| after.starts_with(char::is_alphabetic)), "{rest}");
    assert_holds(rest, &["- tag (optional; repeat the element for each item): text"]);
    assert_holds(
        forms.join("\n"),
        &[
            "<write><path></path><body></body><tag></tag><tag></tag></write>",
            "<message><to>there</to><find><n></n></find></message>",
            "<tree id=\"\" label=\"\"><leaf></leaf><x></x><y></y></tree>",
        ],
    );
    assert!(!seen.system.contains("secret") && !seen.system.contains("This is you"));
}

#[test]
fn the_prompt_has_the_agent_itself_and_its_answers_if_it_names_them() {
    let bot = Bot::new("", "tools: [bot], returns: [verdict]");
    assert_eq!(bot.refused(vec!["<verdict><score>1</score></verdict>".into()]), []);
    let parts =
        ["bot: This is you.", "# Answers\n\nverdict:", "<verdict><score></score></verdict>"];
    assert_holds(&bot.server.seen()[0].system, &parts);
}

/// `manual.rs` runs the `sh` blocks. Those in `console` blocks need a model, which is mocked here.
#[test]
fn the_guide_to_models_prints_what_it_shows() {
    let guide = std::fs::read_to_string(repository("docs/guides/choosing-a-model.md")).unwrap();
    let server = StandIn::new(|_| say("7006652"));
    let guide = guide.replace("http://127.0.0.1:8080", &server.url);
    let (project, mut printed, mut shown) = (server.project("listeners: []"), String::new(), 0);
    for block in guide.split("```").skip(1).step_by(2) {
        match block.trim_end().split_once('\n').unwrap() {
            ("yaml", organism) => project.write("organism.yaml", organism),
            ("text", lines) => {
                assert_holds(&printed, &lines.split(['…', '\n']).collect::<Vec<_>>());
                shown += 1;
            }
            (_, command) if let Some(rest) = command.strip_prefix("xmlpump ") => {
                let (words, quoted) = rest.split_once('\'').unwrap_or((rest, ""));
                let arguments = words.split_whitespace().chain(quoted.strip_suffix('\''));
                printed = project.run(&arguments.collect::<Vec<_>>()).stdout;
            }
            _ => {}
        }
    }
    let grammar = &server.seen()[0].body["grammar"];
    assert!(shown == 5 && grammar.as_str().unwrap().contains("multiply>"));
}

#[test]
fn only_an_agent_has_a_grammar() {
    let Bot { project, .. } = Bot::usual();
    for (name, error) in [("bott", "did you mean \"bot\""), ("write", "no agent named \"write\"")] {
        let ran = project.run(&["schemas", "--grammar", name]);
        assert_eq!((ran.code, &*ran.stdout), (2, ""));
        assert_holds(ran.stderr, &[error]);
    }
}
