//! The laws of flows, on seeded random graphs. Every run is killed if it outlasts its patience.

use fastrand::Rng;

use crate::flows::numbers;
use crate::support::*;

const SEEDS: std::ops::Range<u64> = 0..40;

/// `add` goes through the pump. `all` is a listener that is itself a flow, and replies twice.
const PARTS: &str = "
types: {n: {fields: {v: int, note?: string}}}
listeners:
  - {name: calculator, capability: calculator.add}
  - {name: all, flow: doubled, stream: true}
flows:
  doubled: {input: n, output: n, wiring: input ; (id * add) ; output}
  add:
    input: n
    output: n
    steps: {ask: {map: {a: v, b: 1}, output: add}, tell: {map: {v: int(self)}, output: n}}
    wiring: input ; ask ; calculator ; tell ; output
  triple: {input: n, output: n, steps: {m: {map: {v: v * 3 % 101}, output: n}}, wiring: input ; m ; output}
";

struct Flows {
    random: Rng,
    yaml: String,
    count: usize,
}

impl Flows {
    fn new(seed: u64) -> Self {
        Self { random: Rng::with_seed(seed), yaml: PARTS.into(), count: 0 }
    }

    fn define(&mut self, lines: &[String]) -> String {
        self.count += 1;
        self.yaml += &format!("  g{}: {{input: n, output: n, wiring: {lines:?}}}\n", self.count);
        format!("g{}", self.count)
    }

    /// A step whose output depends on nothing but its input.
    fn steady(&mut self) -> String {
        match self.random.u8(0..5) {
            0 => "add".into(),
            1 => "triple".into(),
            2 => "all".into(),
            3 => format!("seed(<n><v>{}</v></n>)", self.random.u8(..)),
            _ => format!("filter(v % {} != 0)", self.random.u8(1..5)),
        }
    }

    /// Any well-typed graph from `n` to `n`.
    fn any(&mut self, depth: u8) -> String {
        if depth == 0 {
            return self.steady();
        }
        let (a, b) = (self.any(depth - 1), self.any(depth - 1));
        let lines = match self.random.u8(0..8) {
            0 => format!("input ; {a} ; {b} ; output"),
            1 => format!("input ; ({a} * {b}) ; merge ; output"),
            2 => format!("input ; ({a} * {b}) ; merge_any ; output"),
            3 => format!(
                "input ; ({a} * {b}) ; barrier ; project({}) ; output",
                self.random.u8(0..2)
            ),
            4 => format!("input ; ({a} * ({b} ; discard) * empty) ; output"),
            5 => format!("input ; add ; {a} ; (output * (filter(v % 5 == 0) ; add@input))"),
            6 => {
                format!("input ; add ; filter(v < 40) ; add\nadd ; filter(v >= 40) ; {b} ; output")
            }
            _ => format!(
                "(input * (triple@output ; seed(<n><v>0</v></n>))) ; barrier ; project(0) ; {a} ; triple@input\ntriple ; output"
            ),
        };
        self.define(&lines.lines().map(String::from).collect::<Vec<_>>())
    }

    fn input(&mut self, most: usize) -> String {
        let count = self.random.usize(0..most);
        numbers((0..count).map(|_| self.random.i64(0..100)))
    }

    fn run(&mut self, wiring: &str, input: &str) -> Ran {
        let name = self.define(&[format!("input ; {wiring} ; output")]);
        let project =
            Project::new(&format!("{}limits: {{max_hops: 50, max_fanout: 200}}", self.yaml))
                .with("in", input);
        let file = |name| std::fs::File::create(project.path(name)).unwrap();
        let mut command = project.command(&["flow", &name]);
        command
            .stdin(std::fs::File::open(project.path("in")).unwrap())
            .stdout(file("out"))
            .stderr(file("err"));
        let (mut child, deadline) =
            (command.spawn().unwrap(), std::time::Instant::now() + PATIENCE);
        while child.try_wait().unwrap().is_none() && std::time::Instant::now() < deadline {
            std::thread::sleep(std::time::Duration::from_millis(2));
        }
        child.kill().ok();
        let code = child
            .wait()
            .unwrap()
            .code()
            .unwrap_or_else(|| panic!("it did not end:\n{}", self.yaml));
        Ran { code, stdout: project.read("out"), stderr: project.read("err") }
    }
}

/// The two wirings that `law` gives must be the same function.
fn holds(law: impl Fn(&mut Flows) -> [String; 2]) {
    let mut seen = 0;
    for seed in SEEDS.step_by(4) {
        let mut flows = Flows::new(seed);
        let input = flows.input(150) + "<n><note>a &lt; \"b\"&#10;</note><v>+07</v></n>";
        let [left, right] = law(&mut flows).map(|wiring| flows.run(&wiring, &input));
        assert_eq!(
            (left.code, right.code, &left.stdout),
            (0, 0, &right.stdout),
            "seed {seed}: {}{}",
            left.stderr,
            right.stderr
        );
        seen += left.stdout.lines().count();
    }
    assert!(seen > 100);
}

#[test]
fn sequence_is_associative() {
    holds(|flows| {
        let [f, g, h] = [(); 3].map(|()| flows.steady());
        let [fg, gh] = [[&f, &g], [&g, &h]]
            .map(|[a, b]| flows.define(&[format!("input ; {a} ; {b} ; output")]));
        [format!("({fg} ; {h})"), format!("({f} ; {gh})")]
    });
}

#[test]
fn id_is_the_unit() {
    holds(|flows| {
        let f = flows.steady();
        [format!("id ; {f} ; id"), f]
    });
}

#[test]
fn copy_with_one_leg_discarded_is_id() {
    holds(|flows| {
        [
            if flows.random.bool() { "copy ; (id * discard)" } else { "copy ; (discard * id)" }
                .into(),
            "id".into(),
        ]
    });
}

#[test]
fn a_projection_gives_back_that_input_of_a_barrier() {
    holds(|flows| {
        let (legs, index) = (["add", "triple", "id"], flows.random.usize(0..3));
        [format!("({}) ; barrier ; project({index})", legs.join(" * ")), legs[index].into()]
    });
}

#[test]
fn parsing_undoes_formatting() {
    holds(|_| ["format_json ; parse_json".into(), "id".into()]);
    // With its type named, the text is really read; only the spelling may then differ.
    holds(|_| ["format_json ; parse_json(n) ; triple".into(), "triple".into()]);
}

#[test]
fn random_graphs_always_end() {
    let mut finished = 0;
    for seed in SEEDS {
        let mut flows = Flows::new(seed);
        let (graph, input) = (flows.any(1 + seed as u8 % 3), flows.input(100));
        let ran = flows.run(&graph, &input);
        assert!(
            ran.code == 0 || ran.stderr.contains("code=\"limit\""),
            "seed {seed}: {}\n{}",
            ran.stderr,
            flows.yaml
        );
        finished += usize::from(ran.code == 0);
    }
    assert!(finished > 25);
}
