//! A reader of GBNF that shares no code with the compiler. It draws texts and recognizes them.

use std::collections::{BTreeSet, HashMap};
use std::iter::Peekable;
use std::str::Chars;

pub struct Grammar(HashMap<String, Node>);

enum Node {
    /// Its ranges, and whether it is negated.
    Class(Vec<(char, char)>, bool),
    Rule(String),
    Sequence(Vec<Node>),
    Choice(Vec<Node>),
    Repeat(Box<Node>, usize, usize),
}

/// What is drawn from a wide class. It has each character that means something to the pipeline.
const ALPHABET: &str = "abdtxT019  \n\t<>&;/\\\"'`[]{}=!?|-.,:é日😀";

type Ends = BTreeSet<usize>;
type Known<'g> = HashMap<(&'g str, usize), Option<Ends>>;

impl Grammar {
    pub fn parse(text: &str) -> Self {
        let mut rules = HashMap::new();
        for line in text.lines() {
            let (name, body) = line.split_once(" ::= ").expect(line);
            assert!(name.chars().all(|c| c.is_ascii_alphanumeric() || c == '-'), "{name}");
            let mut body = body.chars().peekable();
            assert!(rules.insert(name.to_owned(), choice(&mut body)).is_none(), "{name} again");
            assert_eq!(body.next(), None, "{line}");
        }
        Self(rules)
    }

    /// It uses no rule whose name starts with one of `avoided`.
    pub fn draw(&self, random: &mut fastrand::Rng, avoided: &[&str]) -> String {
        let mut drawing = Drawing { grammar: self, random, avoided, out: String::new() };
        while drawing.write(&self.0["root"], 0).is_none() {}
        drawing.out
    }

    pub fn allows(&self, text: &str) -> bool {
        let text: Vec<_> = text.chars().collect();
        self.ends(&self.0["root"], &text, 0, &mut HashMap::new()).contains(&text.len())
    }

    fn ends<'g>(&'g self, node: &'g Node, text: &[char], at: usize, known: &mut Known<'g>) -> Ends {
        let step = |node: &'g Node, starts: &Ends, known: &mut Known<'g>| -> Ends {
            starts.iter().flat_map(|at| self.ends(node, text, *at, known)).collect()
        };
        match node {
            Node::Class(..) => {
                text.get(at).filter(|c| node.has(**c)).map(|_| at + 1).into_iter().collect()
            }
            Node::Rule(name) => {
                if let Some(ends) = known.get(&(&**name, at)) {
                    return ends.clone().expect("llama.cpp refuses left recursion");
                }
                known.insert((name, at), None);
                let ends = self.ends(&self.0[name], text, at, known);
                known.insert((name, at), Some(ends.clone()));
                ends
            }
            Node::Sequence(parts) => {
                parts.iter().fold([at].into(), |starts, part| step(part, &starts, known))
            }
            Node::Choice(parts) => {
                parts.iter().flat_map(|part| self.ends(part, text, at, known)).collect()
            }
            Node::Repeat(inner, min, max) => {
                let mut last = (0..*min).fold([at].into(), |starts, _| step(inner, &starts, known));
                let mut all = last.clone();
                for _ in *min..*max {
                    let next = step(inner, &last, known);
                    assert!(
                        *max < usize::MAX || next.is_empty() || next.first() > last.first(),
                        "a loop is empty"
                    );
                    last = &next - &all;
                    if last.is_empty() {
                        break;
                    }
                    all.extend(&last);
                }
                all
            }
        }
    }
}

struct Drawing<'a> {
    grammar: &'a Grammar,
    random: &'a mut fastrand::Rng,
    avoided: &'a [&'a str],
    out: String,
}

