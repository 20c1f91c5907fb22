//! Schedules: what `check` refuses, and when they fire.

use std::collections::BTreeSet;
use std::time::{Duration, Instant, SystemTime, UNIX_EPOCH};

use crate::nats::also_on_nats;
use crate::network::*;
use crate::support::*;

also_on_nats!(
    each_time_fires_once_across_kills_and_can_be_replayed,
    a_running_firing_holds_up_the_next_even_across_a_kill,
    only_the_latest_missed_time_fires_and_a_change_of_the_clocks_loses_and_repeats_none,
);

/// It notes who sent it what, and replies.
const TICK: &str = "listeners:
  - name: tick
    io: text
    exec: [sh, -c, 'echo $XMLPUMP_FROM $XMLPUMP_THREAD $(cat) >> ticks; printf tock']";

fn count(project: &Project, text: &str) -> usize {
    project.read("ticks").lines().filter(|line| line.contains(text)).count()
}

/// The time of a firing, from the log's line about its reply.
fn time_in(line: &str) -> SystemTime {
    let time = line.split(" at ").nth(1).unwrap().split(": ").next().unwrap();
    humantime::parse_rfc3339(time).unwrap()
}

#[test]
fn check_names_each_fault_of_a_schedule() {
    let project = Project::new(
        "listeners: [{name: calculator, capability: calculator.add}]
schedules:
  - {name: a, cron: '61 * * * *', send: <add><a>1</a><b>2</b></add>}
  - {name: b, cron: '0 7 * * *', timezone: Europe/Berln, send: <add><a>1</a><b>2</b></add>}
  - {name: c, every: 1s, send: <add><a>one</a><b>2</b></add>}
  - {name: d, every: 1s, send: <ad/>}
  - {name: e, every: 1s, send: hello}
  - {name: e, every: 1s, send: <add><a>1</a><b>2</b></add>}
  - {name: f, every: 1s, cron: '@daily', send: <add/>}
  - {name: g, send: <add/>}
  - {name: h, cron: '0 7 * *', send: <add/>}
  - {name: i, cron: '0 0 30 2 *', send: <add/>}
  - {name: j, every: 1s, timezone: UTC, send: <add/>}
  - {name: k, every: 1ms, send: <add/>}",
    );
    let ran = project.run(&["check"]);
    assert_eq!(ran.code, 2);
    assert_holds(
        ran.stderr,
        &[
            ":3: cron: \"61 * * * *\" is not a usable cron line",
            ":4: timezone: \"Europe/Berln\" is not an IANA time zone",
            "did you mean \"Europe/Berlin\"?",
            ":5: send: invalid-payload: /add/a",
            ":6: send: no-route",
            ":7: send: malformed: the message holds no payload",
            ":8: there is already a schedule named \"e\"",
            ":9: cron: give every or cron, not both",
            ":10: schedules: every or cron is missing",
            ":11: cron: \"0 7 * *\" is not a usable cron line: expected 5 fields",
            ":12: cron: \"0 0 30 2 *\" is not a usable cron line: no date matches it",
            ":13: timezone: it applies only to cron",
            ":14: every: the least is 10ms",
        ],
    );
}

#[test]
fn only_run_fires_and_it_outlasts_its_input_and_follows_reloads() {
    let yaml = |schedules: &str| {
        let console = "  - {name: console, capability: console}";
        let timer = "  - {name: timer, capability: timer.sleep}";
        format!("{TICK}\n{console}\n{timer}\nexchange: memory\n{ADMIN}\nschedules: [{schedules}]")
    };
    let project = Project::new(&yaml(
        "{name: a, every: 100ms, send: <tick>one</tick>}, {name: b, every: 100ms, send: <tick/>}",
    ));
    assert_eq!(project.send("<sleep><ms>300</ms></sleep>").len(), 1);
    assert_eq!(project.read("ticks"), "");

    let mut service = Service::in_project(project);
    service.live.stdin = None;
    service.live.logged("is running");
    let project = &service.project;
    eventually("both fire", || count(project, "one") >= 2 && count(project, "schedule.b") >= 2);

    let changed = "{name: a, every: 100ms, send: <tick>two</tick>}, \
                   {name: c, cron: '* * * * * *', timezone: Asia/Kolkata, send: <tick/>}";
    project.write("organism.yaml", yaml(changed));
    service.admin(&["hot-reload"]);
    eventually("the new ones fire", || count(project, "two") >= 2 && count(project, ".c") >= 1);
    let old = || (count(project, "one"), count(project, "schedule.b"));
    let (before, two) = (old(), count(project, "two"));
    eventually("they go on", || count(project, "two") >= two + 3);
    assert_eq!(old(), before);
    let ticks = project.read("ticks");
    let threads: BTreeSet<_> = ticks.lines().map(|line| line.split(' ').nth(1)).collect();
    assert_eq!(threads.len(), ticks.lines().count());

    let refused = project.run(&["admin", "remove-listener", "tick"]);
    assert_holds(refused.stderr + &refused.stdout, &["send: no-route"]);
    service.live.signal(rustix::process::Signal::TERM);
    assert_eq!(service.live.exit_code(), 0);
}

/// The conversation of each stored call of `tick`. The same time would give the same one.
fn firings(project: &Project) -> Vec<String> {
    let calls = project.exchange("read --topic tick.call");
    calls.iter().map(|call| call["conversation_id"].as_str().unwrap().to_owned()).collect()
}

