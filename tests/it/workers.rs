//! `exchange run`: claims and leases, and the listeners that workers serve.

use rustix::process::Signal;
use serde_json::{Value, json};

use crate::network::*;
use crate::support::*;

const REQUEST: [&str; 7] = [
    "exchange",
    "request",
    "job.request",
    "--success-topic",
    "job.done",
    "--failure-topic",
    "job.failed",
];

fn statuses(project: &Project, job: &Value) -> Vec<Value> {
    let claims = project.exchange(&format!("inspect --message {}", job["id"].as_str().unwrap()))[0]
        ["claims"]
        .take();
    claims.as_array().unwrap().iter().map(|claim| claim["status"].clone()).collect()
}

#[test]
fn sixty_four_requests_at_once_are_each_claimed_once_and_answered() {
    let project = Project::empty();
    let _workers = [(); 4].map(|()| project.worker("", "tee -a seen"));
    std::thread::scope(|scope| {
        for n in 0..64 {
            let project = &project;
            scope.spawn(move || {
                let ran = project.pipe(&REQUEST, format!("job {n}\n"));
                assert_eq!(
                    (ran.code, ran.stdout, ran.stderr.lines().count()),
                    (0, format!("job {n}\n"), 1),
                    "{}",
                    ran.stderr
                );
            });
        }
    });
    assert_eq!(project.read("seen").lines().count(), 64);
    for job in project.exchange("read --topic job.request") {
        assert_eq!(statuses(&project, &job), ["completed"]);
    }
}

#[test]
fn a_request_ends_on_a_failure_and_on_either_timeout() {
    let project = Project::empty();
    let unanswered =
        project.run(&["exchange", "request", "nobody", "--body", "x", "--timeout-seconds", "0.1"]);
    assert_eq!((unanswered.code, unanswered.stdout.as_str()), (1, ""));
    let _worker = project.worker(
        "--timeout-seconds 1",
        "read what; test $what = hang && echo $$ > pid && sleep 60; echo broke >&2; exit 3",
    );
    let failed = project.pipe(&REQUEST, "fail\n");
    assert_eq!(failed.code, 1);
    assert_holds(failed.stdout, &["3", "broke"]);
    let late = project.pipe(&[&REQUEST[..], &["--json"]].concat(), "hang\n");
    assert_eq!(json!([late.code, late.json()[0]["topic"]]), json!([1, "job.request.timed_out"]));
    project.await_death("pid");
}

#[test]
fn once_takes_the_oldest_job_and_no_other() {
    let project = Project::empty();
    project.exchange("publish job.request first");
    project.exchange("publish job.request second");
    assert_eq!(project.worker("--once --runner-name night", "tr a-z A-Z").exit_code(), 0);
    let done = project.exchange("read --topic job.done");
    assert_eq!(
        json!([done.len(), done[0]["body"], done[0]["producer"]]),
        json!([1, "FIRST", "night"])
    );
}

#[test]
fn concurrency_runs_jobs_side_by_side() {
    let project = Project::empty();
    (0..3).for_each(|n| drop(project.exchange(&format!("publish job.request {n}"))));
    let _worker = project.worker(
        "--concurrency 3",
        "echo >> here; until test $(wc -l < here) = 3; do sleep 0.01; done; cat",
    );
    assert_eq!(project.await_topic("job.done", 3).len(), 3);
}

#[test]
fn a_lease_is_renewed_while_the_job_runs() {
    let project = Project::empty();
    let job = project.exchange("publish job.request x").remove(0);
    let _workers = [(); 2].map(|()| project.worker("--lease-seconds 3", "sleep 4; cat"));
    project.await_topic("job.done", 1);
    assert_eq!(statuses(&project, &job), ["completed"]);
}

#[test]
fn an_expired_lease_is_claimed_again_and_its_former_holder_cannot_complete_it() {
    let project = Project::empty();
    let job = project.exchange("publish job.request x").remove(0);
    let frozen = project.worker(
        "--lease-seconds 1",
        "echo > started; until test -e go; do sleep 0.01; done; echo stale",
    );
    eventually("it is claimed", || project.path("started").exists());
    frozen.signal(Signal::STOP);
    project.write("go", "");
    assert_eq!(project.worker("--once", "echo fresh").exit_code(), 0);
    frozen.signal(Signal::CONT);
    frozen.logged("was lost");
    assert_eq!(project.await_topic("job.done", 1), ["fresh\n"]);
    assert_eq!(statuses(&project, &job), ["expired", "completed"]);
}

