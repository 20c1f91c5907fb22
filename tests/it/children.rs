//! Child processes around a crash.

use std::os::unix::process::CommandExt;

use rustix::process::{Pid, Signal, kill_process, kill_process_group};

use crate::support::*;

/// Starts a descendant in the program's own group, one in another group whose parent has gone, and
/// one in another group with an empty environment.
const FAMILY: &str = r#"
sleep 600 & echo $! > plain
(sh detach.sh sleep 600 & echo $! > orphan)
sh detach.sh env -i sleep 600 & echo $! > bare
until [ "$(grep -c . groups)" = 2 ]; do sleep 0.01; done
echo $$ > leader
wait
"#;
const MEMBERS: [&str; 4] = ["leader", "plain", "orphan", "bare"];

/// `handler` is a listener's key and its other settings. It runs `script`.
fn tool(handler: &str, settings: &str, script: &str) -> Project {
    let yaml = format!("listeners: [{{name: tool, {handler}: [sh, tool.sh], {settings}}}]");
    // macOS has Perl and no setsid.
    let detached = "set -- sh -c 'echo $$ >> groups; exec \"$@\"' sh \"$@\"\n\
        command -v setsid > /dev/null && exec setsid \"$@\"\nexec perl -e 'setpgrp; exec @ARGV' \"$@\"";
    let project = Project::new(&yaml).with("tool.sh", script).with("groups", "");
    project.with("detach.sh", detached)
}

fn await_file(project: &Project, file: &str) {
    eventually(&format!("{file} is written"), || project.read(file).ends_with('\n'));
}

fn pid(project: &Project, file: &str) -> Pid {
    await_file(project, file);
    Pid::from_raw(project.read(file).trim().parse().unwrap()).unwrap()
}

/// A pump, or a worker, that has been given one message with this text.
fn running(project: &Project, handler: &str, text: &str) -> Live {
    let words = match handler {
        "worker" => {
            assert_eq!(project.pipe(&["exchange", "publish", "job"], text).code, 0);
            "exchange run --topic job --success-topic done --failure-topic failed -- sh tool.sh"
        }
        _ => "send --lines",
    };
    let mut command = project.command(&words.split(' ').collect::<Vec<_>>());
    let path = format!("{}:{}", project.path("bin").display(), std::env::var("PATH").unwrap());
    command.process_group(0).env("TMPDIR", project.path("")).env("PATH", path);
    let mut live = Live::new(&mut command);
    if handler != "worker" {
        live.say(&format!("<tool>{text}</tool>"));
    }
    live
}

fn any_tool(handler: &str, script: &str) -> Project {
    tool(if handler == "worker" { "exec" } else { handler }, "", script)
}

