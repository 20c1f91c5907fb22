//! WASI preview 1: the WebAssembly group's test suite, and the folders that guests are given.

use std::path::{Path, PathBuf};

use serde_json::{Value, json};

use crate::guests;
use crate::support::*;

#[test]
#[ignore = "needs WebAssembly/wasi-testsuite: run scripts/test-wasi"]
fn the_wasi_suite_passes() {
    let suite = PathBuf::from(std::env::var_os("WASI_TESTSUITE").expect("WASI_TESTSUITE is set"));
    let folders = ["assemblyscript", "c", "rust"]
        .map(|language| suite.join(format!("tests/{language}/testsuite/wasm32-wasip1")));
    let files = folders.iter().flat_map(|folder| folder.read_dir().unwrap());
    let mut modules: Vec<_> = files.map(|entry| entry.unwrap().path()).collect();
    modules.retain(|file| file.extension().is_some_and(|end| end == "wasm"));
    let failures: Vec<_> = modules.iter().filter_map(|module| failure(module)).collect();
    println!("{} of {} pass", modules.len() - failures.len(), modules.len());
    assert!(modules.len() >= 72 && failures.is_empty(), "{}", failures.join("\n"));
}

/// The JSON file beside a module says how to run it, and what it must do.
fn failure(module: &Path) -> Option<String> {
    let text = std::fs::read_to_string(module.with_extension("json"));
    let case: Value = text.map_or(json!({}), |text| text.parse().unwrap());
    let arguments = case["args"].as_array().into_iter().flatten().flat_map(Value::as_str);
    let words = [module.to_str().unwrap()].into_iter().chain(arguments);
    let line = Vec::from_iter(words.map(|word| format!("'{word}'"))).join(" ");
    let project = Project::empty();
    let mut command = project.command(&["sandbox", &line]);
    for (name, value) in case["env"].as_object().into_iter().flatten() {
        command.arg(format!("--env={name}={}", value.as_str().unwrap()));
    }
    if let Some(root) = case["root"].as_str() {
        let mut copy = std::process::Command::new("cp");
        copy.arg("-R").arg(module.with_file_name(root)).arg(project.path("root"));
        assert!(copy.status().unwrap().success());
        command.arg("--mount=/=root:rw");
    }
    let ran = finish(command.env("XDG_CACHE_HOME", env!("CARGO_TARGET_TMPDIR")), b"");
    let passes = i64::from(ran.code) == case["exit_code"].as_i64().unwrap_or(0)
        && case["stdout"].as_str().is_none_or(|stdout| stdout == ran.stdout);
    (!passes).then(|| format!("{}: {ran:?}", module.display()))
}

/// Runs a script that asks what is preopened, as libc does, and gives the lines after that.
fn run(project: &Project, flags: &str, calls: &[&str]) -> (String, Ran) {
    project.write("a.wasm", guests::script(&[&["fd_prestat_get 3 , 128"], calls].concat(), false));
    let arguments = Vec::from_iter(["sandbox", "a.wasm"].into_iter().chain(flags.split(' ')));
    project.write("host-tmp/.keep", "");
    let ran = finish(project.command(&arguments).env("TMPDIR", project.path("host-tmp")), b"");
    (Vec::from_iter(ran.stdout.lines().skip(1)).join(" "), ran)
}

fn create(fd: u32, path: &str) -> String {
    format!("path_open {fd} , 1 , {path} , 1 , 64L , 0L , 0 , 128")
}

#[test]
fn relative_paths_start_in_the_working_directory_and_reach_every_mount() {
    let project = Project::empty().with("w/sub/.env", "").with("r/a", "").with("secret", "");
    // The mounts are 3 and 4, and the working directory is 5.
    let stat = |path: &str| format!("path_filestat_get 5 , 1 , {path} , 128");
    let calls = [
        create(5, "here"),
        create(5, "../above"),
        stat("../../data/read/a"),
        stat("data/read/a"),
        create(5, "../../tmp/b"),
        create(5, "dev/null"),
        stat("../../../secret"),
        create(5, "../../data/read/b"),
        create(5, "../../b"),
        create(5, ".env"),
    ];
    let (mounts, calls) = ("--mount work=w:rw --mount data/read=r", calls.each_ref().map(|c| &**c));
    let (lines, _) = run(&project, &format!("{mounts} --cwd /work/sub"), &calls);
    assert_eq!(lines, "0 0 0 0 0 0 44 69 69 63");
    assert_eq!(run(&project, mounts, &[&create(5, "first")]).0, "0");
    assert!(["w/sub/here", "w/above", "w/first"].iter().all(|file| project.path(file).exists()));
    for (cwd, error) in [("/work/none", "there is no folder"), ("/etc", "is in no mount")] {
        assert_holds(run(&project, &format!("{mounts} --cwd {cwd}"), &[]).1.stderr, &[error]);
    }
}