#[test]
fn a_job_that_kills_its_workers_becomes_a_dead_letter() {
    let project = Project::empty();
    let job = project.exchange("publish job.request x").remove(0);
    for _ in 0..5 {
        project
            .worker("--lease-seconds 0.2 --recheck-ms 20", "kill -9 $PPID")
            .child
            .wait()
            .unwrap();
    }
    let _worker = project.worker("", "cat");
    assert_holds(project.await_topic("job.request.timed_out", 1).concat(), &["dead letter"]);
    assert_eq!(project.exchange("dead-letters")[0]["id"], job["id"]);
    project.exchange(&format!("resend {}", job["id"].as_str().unwrap()));
    assert_eq!(project.await_topic("job.done", 1), ["x"]);
    let check = format!(
        "check --conversation-id {} --success-topic job.done --failure-topic job.failed",
        job["id"].as_str().unwrap()
    );
    assert_eq!(project.exchange(&check)[0]["state"], "success");
}

#[test]
fn a_queue_listener_is_served_by_workers_and_its_job_outlives_the_pump() {
    let service = Service::start(
        "listeners: [{name: shout, queue: job.request, io: text}]
bus: {listen: '127.0.0.1:0', clients: [{name: app, token_env: APP_TOKEN, tools: all}]}",
    );
    service.client("app-secret").send(&on("t", "<shout>a &lt; b</shout>"));
    service.project.await_topic("job.request", 1);
    let service = service.crash();
    let _worker = service.project.worker("", "tr a-z A-Z | grep -v BAD");
    let mut client = service.client("app-secret");
    assert_holds(client.ask("<resume thread='t'/>"), &["<result>A &lt; B"]);
    assert_eq!(service.project.await_topic("job.request", 1), ["a < b"]);
    assert_holds(client.ask("<shout>bad</shout>"), &["handler-failed"]);
}

#[test]
fn a_queue_that_no_worker_could_serve_is_a_fault() {
    for (yaml, fault) in [
        ("exchange: memory\nlisteners: [{name: a, queue: jobs}]", "in memory"),
        ("listeners: [{name: a, queue: a}]", "such as a.request"),
    ] {
        assert_holds(Project::new(yaml).run(&["check"]).stderr, &[fault]);
    }
}

#[test]
fn a_queued_job_waits_through_any_number_of_crashes_and_goes_with_its_listener() {
    let rest = "limits: {max_attempts: 1}\nbus: {listen: '127.0.0.1:0'}";
    let service =
        Service::start(&format!("listeners: [{{name: q, queue: job.request, io: text}}]\n{rest}"));
    service.project.exchange("publish q <q>unwanted</q>");
    service.project.await_topic("job.request", 1);
    let service = service.crash().crash();
    assert!(service.project.exchange("dead-letters").is_empty());
    service
        .project
        .write("organism.yaml", format!("listeners: [{{name: other, exec: [cat]}}]\n{rest}"));
    let service = service.crash();
    assert_holds(service.project.await_topic("q.failed", 1).concat(), &["no-route"]);
    service.project.exchange("publish job.request wanted");
    assert_eq!(service.project.worker("--once", "cat").exit_code(), 0);
    assert_eq!(service.project.await_topic("job.done", 1), ["wanted"]);
}

#[test]
fn a_worker_can_claim_the_organisms_reply() {
    let project = Project::new("listeners: [{name: calculator, capability: calculator.add}]");
    let _running = [project.spawn(&["run"]), project.worker("", "tr 3 x")];
    project
        .exchange(&format!("request calculator --success-topic job.request --body {}", add(1, 2)));
    assert_eq!(project.await_topic("job.done", 1), ["<result>x</result>"]);
}

crate::nats::also_on_nats!(
    sixty_four_requests_at_once_are_each_claimed_once_and_answered,
    a_request_ends_on_a_failure_and_on_either_timeout,
    once_takes_the_oldest_job_and_no_other,
    concurrency_runs_jobs_side_by_side,
    a_lease_is_renewed_while_the_job_runs,
    an_expired_lease_is_claimed_again_and_its_former_holder_cannot_complete_it,
    a_job_that_kills_its_workers_becomes_a_dead_letter,
    a_queue_listener_is_served_by_workers_and_its_job_outlives_the_pump,
    a_queued_job_waits_through_any_number_of_crashes_and_goes_with_its_listener,
    a_worker_can_claim_the_organisms_reply,
);
