//! The host makes a shell's redirections.

use serde_json::json;

use super::{in_codepod, in_shell};
use crate::guests::{self, script};
use crate::support::*;

#[test]
fn each_redirection_becomes_a_request_and_other_text_stays() {
    let project = Project::empty().with("sh.wasm", script(&[], true));
    let given = |line: &str| {
        let stdout = project.run(&["sandbox", "--shell", "sh.wasm", line]).stdout;
        stdout.split_once('\n').unwrap().1.strip_suffix('\n').unwrap().to_owned()
    };
    let text = given("a >\"$f\" | b; echo \"$(c 2>>g)\"; while d; do e; done 3< 'h i'");
    assert_holds(&text, &["open 1 '>' -{}''\"$f\"", "open 2 '>>' -{}''g", "open 3 '<' -{}"]);
    for line in [
        "a; b 2>&1 | c # | d > e",
        r#"a 'b | c > d' "x $(e | f) | g > h" \| i\>j"#,
        "[[ a > b ]] | c; ((a > b)) | c; case a in a|b) c;; esac",
        "a | b 'not closed",
    ] {
        assert_eq!(given(line), line);
    }
    let deep = format!("{}a > f{}", "$(a ".repeat(60), ")".repeat(60));
    let quotes = format!("{}exit > f{}", "( ".repeat(30), " )".repeat(30));
    let trap = r#"trap "a | b > f" EXIT"#;
    for line in ["a > 'not closed", "a > f; fi", "a > >(b)", "a >", trap, &deep, &quotes] {
        assert_holds(given(line), &["fail 'nothing was run"]);
    }
}

#[test]
fn the_host_redirects_until_the_shell_puts_its_marker_back() {
    let project = guests::project("").with("f", "old and long").with(".env", "KEY=1");
    let ask = |words: &str| {
        let args = Vec::from_iter(["--xmlpump"].into_iter().chain(words.split(' ')));
        format!("host_spawn {}", json!({"prog": "env", "args": args, "cwd": "/w"}))
    };
    // The mount is 3, so the marker is 4.
    let calls = [
        "host_dup 2 , OUT",
        "host_dup2 1 , 2",
        &ask("begin 0"),
        &ask("open 0 < missing"),
        &ask("open 2 > .env"),
        &ask("open 1 >& 7"),
        &ask("open 2 > f"),
        &ask("apply"),
        "host_write_fd 2 , new",
        "host_dup2 4 , 2",
        "host_write_fd 2 , after",
    ];
    let (_, ran) = in_shell(&project, "--mount w=.:rw", &calls);
    let errors = "sh: missing: No such file or directory\nsh: .env: Permission denied\n\
                  sh: 7: Bad file descriptor\nafter";
    assert_eq!((&*ran.stderr, &*project.read("f")), (errors, "new"));
    assert_eq!(project.read(".env"), "KEY=1");
}