/// A module that reads its working directory as libc does. It prints the first five bytes of that,
/// and then exits with the errno of opening its first argument under `fd`.
fn with_libc(has_chdir: bool, fd: u32) -> Vec<u8> {
    let cwd = "(i32.load offset=1028 (i32.const 0))";
    let rest = match has_chdir {
        true => format!("(i32.store16 {cwd} (i32.const 47))"),
        false => "(drop (i32.const 48)) (drop (i32.const 68))".into(),
    };
    let wasi = "wasi_snapshot_preview1";
    wat::parse_str(format!(
        r#"(module
(import "{wasi}" "fd_prestat_get" (func (param i32 i32) (result i32)))
(import "{wasi}" "fd_write" (func $write (param i32 i32 i32 i32) (result i32)))
(import "{wasi}" "path_filestat_get" (func $stat (param i32 i32 i32 i32 i32) (result i32)))
(import "{wasi}" "args_get" (func $args (param i32 i32) (result i32)))
(import "{wasi}" "proc_exit" (func $exit (param i32)))
(memory (export "memory") 1)
(data (i32.const 1024) "/\00\00\00\00\04\00\00")
(func (drop {cwd}) {rest})
(func (export "_start")
  (i32.store (i32.const 2000) {cwd})
  (i32.store (i32.const 2004) (i32.const 5))
  (drop (call $write (i32.const 1) (i32.const 2000) (i32.const 1) (i32.const 2008)))
  (drop (call $args (i32.const 3000) (i32.const 4000)))
  (call $exit (call $stat (i32.const {fd}) (i32.const 1) (i32.load (i32.const 3004))
    (i32.sub (i32.sub (i32.load (i32.const 3008)) (i32.load (i32.const 3004))) (i32.const 1))
    (i32.const 5000)))))"#
    ))
    .unwrap()
}

#[test]
fn libc_is_told_its_working_directory_and_absolute_paths_start_at_the_root() {
    let project = Project::empty().with("w/a", "").with("w/tmp/b", "");
    // The mount is 3, all other paths go to 4, and /tmp is 5. Each case has the path as libc
    // would pass it, and then as the user wrote it.
    for (has_chdir, fd, paths, errno) in [
        (true, 4, "a /a", 44),
        (true, 4, "./work /work", 0),
        (true, 3, "../tmp ../tmp", 0),
        (false, 4, "a a", 0),
        (false, 5, "b tmp/b", 0),
        (false, 5, "b /tmp/b", 44),
    ] {
        project.write("a.wasm", with_libc(has_chdir, fd));
        let ran = project.run(&["sandbox", "--mount", "work=w", &format!("a.wasm {paths}")]);
        assert_eq!((&*ran.stdout, ran.code), ("/work", errno), "{paths}: {ran:?}");
    }
    for (argument, created) in [("/new", "69"), ("new", "0")] {
        project
            .write("a.wasm", guests::script(&["fd_prestat_get 3 , 128", &create(4, "new")], false));
        let ran = project.run(&["sandbox", "--mount", "work=w:rw", &format!("a.wasm {argument}")]);
        assert_eq!(ran.stdout.lines().last(), Some(created));
    }
}

#[test]
fn tmp_is_private_and_bounded_and_is_removed() {
    let project = Project::empty();
    // The working directory is 3, and /tmp is 4.
    let (first, second) = (create(4, "a.key"), create(3, "b"));
    let [grow_first, grow_second] = [5, 6].map(|fd| format!("fd_filestat_set_size {fd} , 40000L"));
    let start = [&*first, &second, &grow_first, "path_unlink_file 4 , a.key"];
    let (flags, deep) = ("--tmp 64KiB --output 1KiB", "path_create_directory 4 , c");
    let (lines, ran) =
        run(&project, flags, &[&start[..], &["fd_close 5", &grow_second, deep]].concat());
    assert_eq!((&*lines, ran.code), ("0 0 0 0 0 0 0", 0));
    // A file with no name takes room while it is open.
    let (_, ran) = run(&project, flags, &[&start[..], &[&grow_second]].concat());
    assert_holds(ran.stderr, &["\"limit\"", "65536 bytes in /tmp (tmp)"]);
    assert_eq!(run(&project, flags, &["path_filestat_get 4 , 1 , b , 128"]).0, "44");
    assert_eq!(project.path("host-tmp").read_dir().unwrap().count(), 1);
}

#[test]
fn the_tmp_of_a_killed_run_is_closed_to_other_guests_and_is_removed_later() {
    let project = guests::project("").with("host-tmp/.keep", "");
    let waits = ["fd_prestat_get 3 , 128", &create(4, "a"), r#"host_spawn {"prog":"sleep"}"#];
    project
        .write("b.wasm", guests::script(&[&waits[..], &["host_waitpid 2 , OUT"]].concat(), false));
    let mut command = project.command(&["sandbox", "b.wasm", "--program", "."]);
    let mut live = Live::new(command.env("TMPDIR", project.path("host-tmp")));
    assert_eq!([live.line(), live.line()], ["0", "0"]);
    let mut entries = project.path("host-tmp").read_dir().unwrap().map(|own| own.unwrap().path());
    let folder = entries.find(|entry| entry.is_dir()).unwrap();
    std::fs::File::open(&folder).unwrap().set_modified(std::time::UNIX_EPOCH).unwrap();
    let file = format!("{}/.xmlpump/tmp/a", folder.file_name().unwrap().display());
    let read = format!("path_open 3 , 1 , {file} , 0 , 2L , 0L , 0 , 128");
    assert_eq!(run(&project, "--mount all=host-tmp", &[&read]).0, "63");
    assert!(project.path("host-tmp").join(file).exists());
    live.child.kill().and_then(|()| live.child.wait()).unwrap();
    run(&project, "--tmp 1MiB", &[]);
    assert!(!folder.exists());
}
