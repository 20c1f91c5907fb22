//! The binary through a link named `plugboard`.

use std::process::{Command, Stdio};

use rustix::process::Signal;
use serde_json::{Value, json};

use crate::support::*;

struct Board(Project);

const TOPICS: &str = "--success-topic job.done --failure-topic job.failed";

impl Board {
    fn new() -> Self {
        let project = Project::empty();
        std::os::unix::fs::symlink(env!("CARGO_BIN_EXE_xmlpump"), project.path("plugboard"))
            .unwrap();
        Self(project)
    }

    fn command(&self, words: &str) -> Command {
        let mut command = Command::new(self.0.path("plugboard"));
        command.args(words.split_whitespace()).current_dir(self.0.path(""));
        command.env("PLUGBOARD_NOTIFY_BACKEND", "stderr");
        command.stdin(Stdio::piped()).stdout(Stdio::piped()).stderr(Stdio::piped());
        command
    }

    fn run(&self, words: &str) -> Ran {
        finish(&mut self.command(words), b"")
    }

    fn publish(&self, words: &str) -> String {
        self.run(&format!("publish {words}")).stdout.trim().to_owned()
    }

    fn worker(&self, flags: &str, script: &str) -> Command {
        let mut command =
            self.command(&format!("run --topic job.request {TOPICS} {flags} -- sh -c"));
        command.arg(script);
        command
    }

    fn work(&self, flags: &str, script: &str) {
        let ran = finish(&mut self.worker(&format!("--once {flags}"), script), b"");
        assert_eq!((ran.code, &*ran.stdout, &*ran.stderr), (0, "", ""));
    }
}

/// The text after a time and `separator`.
fn after_time<'a>(text: &'a str, separator: &str) -> &'a str {
    let (time, rest) = text.split_once(separator).unwrap();
    humantime::parse_rfc3339(time.trim_start_matches('[')).unwrap();
    rest
}

#[test]
fn a_job_is_published_worked_on_checked_and_notified_in_its_formats() {
    let board = Board::new();
    let ran =
        board.run("publish job.request oak --meta tree-age=40 --meta leaf=lobed --producer me");
    let id = ran.stdout.trim();
    let published = format!("published message_id={id} conversation_id={id} topic=job.request\n");
    assert_eq!(after_time(&ran.stderr, "] "), published);
    let check = |flag| board.run(&format!("check --conversation-id {id} {TOPICS} {flag}"));
    assert_eq!(after_time(&check("").stdout, "] "), format!("pending conversation_id={id}\n"));
    assert_eq!(board.run("notify --once").stderr, "");

    board.work("", "cat; printf ' %s %s' $PLUGBOARD_META_TREE_AGE $PLUGBOARD_META_LEAF");
    assert_eq!(
        after_time(&board.run("read --topic job.done").stdout, "\t"),
        "job.done\toak 40 lobed\n"
    );
    let reply = check("--json").json().remove(0);
    let keys: Vec<_> = reply.as_object().unwrap().keys().collect();
    assert_eq!(keys, ["body", "conversation_id", "message_id", "state", "topic"]);
    let reply = reply["message_id"].as_str().unwrap();
    assert_eq!(
        after_time(&check("").stdout, "] "),
        format!("success conversation_id={id} message_id={reply} topic=job.done\noak 40 lobed\n")
    );
    assert_holds(
        board.run(&format!("inspect --message {id}")).stdout,
        &[
            &format!(
                "message {id} topic=job.request conversation={id} parent=- producer=me\ncreated_at="
            ),
            "\nbody=oak\nmetadata_json={\"meta\":{\"leaf\":\"lobed\",\"tree-age\":40}}\nclaim ",
            "state=terminal status=completed worker_group=job.request-worker worker_instance_id=",
        ],
    );
    assert_holds(
        board.run("inspect").stdout,
        &[
            r#"{"exit_code":0,"plugin":"sh","status":"completed","stderr":"","stdout":"oak 40 lobed"}"#,
        ],
    );

    let notice = format!("Reply ready\nconversation_id={id}\noak 40 lobed\nRun: ");
    assert_holds(board.run("notify --once").stderr, &[&notice]);
    assert_eq!(board.run("notify --once").stderr, "");
    let tracked: Value = board.0.read(".plugboard/tracked-conversations.json").parse().unwrap();
    let entry = json!({
        "conversation_id": id, "success_topic": "job.done", "failure_topic": "job.failed", "notified": true,
    });
    assert_eq!(tracked, json!({"tracked": [entry]}));
    // It is an exchange like any other.
    assert_eq!(board.0.exchange("read --database .plugboard/plugboard.db").len(), 2);
}