#[test]
fn a_program_never_sees_an_end_of_input_after_a_part_of_it() {
    for handler in ["exec", "process", "worker"] {
        // The watchdog is made slow, and the reader is one that it cannot find.
        let project = any_tool(
            handler,
            "exec 3<&0
            (env -i PATH=\"$PATH\" sh detach.sh sh -c 'echo $$ > reader
                until [ -e go ]; do sleep 0.01; done; echo > reading; cat > got; echo > acted' <&3 &)
            echo $$ > leader; sleep 600",
        );
        let gate = "#!/bin/sh\ncd \"${0%/*}/..\"; until [ -e sweep ] || [ ! -e tool.sh ]; do sleep 0.01; done";
        let live = with_slow_watchdog(&project, handler, gate, &"x".repeat(700_000));
        let reader = pid(&project, "reader");
        await_file(&project, "leader");
        drop(live);
        project.write("go", "");
        await_file(&project, "reading");
        // Time for the wrong thing to happen.
        std::thread::sleep(std::time::Duration::from_millis(300));
        assert_eq!(project.read("acted"), "", "{handler}: {} bytes", project.read("got").len());
        kill_process_group(reader, Signal::KILL).unwrap();
        project.write("sweep", "");
        project.await_death("leader");
    }
}

/// The watchdog runs `delay` each time that it looks for processes.
fn with_slow_watchdog(project: &Project, handler: &str, delay: &str, text: &str) -> Live {
    let path = std::env::var("PATH").unwrap();
    project.write("awk.sh", format!("{delay}\nPATH='{path}' exec awk \"$@\""));
    // A file that this process wrote could still be open in another test's fork, and so not run.
    let install = "mkdir bin; cp awk.sh bin/awk; chmod +x bin/awk";
    let mut shell = std::process::Command::new("sh");
    assert!(shell.args(["-c", install]).current_dir(project.path("")).status().unwrap().success());
    running(project, handler, text)
}

#[test]
fn a_large_input_arrives_whole_on_a_pipe_that_can_be_opened_by_name() {
    for size in [0, 10, 65_536, 65_537, 700_000] {
        let project = tool("exec", "io: text", "[ -p /dev/stdin ] && cat /dev/stdin | wc -c");
        let replies = project.send(&format!("<tool>{}</tool>", "x".repeat(size)));
        assert_eq!(replies[0]["value"].as_str().unwrap().trim(), size.to_string());
    }
}

#[test]
fn a_warm_child_that_is_stopped_in_the_middle_of_a_line_does_not_get_the_part() {
    // The request is withdrawn when `quick` answers, and then the pump stops.
    let yaml = "listeners:
  - {name: tool, process: [sh, tool.sh]}
  - {name: quick, exec: [sh, -c, 'until [ -e leader ]; do sleep 0.01; done'], io: text}
  - {name: race, exec: [sh, race.sh], tools: all, on_reply: handle, gather: first}";
    let script = "dd bs=1 count=1 of=first 2> /dev/null; echo $$ > leader
        until [ -e go ]; do sleep 0.01; done; sleep 0.3; cat > got; echo > acted";
    let race = "[ $XMLPUMP_KIND = call ] && exec cat calls; echo > go; echo '<won/>'";
    let project = Project::new(yaml).with("tool.sh", script).with("race.sh", race);
    project.write("calls", format!("<tool>{}</tool><quick/>", "x".repeat(700_000)));
    assert_eq!(project.send("<race/>")[0]["root"], "won");
    project.await_death("leader");
    assert!(project.read("acted").is_empty() || project.read("got").ends_with('\n'));
}

#[test]
fn no_descendant_outlives_a_kill_of_the_pump_or_of_its_whole_group() {
    let handlers = ["exec", "process", "worker", "mcp"];
    for (handler, is_whole) in handlers.into_iter().flat_map(|own| [(own, false), (own, true)]) {
        if handler == "mcp" && !cfg!(feature = "mcp") {
            continue;
        }
        let project = any_tool(handler, FAMILY);
        let live = running(&project, handler, "x");
        await_file(&project, "leader");
        let kill = if is_whole { kill_process_group } else { kill_process };
        kill(Pid::from_child(&live.child), Signal::KILL).unwrap();
        MEMBERS.iter().for_each(|member| project.await_death(member));
    }
}

#[test]
fn a_timeout_also_kills_the_descendants_in_other_groups() {
    let project = tool("exec", "timeout: 3s", FAMILY);
    let live = running(&project, "exec", "x");
    assert_holds(live.line(), &["<huh code=\"timeout\""]);
    project.await_death("orphan");
    kill_process(pid(&project, "bare"), Signal::KILL).ok();
}

#[test]
fn a_second_attempt_starts_only_when_the_first_is_dead() {
    let script = "if [ -e first ]; then echo > second; sleep 0.2; echo '<again/>'; exit; fi
        sh detach.sh sh -c 'echo $$ > first
            while [ -e tool.sh ]; do [ -e second ] && echo > overlap; sleep 0.01; done' & wait";
    let project = tool("exec", "", script);
    let first = with_slow_watchdog(&project, "exec", "#!/bin/sh\nsleep 1", "x");
    await_file(&project, "first");
    drop(first);
    assert_holds(running(&project, "exec", "x").line(), &["<again>"]);
    assert!(!project.path("overlap").exists());
    project.await_death("first");
}

#[test]
fn a_daemon_that_holds_the_output_neither_delays_the_call_nor_is_killed() {
    let daemon = "sh detach.sh sh -c 'echo $$ > daemon
        until [ -e ping ] || [ ! -e tool.sh ]; do sleep 0.02; done; echo > pong' &
        until [ -s daemon ]; do sleep 0.01; done\n";
    let answer =
        r#"read -r line; printf '{"id":1,"value":"'; yes | head -n 99999 | tr -d '\n'; echo 'z"}'"#;
    for (handler, then) in [
        ("exec", "printf '<r>'; yes | head -n 99999 | tr -d '\\n'; echo 'z</r>'"),
        ("worker", "yes | head -n 99999 | tr -d '\\n'; echo z"),
        ("process", answer),
    ] {
        let project = any_tool(handler, &format!("echo $$ > leader; {daemon}{then}"));
        let live = running(&project, handler, "x");
        let reply = if handler == "worker" {
            project.await_topic("done", 1).remove(0)
        } else {
            live.line()
        };
        assert!(reply.contains(&format!("{}z", "y".repeat(99_999))), "{handler}");
        if handler == "process" {
            // A warm child answers before it exits.
            let leader = pid(&project, "leader");
            eventually("it is reaped", || rustix::process::test_kill_process(leader).is_err());
            std::thread::sleep(std::time::Duration::from_millis(200));
        }
        drop(live);
        let locks = project.path(&format!("xmlpump-{}", rustix::process::geteuid().as_raw()));
        eventually("the watchdog ends", || locks.read_dir().unwrap().next().is_none());
        project.write("ping", "");
        await_file(&project, "pong");
    }
}

#[test]
fn a_program_that_fails_beside_its_daemon_is_reported_with_its_last_words() {
    for handler in ["exec", "process"] {
        let script =
            "sh detach.sh sh -c 'echo $$ > daemon; while [ -e tool.sh ]; do sleep 0.1; done' &
            read -r line; until [ -s daemon ]; do sleep 0.01; done; echo last words >&2; exit 7";
        let project = tool(handler, "", script);
        assert_holds(&project.send("<tool/>")[0]["value"]["error"], &["status: 7: last words"]);
    }
}

#[test]
fn a_filter_in_the_programs_group_may_finish_its_output() {
    let project = tool("exec", "io: text", "echo late | { sleep 0.05; cat; } &");
    assert_eq!(project.send("<tool/>")[0]["value"], "late\n");
}

#[test]
fn an_organism_that_starts_no_child_starts_no_watchdog() {
    let project = tool("exec", "", "cat");
    let mut command = project.command(&["send", "<other/>"]);
    assert_eq!(finish(command.env("TMPDIR", project.path("")), b"").code, 1);
    let user = rustix::process::geteuid().as_raw();
    assert!(!project.path(&format!("xmlpump-{user}")).exists());
}
