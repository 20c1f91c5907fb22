//! The sandbox against native programs.

use std::io::{BufRead, BufReader, Read, Write};
use std::process::{Command, Stdio};
use std::time::Instant;

use crate::project::{Live, Project};
use crate::{least, median};

pub fn rows() {
    let project = Project::new(
        "listeners: [{name: guest, sandbox: cat.wasm, io: text}, {name: native, exec: [cat], io: text}]",
    );
    let (prelude, cat) = (
        include_str!("../../tests/guests/prelude.wat"),
        "(func $main (call $copy (i32.const 0) (i32.const 1)))",
    );
    project.write("cat.wasm", wat::parse_str(format!("(module {prelude} {cat})")).expect("WAT"));
    let ours = || gibibyte(project.command("sandbox").arg("cat.wasm | cat.wasm | cat.wasm"));
    let [guests, native] =
        least(|| [ours()[0], gibibyte(Command::new("sh").args(["-c", "cat | cat | cat"]))[0]])
            .map(|seconds| 1024.0 / seconds);
    println!(
        "| MiB a second through three sandboxed stages, over 1 GiB | {guests:.0} | three native `cat`s: {native:.0} | {:.2}× |",
        guests / native
    );
    println!("| Peak memory of that pipeline | {:.0} MiB | | |", ours()[1] / 1024.0);
    let [guest, native] = least(|| ["guest", "native"].map(|root| answer(&project, root) * 1e6));
    println!(
        "| µs for an answer from a small cached module | {guest:.0} | `exec: [cat]`: {native:.0} | {:.1}× faster |",
        native / guest
    );
}

/// The seconds and the peak KiB that a command takes to copy 1 GiB, which is checked.
fn gibibyte(command: &mut Command) -> [f64; 2] {
    const BLOCKS: usize = 1 << 14;
    let block: Vec<_> = (0..1 << 16).map(|_| fastrand::u8(..)).collect();
    let (start, mut copy) = (Instant::now(), vec![0; block.len()]);
    let mut live =
        Live(command.stdin(Stdio::piped()).stdout(Stdio::piped()).spawn().expect("it starts"));
    let (stdin, stdout) = live.0.stdin.as_mut().zip(live.0.stdout.as_mut()).expect("pipes");
    std::thread::scope(|scope| {
        scope.spawn(|| (0..BLOCKS).for_each(|_| stdin.write_all(&block).expect("it reads")));
        for _ in 0..BLOCKS {
            stdout.read_exact(&mut copy).expect("a block");
            assert!(copy == block);
        }
    });
    [start.elapsed().as_secs_f64(), live.kib("VmHWM")]
}

/// The median seconds for one message at a time.
fn answer(project: &Project, root: &str) -> f64 {
    let mut live = project.spawn("send --lines");
    let (stdin, stdout) = live.0.stdin.as_mut().zip(live.0.stdout.as_mut()).expect("pipes");
    let mut replies = BufReader::new(stdout).lines();
    median(501, || {
        let (n, start) = (fastrand::u64(..), Instant::now());
        stdin.write_all(format!("<{root}>{n}</{root}>\n").as_bytes()).expect("it reads");
        let reply = replies.next().expect("a reply").expect("text");
        assert!(reply.contains(&format!("<result>{n}</result>")), "{reply}");
        start.elapsed().as_secs_f64()
    })
}
