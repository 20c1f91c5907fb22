//! What a model may write around its payloads: thinking, and prose in Markdown.
//!
//! Where the pipeline would take a tag for a call, only a valid payload may stand. Any other tag
//! is allowed where the pipeline leaves it as prose: in code, and after a word, as in `Vec<T>`.

use regex_syntax::hir::{ClassUnicode, ClassUnicodeRange};

use super::expr::{Expr, NEVER, choice, literal, sequence, set_without, symbol};
use super::rules::Rules;
use super::words::{Word, other_than, up_to};

/// A rule that opens free text also reads on through it, which XGrammar does far faster.
/// `other-tag`, `other-language` and `markup` come from [`define`].
pub(super) const FIXED: &str = r#"
space ::= [ \t\n]{0,20}
prose ::= words markup*
words ::= [^<`]*
less ::= "<"+ [ -.0-9;=>@\t\n] [^<`]*
mention ::= less | ([0-9A-Za-z,] " "? "<" other-tag | [^0-9A-Za-z<`] inline-code | "\n" fence) words
inline-code ::= "`" [^` \t\n] [^`\n]* "`"
fence ::= " "* "```" (other-language source | ("xml" | "json" | "text")? "\n" data) "```"
data ::= words less*
source ::= words ((source-tag | "`" "`"? ([^<`] | source-tag)) words)*
source-tag ::= "<"+ ("/"? other-tag | [!|])
thinking-end ::= [^<>` \n] "\n"{0,2} "</think>" [^<`]*
"#;

/// The tags that mean something in a model's prose, besides those of its payloads.
const RESERVED_STEMS: [&str; 5] = ["think", "tool", "func", "invo", "mess"];
/// A fence of one of these languages holds calls, where any other holds source code.
const CALL_LANGUAGES: [&str; 6] = ["xml", "json", "tool", "func", "text", "plain"];
/// How much of a payload's tag tells it from the tags in code. More would only lengthen the grammar.
const TELLING: usize = 6;

/// Each family's opener and closer, and how much of the closer tells it from ordinary text.
const THINKING: [(&str, &str, usize); 8] = [
    ("<think>", "</think>", 5),
    ("<thinking>", "</thinking>", 5),
    ("[THINK]", "[/THINK]", 3),
    ("◁think▷", "◁/think▷", 2),
    ("<|START_THINKING|>", "<|END_THINKING|>", 2),
    ("<|begin_of_thought|>", "<|end_of_thought|>", 2),
    ("<|channel>thought", "<channel|>", 6),
    ("<|channel|>analysis<|message|>", "<|end|><|start|>assistant<|channel|>final<|message|>", 2),
];

/// Completes [`FIXED`] for a model whose payloads have these root tags. Gives its thinking.
pub(super) fn define(rules: &mut Rules, roots: &[&str]) -> Expr {
    let mut reserved: Vec<_> = roots.iter().map(|root| Word::name(root, TELLING)).collect();
    reserved.extend(RESERVED_STEMS.map(Word::stem));
    rules.define_as("other-tag", other_than(&reserved, &set_without("<`/!|"), "<`"));
    let letters = ClassUnicode::new([ClassUnicodeRange::new('a', 'z')]);
    rules.define_as("other-language", other_than(&CALL_LANGUAGES.map(Word::stem), &letters, "<`"));

    // A listener may have `think` as its root tag.
    let is_ours = |opener: &str| roots.contains(&opener.trim_matches(['<', '>']));
    // Some templates write the opener themselves, so the output has only the closer.
    let (late_end, early_end) = match is_ours("<think>") {
        true => (NEVER, NEVER),
        false => (symbol("thinking-end"), literal("</think>")),
    };
    rules.define_as("markup", choice(vec![symbol("mention"), late_end]));
    let mut blocks = vec![early_end];
    for (opener, closer, telling) in THINKING.into_iter().filter(|marks| !is_ours(marks.0)) {
        blocks.push(sequence(vec![literal(opener), up_to(closer, telling)]));
    }
    rules.define("thinking", sequence(vec![symbol("space"), choice(blocks)]))
}
