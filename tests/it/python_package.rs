//! The Python package as its users get it: the wheel, the clients and the guide.

use std::os::unix::fs::PermissionsExt;
use std::path::Path;
use std::process::{Command, Stdio};

use serde_json::{Value, json};

use crate::stand_in::*;
use crate::support::*;

const BINARY: &str = env!("CARGO_BIN_EXE_xmlpump");

fn run(command: &mut Command) -> Ran {
    finish(command.stdin(Stdio::piped()).stdout(Stdio::piped()).stderr(Stdio::piped()), b"")
}

fn succeed(command: &mut Command) -> String {
    let ran = run(command);
    assert_eq!(ran.code, 0, "{command:?}: {}{}", ran.stdout, ran.stderr);
    ran.stdout
}

fn path_with(folder: &Path) -> String {
    format!("{}:{}", folder.display(), std::env::var("PATH").unwrap())
}

/// Has maturin pack the binary that is under test. Its own build would compile most dependencies
/// again, since a test turns on more of their features, so cargo's answer to that one is given.
fn build_wheel(folder: &Project) {
    let mut cargo = Command::new(env!("CARGO"));
    cargo.args(["metadata", "--no-deps", "--format-version=1"]).current_dir(repository(""));
    let package = succeed(&mut cargo).parse::<Value>().unwrap()["packages"][0].take();
    let is_binary = |target: &&Value| target["kind"][0] == "bin";
    let copy = folder.path("target/debug/xmlpump");
    let artifact = json!({
        "reason": "compiler-artifact",
        "package_id": package["id"],
        "manifest_path": package["manifest_path"],
        "target": package["targets"].as_array().unwrap().iter().find(is_binary),
        "profile": {"opt_level": "0", "debug_assertions": true, "overflow_checks": true, "test": false},
        "features": [],
        "filenames": [copy],
        "executable": copy,
        "fresh": true,
    });
    folder.write("bin/artifact", format!("{artifact}\n"));
    let script = "#!/bin/sh\ncase $1 in\n\
                  rustc) cat \"${0%/*}/artifact\" ;;\n\
                  metadata) exec \"$REAL_CARGO\" \"$@\" --filter-platform host-tuple ;;\n\
                  build | run | test) exit 1 ;;\n\
                  *) exec \"$REAL_CARGO\" \"$@\" ;;\nesac\n";
    folder.write("bin/cargo", script);
    std::fs::set_permissions(folder.path("bin/cargo"), PermissionsExt::from_mode(0o755)).unwrap();
    std::fs::create_dir_all(copy.parent().unwrap()).unwrap();
    std::fs::copy(BINARY, copy).unwrap();

    let mut maturin = Command::new("maturin");
    maturin.args(["build", "--profile=dev", "--compression-method=stored", "--out"]);
    maturin.arg(folder.path("dist")).current_dir(repository(""));
    maturin.env("CARGO", folder.path("bin/cargo")).env("REAL_CARGO", env!("CARGO"));
    maturin.env("CARGO_TARGET_DIR", folder.path("target"));
    succeed(maturin.env("PATH", path_with(&folder.path("bin"))));
}

#[test]
#[ignore = "needs python3 with maturin, pip and pydantic: run scripts/test-full"]
fn the_wheel_installs_with_no_rust_and_its_clients_send_stream_and_approve() {
    let folder = Project::empty();
    build_wheel(&folder);
    let install = "python3 -m venv --without-pip venv && python3 -m pip --python venv/bin/python \
                   install --quiet --no-index --no-compile dist/*.whl && \
                   test -f venv/lib/*/site-packages/xmlpump/py.typed";
    succeed(Command::new("sh").args(["-c", install]).current_dir(folder.path("")));

    let model = StandIn::new(|seen| match seen.body.to_string().contains("<result>8</result>") {
        true => say("<answer>It is 8.</answer>"),
        false => say("<add><a>3</a><b>5</b></add>"),
    });
    let project = model.project(
        "agents: [{name: helper, model: claude-sonnet-4-6, tools: [guarded]}]
listeners:
  - {name: shapes, python: tools.py, tools: [person]}
  - {name: person, capability: human.ask}
  - {name: guarded, capability: calculator.add, approval: required}",
    );
    project.write(
        "tools.py",
        "from xmlpump import Context, tool\n\
         @tool\ndef greet(context: Context): return 'Hi ' + context.call('person', 'Who?')\n\
         @tool\ndef area(width: float, height: float = 2) -> float: return width * height\n\
         @tool\ndef echo(text: str): return {'text': text}\n",
    );
    // With nothing on the PATH, the package must find its binary, and the binary its Python.
    let installed = |program: &str| {
        let mut command = Command::new(folder.path("venv/bin").join(program));
        command.env_clear().env("PATH", "/nonexistent").current_dir(project.path(""));
        command
    };
    let sent = succeed(installed("xmlpump").args(["send", "<area><width>4</width></area>"]));
    assert_holds(sent, &["<result>8</result>"]);
    let version = succeed(installed("python").args(["-m", "xmlpump", "--version"]));
    assert_holds(version, &[env!("CARGO_PKG_VERSION")]);
    let printed = succeed(installed("python").arg(repository("tests/python/clients.py")));
    assert_holds(printed, &["xmlpump ended with status 2"]);
}

#[test]
#[ignore = "needs cargo and git: run scripts/test-full"]
fn the_crate_holds_the_python_that_it_embeds() {
    let mut cargo = Command::new(env!("CARGO"));
    cargo.args(["package", "--list", "--allow-dirty", "--offline"]).current_dir(repository(""));
    let listed = succeed(&mut cargo);
    for file in std::fs::read_dir(repository("python/xmlpump")).unwrap().flatten() {
        if file.path().is_file() {
            assert_holds(&listed, &[&format!("python/xmlpump/{}\n", file.file_name().display())]);
        }
    }
}

/// A `py` block is the file that its first line names. In a `console` block, the lines with `$` are
/// typed, and the others are what they print, with `…` for any text.
#[test]
#[ignore = "needs python3: run scripts/test-full"]
fn the_guide_prints_what_it_shows() {
    let guide = std::fs::read_to_string(repository("docs/guides/tools-in-python.md")).unwrap();
    let (project, mut shown) = (Project::empty(), 0);
    for block in guide.split("```").skip(1).step_by(2) {
        match block.split_once('\n').unwrap() {
            ("yaml", text) => project.write("organism.yaml", text),
            ("py", text) => project.write(&text.lines().next().unwrap()[2..], text),
            (_, text) => {
                let (typed, printed): (Vec<_>, Vec<_>) =
                    text.lines().partition(|line| line.starts_with("$ "));
                let script: String = typed.iter().flat_map(|line| [&line[2..], "\n"]).collect();
                let mut shell = Command::new("sh");
                shell.args(["-c", &script]).current_dir(project.path(""));
                shell.env("PATH", path_with(Path::new(BINARY).parent().unwrap()));
                let ran = run(shell.env("PYTHONPATH", repository("python")));
                let parts: Vec<_> = printed.iter().flat_map(|line| line.split('…')).collect();
                assert_holds(ran.stderr + &ran.stdout, &parts);
                shown += 1;
            }
        }
    }
    assert!(shown >= 7);
}
