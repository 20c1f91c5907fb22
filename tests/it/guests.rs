//! Small WASI programs for the sandbox to run.

use crate::support::Project;

/// A folder that has each guest as `NAME.wasm`.
pub fn project(yaml: &str) -> Project {
    GUESTS.iter().fold(Project::new(yaml), |project, (name, body)| {
        project.with(&format!("{name}.wasm"), compile(body))
    })
}

pub fn compile(body: &str) -> Vec<u8> {
    wat::parse_str(format!("(module {} {body})", include_str!("../guests/prelude.wat"))).unwrap()
}

/// A guest that makes these calls, and prints a line for each: its answer, or else its result.
///
/// A call is an import's name and its arguments, with ` , ` between them. An argument is a number,
/// a number and `L` for 64 bits, `OUT` for the answer's buffer, or else a string.
pub fn script(calls: &[&str], is_shell: bool) -> Vec<u8> {
    let (mut imports, mut data, mut body) = (String::new(), Vec::new(), String::new());
    for (number, call) in calls.iter().enumerate() {
        let (name, arguments) = call.split_once(' ').unwrap();
        let mut values = Vec::new();
        for argument in arguments.split(" , ") {
            match (argument.trim_end_matches('L').parse::<usize>(), argument) {
                (Ok(n), _) => values.push((if argument.ends_with('L') { "i64" } else { "i32" }, n)),
                (_, "OUT") => values.extend([("i32", 1 << 20); 2]),
                (_, text) => {
                    values.extend([("i32", 1024 + data.len()), ("i32", text.len())]);
                    data.extend(text.bytes());
                }
            }
        }
        let module = if name.starts_with("host_") { "codepod" } else { "wasi_snapshot_preview1" };
        let types = Vec::from_iter(values.iter().map(|value| value.0)).join(" ");
        let values: String = values.iter().map(|(ty, n)| format!("({ty}.const {n})")).collect();
        let print = if call.ends_with("OUT") { "answer" } else { "number" };
        imports += &format!(
            r#"(import "{module}" "{name}" (func $f{number} (param {types}) (result i32)))"#
        );
        body += &format!("(call $print_{print} (call $f{number} {values}))");
    }
    let data = String::from_utf8(data).unwrap();
    let helpers = include_str!("../guests/script.wat");
    let entry = match is_shell {
        true => include_str!("../guests/shell.wat"),
        false => r#"(export "_start" (func $main))"#,
    };
    let rest = format!("(data (i32.const 1024) {data:?}) (func $main {body}) {entry}");
    wat::parse_str(format!("(module {imports} {helpers} {rest})")).unwrap()
}

const GUESTS: &[(&str, &str)] = &[
    ("cat", "(func $main (call $copy (i32.const 0) (i32.const 1)))"),
    ("false", "(data (i32.const 64) \"no luck\") (func $main (call $write (i32.const 2) (i32.const 64) (i32.const 7)) (call $exit (i32.const 3)))"),
    ("yes", "(data (i32.const 64) \"y\\n\") (func $main (loop (call $write (i32.const 1) (i32.const 64) (i32.const 2)) (br 0)))"),
    // The first ten bytes.
    (
        "head",
        "(func $main (local $count i32) (loop
           (call $write (i32.const 1) (i32.const 64) (call $read (i32.const 0) (i32.const 64) (i32.const 1)))
           (br_if 0 (i32.lt_u (local.tee $count (i32.add (local.get $count) (i32.const 1))) (i32.const 10)))))",
    ),
    // Adds one to every byte.
    (
        "next",
        "(func $main (loop (if (call $read (i32.const 0) (i32.const 64) (i32.const 1)) (then
           (i32.store8 (i32.const 64) (i32.add (i32.load8_u (i32.const 64)) (i32.const 1)))
           (call $write (i32.const 1) (i32.const 64) (i32.const 1)) (br 1)))))",
    ),
    // Puts a dot on stderr after every 4 KiB that it has written.
    (
        "flood",
        "(data (i32.const 64) \".\") (func $main (loop (call $write (i32.const 1) (i32.const 65536) (i32.const 4096))
           (call $write (i32.const 2) (i32.const 64) (i32.const 1)) (br 0)))",
    ),
    // Its arguments and then its environment, each ended by a NUL.
    (
        "show",
        "(func $main
           (call $must (call $args_sizes_get (i32.const 64) (i32.const 68)))
           (call $must (call $args_get (i32.const 1024) (i32.const 2048)))
           (call $write (i32.const 1) (i32.const 2048) (i32.load (i32.const 68)))
           (call $must (call $environ_sizes_get (i32.const 64) (i32.const 68)))
           (call $must (call $environ_get (i32.const 1024) (i32.const 2048)))
           (call $write (i32.const 1) (i32.const 2048) (i32.load (i32.const 68))))",
    ),
    ("read", "(func $main (call $copy (call $open (i32.const 0) (i64.const 2)) (i32.const 1)))"),
    ("save", "(func $main (call $copy (i32.const 0) (call $open (i32.const 9) (i64.const 64))))"),
    ("link", "(func $main (call $must (call $path_symlink (call $argument (i32.const 1)) (i32.const 3) (call $argument (i32.const 2)))))"),
    ("hole", "(func $main (call $must (call $fd_seek (call $open (i32.const 9) (i64.const 64)) (i64.const 1000000) (i32.const 0) (i32.const 64)))
           (call $write (i32.const 4) (i32.const 64) (i32.const 1)))"),
("spin", "(func $main (loop (br 0)))"),
    ("sleep", "(func $main (call $sleep (i64.const 3600000)))"),
    ("trap", "(func $main unreachable)"),
    ("recurse", "(func $main (call $main))"),
    // Takes 4 MiB more, and holds it until its input ends.
    ("hog", "(func $main (drop (memory.grow (i32.const 64))) (call $write (i32.const 1) (i32.const 64) (i32.const 1)) (call $copy (i32.const 0) (i32.const 1)))"),
    ("plumber", "(func $main (loop (drop (call $host_pipe (i32.const 64) (i32.const 64))) (br 0)))"),
    // Spawns what its argument asks for, and ends without waiting.
    ("launch", "(func $main (call $exit (i32.lt_s (call $host_spawn (call $argument (i32.const 1))) (i32.const 0))))"),
    ("breed", "(func $main (loop (drop (call $host_spawn (call $argument (i32.const 1)))) (br 0)))"),
    // Makes a pipe, spawns its two arguments, and prints the pipe and what it is told of each child.
    (
        "shell",
        "(func $wait (param i32) (call $write (i32.const 1) (i32.const 64) (call $host_waitpid (local.get 0) (i32.const 64) (i32.const 64))))
         (func $main (local $first i32) (local $second i32)
           (call $write (i32.const 1) (i32.const 64) (call $host_pipe (i32.const 64) (i32.const 64)))
           (local.set $first (call $host_spawn (call $argument (i32.const 1))))
           (local.set $second (call $host_spawn (call $argument (i32.const 2))))
           (call $must (call $host_close_fd (i32.const 3)))
           (call $must (call $host_close_fd (i32.const 4)))
           (call $wait (local.get $second))
           (call $wait (local.get $first)))",
    ),
];