#[test]
fn each_time_fires_once_across_kills_and_can_be_replayed() {
    let project = Project::new(&format!(
        "{TICK}\nschedules: [{{name: often, every: 150ms, overlap: allow, send: <tick/>}}]"
    ));
    let is_cluster = crate::nats::default_exchange().is_some();
    let (mut times, began) = (BTreeSet::new(), Instant::now());
    for round in 0..2 {
        let first = project.spawn(&["run"]);
        times.insert(time_in(&first.logged("schedule.often at")));
        let _second = is_cluster.then(|| {
            let second = project.spawn(&["run"]);
            second.logged("is running");
            second
        });
        // The node that is left goes on, though the first was the coordinator.
        let _first = (!is_cluster || round == 0).then_some(first);
        let seen = count(&project, "schedule.often");
        eventually("it fires on", || count(&project, "schedule.often") >= seen + 4);
    }
    let apart = times.last().unwrap().duration_since(*times.first().unwrap()).unwrap();
    assert!(!apart.is_zero() && apart.as_millis().is_multiple_of(150), "{apart:?}");

    let firings = firings(&project);
    assert!((8..=began.elapsed().as_millis() as usize / 150).contains(&firings.len()));
    assert_eq!(firings.iter().collect::<BTreeSet<_>>().len(), firings.len());
    let replayed = project.run(&["replay", &firings[0]]);
    assert_eq!(replayed.code, 0, "{replayed:?}");
}

#[test]
fn a_running_firing_holds_up_the_next_even_across_a_kill() {
    let mut service = Service::start(&format!(
        "{TICK}\n    approval: required\n{ADMIN}\n\
         schedules: [{{name: held, every: 100ms, send: <tick/>}}]"
    ));
    service.live.logged("schedule.held skips its times");
    service = service.crash();
    service.live.logged("schedule.held skips its times");
    assert_eq!(firings(&service.project).len(), 1);

    let held = service.admin(&["approvals"])["approvals"]["call"][0]["id"].take();
    service.admin(&["approve", held.as_str().unwrap()]);
    service.live.logged("schedule.held skips its times");
    assert_eq!(firings(&service.project).len(), 2);
}

/// A zone whose clocks show `before` just before the second `at`, and are then set by `shift`.
fn zone(at: i64, before: i64, shift: i64) -> Vec<u8> {
    let offset = (before - at + 43_200).rem_euclid(86_400) - 43_200;
    let mut file = [&b"TZif"[..], &[0; 16]].concat();
    let counts = [0, 0, 0, 1, 2, 4, at as u32];
    file.extend(counts.into_iter().flat_map(u32::to_be_bytes).chain([1]));
    for offset in [offset, offset + shift] {
        file.extend((offset as i32).to_be_bytes().into_iter().chain([0, 0]));
    }
    [&file[..], b"TST\0"].concat()
}

#[test]
fn only_the_latest_missed_time_fires_and_a_change_of_the_clocks_loses_and_repeats_none() {
    const HOUR: i64 = 3600;
    let project = Project::new(&format!(
        "{TICK}
schedules:
  - {{name: gap, cron: '30 2 * * *', timezone: Test/Gap, send: <tick/>}}
  - {{name: fold, cron: '30 2 * * *', timezone: Test/Fold, send: <tick/>}}
  - {{name: skips, cron: '30 2 * * *', timezone: Test/Gap, missed: skip, send: <tick/>}}
  - {{name: twice, cron: '0,1 30 2 * * *', timezone: Test/Plain, send: <tick/>}}
  - {{name: clock, every: 200ms, send: <tick/>}}"
    ));
    let now = || UNIX_EPOCH.elapsed().unwrap().as_secs().cast_signed();
    let run = || Live::new(project.command(&["run"]).env("TZDIR", project.path("zones")));
    let outlast = |live: Live| {
        live.logged("is running");
        let seen = count(&project, "clock");
        eventually("the clock ticks", || count(&project, "clock") >= seen + 3);
    };
    for name in ["Gap", "Fold", "Plain"] {
        project.write(&format!("zones/Test/{name}"), zone(now(), 12 * HOUR, 0));
    }
    outlast(run());

    // While it is down, one zone jumps from 2:00 to 3:00, and one has 2:30:00 twice.
    let at = now() + 1;
    project.write("zones/Test/Gap", zone(at, 2 * HOUR, HOUR));
    project.write("zones/Test/Fold", zone(at + 1, 2 * HOUR + 1801, -1));
    project.write("zones/Test/Plain", zone(at, 2 * HOUR + 1800, 0));
    eventually("those times have passed", || now() > at + 1);
    let live = run();
    let fired = std::iter::repeat_with(|| live.logged("Z: <result>"));
    let fired = fired.filter(|line| !line.contains("clock")).take(3).map(|line| {
        let name = line.split("schedule.").nth(1).unwrap().split(' ').next().unwrap().to_owned();
        (name, time_in(&line))
    });
    let expected = [("fold", at), ("gap", at), ("twice", at + 1)].map(|(name, seconds)| {
        (name.to_owned(), UNIX_EPOCH + Duration::from_secs(seconds.cast_unsigned()))
    });
    assert_eq!(fired.collect::<BTreeSet<_>>(), expected.into());
    live.signal(rustix::process::Signal::TERM);
    { live }.exit_code();

    outlast(run());
    let counts = ["gap", "fold", "twice", "skips"].map(|name| count(&project, name));
    assert_eq!(counts, [1, 1, 1, 0]);
}