/// Each must print what it prints in bash, and have the same status.
const LINES: &[&str] = &[
    "echo a > \"f.txt\"; seq 2 | cat >> 'f.txt'; cat f.txt",
    "seq 3 | sort -r > f.txt; echo end; cat f.txt",
    "seq 2 > f.txt; seq 3 | tail -n 1 >> f.txt; sort -r < f.txt | head -n 2",
    "seq 3 | grep 7 > f.txt || echo none; cat f.txt",
    "seq 3 | echo builtin > f.txt; echo end; cat f.txt",
    "for i in 1 2; do echo \"$i\" 'a  $b *'; done > f.txt && echo end; cat f.txt",
    "seq 3 > f.txt; while read n; do last=$n; done < f.txt; echo $last",
    "seq 3 > f.txt; while read n; do echo \"-$n\"; done < f.txt | sort -r > g.txt; cat g.txt",
    "i=0; until [ $i = 2 ]; do i=$((i+1)); seq $i; done > f.txt; echo $i; cat f.txt",
    "if true; then echo a; false; fi > f.txt || echo failed; cat f.txt",
    "case b in a|b) echo one;; */*) echo two;; esac > f.txt; echo end; cat f.txt",
    "{ echo a; seq 2; } > f.txt; (echo b; seq 1) >> f.txt; echo end; cat f.txt",
    "for i in 1; do echo a; cat none.txt; done > f.txt 2>&1; echo end; grep -c . f.txt",
    "for i in 1; do cat none.txt; done 2>&1 | grep -c none; cat none.txt |& grep -c none",
    "cat <<E | sort > f.txt\nb\na\nE\necho end; cat f.txt",
    "while read n; do echo \"-$n\"; done <<E\na\nb\nE\necho end",
    "f() {\n  for i in 1 2; do\n    echo \"$1$i\" | cat\n  done > f.txt\n}\nf x; echo end; cat f.txt",
    "x=$(seq 2 > f); echo \"[$x]\" `echo b > g`; cat f g; echo $(< g) $(( $(wc -l < f) + 1 ))",
    "f() { echo a; seq 1; echo b >&2; }; f > o 2> e; echo end; cat o e; f 2>&1 | wc -l; f | wc -l",
    "f() { echo $1; } >> log; f a; f b; echo end; cat log",
    "{ cat none; echo a >&2; } 2> e; grep -c . e; cd none 2> e; grep -c . e",
    "seq 999 > n; gzip -c n > n.gz; cat < n.gz > m.gz; gzip -dc < m.gz | tail -n 1",
    "f='a  b*.txt'; echo 1 > \"$f\"; echo 2 >> 'a  b*.txt'; cat < \"$f\"; cat \"$f\"",
    "for i in 1 2; do echo $i > n$i; echo x >> $(echo n)$i; done; cat n1 n2",
    "cat < none || echo failed; echo a > none/f; echo $?; read x < none; echo $?",
    "echo a > f | cat; { echo b > g; echo c; } > h; echo end; cat f g h",
    "false; echo $? > f; cat f; echo \"$(cat f)x\" > f; cat f; > f; wc -c < f",
    "if grep -q a <<< 'a  b' > /dev/null; then echo yes; fi; ! grep a < /dev/null && echo no",
    "if ! seq 1 > f; then :; elif ! grep a f 2> e; then cat f; fi; echo b > g & wait; cat g",
    "for i in 1 2 3; do { echo $i; [ $i = 2 ] && break; } >> f; done; echo done; cat f",
    "f() { { echo a; return 3; } > o; }; f; echo $?; ({ echo b; exit 4; } >> o); echo $?; cat o",
    "exec 3> f 4>&1; echo a >&3; exec > g; echo b; exec >&4 3>&-; echo c >&3; echo $?; cat f g",
    "(exec > f; echo a); x=$(exec 3>&1; echo b >&3); echo $x; cat f",
    "{ echo out; echo err >&2; } 3>&1 1>&2 2>&3 | cat; cat none &> f; cat none &>> f; wc -l < f",
    "f=o; eval \"echo a | cat > $f\"; sh -c 'echo $1 | cat >> o; exit 2' sh b; echo $?; cat o",
    "echo 'seq 2 | cat > \"$1\"; cd /; echo s; exit 3' > s; sh s o > p; echo $?; cat o p",
    "echo 'v=1; seq 2 | cat > o' > s; . ./s; echo $v; cat o; bash -e <<E\necho a\nfalse\necho b\nE",
    "x=1; cat <<E > f\n{\"a\": [$x, $(echo 2 | cat 2> e)]} *\n  END_\nE\ncat f; cat <<'E'\n$x\nE",
    "x=$(cat <<'E'\nit's > here\nE\n); echo \"$x\" > f; cat f; j='{\"a\":1,\"b\":2}'; cat <<< \"$j\"",
    "while read n; do echo $n; done < <(seq 2); cat <(seq 3) | wc -l; echo a \\\n b > /dev/stdout",
    "trap 'echo a | cat > f; cat f' EXIT; set -e; echo b > g; cat < none; echo c",
    "x=$(seq 100000 2>&1 < /dev/null); echo ${#x}",
    "for i in {1..300}; do echo $i > f; done; cat f",
];

#[test]
#[ignore = "needs codepod-sandbox/codepod and bash: run scripts/test-shell"]
fn codepods_shell_redirects_as_bash_does() {
    let differences = LINES.iter().filter_map(|line| {
        let project = Project::empty().with("w/.keep", "").with("native/.keep", "");
        let mut bash = std::process::Command::new("bash");
        let bash = bash.args(["-c", line]).current_dir(project.path("native")).output().unwrap();
        let ran = in_codepod(&project, "--timeout 60s", line);
        let expected = String::from_utf8(bash.stdout).unwrap();
        // codepod's `wc` pads its numbers.
        let stdout: String =
            ran.stdout.split_inclusive('\n').map(|own| own.trim_start_matches("       ")).collect();
        let is_same = (&stdout, Some(ran.code), ran.stderr.is_empty())
            == (&expected, bash.status.code(), bash.stderr.is_empty());
        (!is_same).then(|| format!("{line}: {ran:?}, and not {expected:?}\n"))
    });
    let differences: String = differences.collect();
    assert!(differences.is_empty(), "{differences}");
}