#[test]
fn failures_have_its_bodies_and_its_exit_codes() {
    let board = Board::new();
    let _worker = Live::new(&mut board.worker("", "eval \"$(cat)\""));
    for (script, code, body) in [
        ("printf 'a\\377'", 0, "a\u{fffd}\n"),
        ("echo out; printf err >&2; exit 3", 1, "err\n"),
        ("printf out; exit 3", 1, "out\n"),
        ("exit 3", 1, "command exited with code 3\n"),
    ] {
        let mut request = board.command(&format!("request job.request {TOPICS} --json"));
        let ran = finish(&mut request, script.as_bytes());
        assert_eq!((ran.code, &*ran.stdout), (code, body));
        assert_eq!(ran.stderr.parse::<Value>().unwrap()["event"], "published");
    }
    for (words, code, error) in [
        ("publish a b --meta =1", 1, "expected KEY=VALUE"),
        ("publish a b --parent-id none", 1, "there is no message none"),
        ("publish a b --metadata-json [] --meta k=v", 1, "takes a JSON object"),
        ("publish a", 2, "Usage: plugboard publish"),
    ] {
        let ran = board.run(words);
        assert_eq!(ran.code, code, "{ran:?}");
        assert_holds(ran.stderr, &[error]);
    }
}

#[test]
fn a_dead_workers_claim_expires_and_a_slow_command_times_out() {
    let board = Board::new();
    let id = board.publish("job.request slow");
    let inspect = || board.run(&format!("inspect --message {id}")).stdout;
    let await_state = |state: &str| {
        eventually(state, || {
            std::thread::sleep(std::time::Duration::from_millis(100));
            inspect().contains(state)
        });
    };
    let worker = Live::new(&mut board.worker("--lease-seconds 1 --runner-name first", "sleep 60"));
    await_state("worker_group=first");
    worker.signal(Signal::KILL);
    await_state("state=expired_active status=active worker_group=first");
    board.work("--timeout-seconds 0", "sleep 60");
    assert_eq!(inspect().matches("\nclaim ").count(), 1);
    assert_holds(inspect(), &["state=terminal status=timed_out"]);
    let late = board.run("read --topic job.request.timed_out").stdout;
    assert_eq!(
        after_time(&late, "\t"),
        "job.request.timed_out\tcommand timed out after 0 seconds\n"
    );
}

#[test]
fn its_own_database_is_copied_and_left_as_it_is() {
    let board = Board::new();
    let old = board.0.path("old.db");
    let rows = "
CREATE TABLE messages (id, topic, body, created_at, parent_id, conversation_id, producer, metadata_json);
CREATE TABLE claims (id, message_id, runner_name, worker_group, worker_instance_id, claimed_at, lease_until, status, completed_at);
INSERT INTO messages VALUES
  ('b', 'job.request', 'abandoned', '2021-03-04T05:06:08Z', NULL, 'b', NULL, 'not json'),
  ('a', 'job.request', 'finished', '2021-03-04T05:06:07.123456789Z', NULL, 'a', NULL, NULL);
INSERT INTO claims VALUES
  ('x', 'a', 'w', 'w', '1', '2021-03-04T05:07:00Z', '2021-03-04T05:08:00Z', 'completed', '2021-03-04T05:07:01Z'),
  ('y', 'b', 'w', 'w', '1', '2021-03-04T05:07:00Z', '2021-03-04T05:08:00Z', 'active', NULL);";
    rusqlite::Connection::open(&old).unwrap().execute_batch(rows).unwrap();
    let before = std::fs::read(&old).unwrap();
    board.work("--database old.db", "cat");
    let all = board.run("--database old.db read").stdout;
    let lines: Vec<_> = all.lines().collect();
    assert_eq!((lines.len(), lines[0]), (3, "2021-03-04T05:06:07.123Z\tjob.request\tfinished"));
    assert_eq!(after_time(lines[2], "\t"), "job.done\tabandoned");
    assert_holds(
        board.run("--database old.db inspect --message b").stdout,
        &["metadata_json=not json\n"],
    );
    assert_eq!(std::fs::read(&old).unwrap(), before);
}