impl Drawing<'_> {
    /// If it fails, it has written nothing.
    fn write(&mut self, node: &Node, depth: usize) -> Option<()> {
        let start = self.out.len();
        let written = match node {
            Node::Class(ranges, is_negated) => {
                let (first, last) = ranges[self.random.usize(..ranges.len())];
                let is_narrow = !is_negated && u32::from(last) - u32::from(first) < 200;
                let own = is_narrow.then(|| self.random.char(first..=last));
                let usual: Vec<_> = ALPHABET.chars().filter(|c| node.has(*c)).collect();
                own.or_else(|| self.random.choice(usual)).map(|c| self.out.push(c))
            }
            Node::Rule(name) if depth > 40 || self.avoided.iter().any(|a| name.starts_with(a)) => {
                None
            }
            Node::Rule(name) => self.write(&self.grammar.0[name], depth + 1),
            Node::Sequence(parts) => parts.iter().try_for_each(|part| self.write(part, depth)),
            Node::Choice(parts) => {
                let mut parts: Vec<_> = parts.iter().collect();
                self.random.shuffle(&mut parts);
                parts.into_iter().find_map(|part| self.write(part, depth))
            }
            Node::Repeat(inner, min, max) => {
                let written = (0..*min).try_for_each(|_| self.write(inner, depth));
                for _ in *min..*max {
                    if self.out.len() > 600
                        || self.random.bool()
                        || self.write(inner, depth).is_none()
                    {
                        break;
                    }
                }
                written
            }
        };
        written.or_else(|| {
            self.out.truncate(start);
            None
        })
    }
}

impl Node {
    fn has(&self, c: char) -> bool {
        matches!(self, Self::Class(ranges, is_negated)
            if ranges.iter().any(|(first, last)| (*first..=*last).contains(&c)) != *is_negated)
    }
}

fn choice(text: &mut Peekable<Chars<'_>>) -> Node {
    let mut ways = vec![Vec::new()];
    while let Some(c) = text.next_if(|c| *c != ')') {
        let parts: &mut Vec<Node> = ways.last_mut().unwrap();
        let mut repeat = |min, max| Node::Repeat(Box::new(parts.pop().unwrap()), min, max);
        let node = match c {
            ' ' => continue,
            '|' => {
                ways.push(Vec::new());
                continue;
            }
            '(' => {
                let inner = choice(text);
                assert_eq!(text.next(), Some(')'));
                inner
            }
            '"' => {
                let mut characters = Vec::new();
                while text.next_if_eq(&'"').is_none() {
                    let c = character(text);
                    characters.push(Node::Class(vec![(c, c)], false));
                }
                Node::Sequence(characters)
            }
            '[' => {
                let (is_negated, mut ranges) = (text.next_if_eq(&'^').is_some(), Vec::new());
                while text.next_if_eq(&']').is_none() {
                    let first = character(text);
                    let is_range =
                        text.clone().nth(1) != Some(']') && text.next_if_eq(&'-').is_some();
                    ranges.push((first, if is_range { character(text) } else { first }));
                }
                Node::Class(ranges, is_negated)
            }
            '?' => repeat(0, 1),
            '*' => repeat(0, usize::MAX),
            '+' => repeat(1, usize::MAX),
            '{' => {
                let counts: String = text.take_while(|c| *c != '}').collect();
                let (min, max) = counts.split_once(',').unwrap_or((&counts, &counts));
                repeat(min.parse().unwrap(), max.parse().unwrap_or(usize::MAX))
            }
            first => {
                assert!(first.is_ascii_alphabetic(), "{first}");
                let rest =
                    std::iter::from_fn(|| text.next_if(|c| c.is_alphanumeric() || *c == '-'));
                Node::Rule([first].into_iter().chain(rest).collect())
            }
        };
        parts.push(node);
    }
    Node::Choice(ways.into_iter().map(Node::Sequence).collect())
}

fn character(text: &mut Peekable<Chars<'_>>) -> char {
    if text.next_if_eq(&'\\').is_none() {
        return text.next().unwrap();
    }
    let digits = match text.next().unwrap() {
        'n' => return '\n',
        't' => return '\t',
        c @ ('\\' | '"' | '[' | ']') => return c,
        'x' => 2,
        'u' => 4,
        other => panic!("not every server reads \\{other}"),
    };
    let hex: String = text.take(digits).collect();
    char::from_u32(u32::from_str_radix(&hex, 16).unwrap()).unwrap()
}
