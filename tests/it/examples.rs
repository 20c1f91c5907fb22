//! The examples run.

use crate::network::*;
use crate::support::*;

/// A copy of an example's folder, so that running it writes nothing in the repository.
pub fn example(name: &str) -> Project {
    let files = std::fs::read_dir(repository("examples").join(name))
        .unwrap()
        .map(|entry| entry.unwrap().path());
    files.filter(|file| file.is_file()).fold(Project::empty(), |project, file| {
        project.with(file.file_name().unwrap().to_str().unwrap(), std::fs::read(&file).unwrap())
    })
}

#[test]
fn shell() {
    assert_eq!(
        example("shell").send("<count>one two three</count>")[0]["payload"],
        "<words>3</words>"
    );
}

#[test]
#[ignore = "needs python3: run scripts/test-full"]
fn python() {
    let project = example("python");
    let reply = project.send("<stats><values>1</values><values>4</values></stats>");
    assert_eq!(reply[0]["payload"], "<summary><count>2</count><mean>2.5</mean></summary>");
    assert_eq!(project.send("<stats/>")[0]["value"]["error"], "division by zero");
}

#[test]
#[ignore = "needs openssl, and python3 with lxml, cryptography and websockets: run scripts/test-full"]
fn python_admin_client_with_an_openssl_key() {
    let project = example("admin-client");
    let run = |line: &str| {
        let output = std::process::Command::new("sh")
            .args(["-c", line])
            .env("APP_TOKEN", "app-secret")
            .current_dir(project.path(""))
            .output()
            .unwrap();
        assert!(output.status.success(), "{}", String::from_utf8_lossy(&output.stderr));
        String::from_utf8(output.stdout).unwrap()
    };
    run(
        "openssl genpkey -algorithm ed25519 -out admin.key && openssl pkey -in admin.key -pubout -out admin.pub",
    );
    project.run(&["keygen", "ours"]);
    assert_eq!(run("openssl pkey -in ours.key -pubout"), project.read("ours.pub"));

    let service = Service::in_project(
        Project::new(&project.read("organism.yaml").replace(":8765", ":0").replace(":8766", ":0"))
            .with("admin.pub", project.read("admin.pub"))
            .with("admin.key", project.read("admin.key")),
    );
    let printed = run(&format!(
        "python3 client.py --key admin.key --bus ws://{} --admin ws://{}",
        service.bus, service.admin
    ));
    assert_holds(printed, &["HELLO", "no-route"]);
    let log = service.project.read(".xmlpump/audit.log");
    assert_holds(&log, &["add-listener", "remove-listener"]);
    assert!(!log.contains("refused"));
    assert_eq!(service.admin(&["status"])["status"]["listeners"], 1);
}

#[test]
#[ignore = "needs the examples built: run scripts/test-full"]
fn embed() {
    let project =
        Project::new(&std::fs::read_to_string(repository("examples/embed.yaml")).unwrap());
    let program =
        std::path::Path::new(env!("CARGO_BIN_EXE_xmlpump")).with_file_name("examples/embed");
    let mut command = std::process::Command::new(program);
    command.args(["send", "<basket><price>2.5</price><price>4</price></basket><double>4</double>"]);
    let output = command.current_dir(project.path("")).output().unwrap();
    assert_holds(String::from_utf8_lossy(&output.stdout), &["<sum>6.5</sum>", "twice 4 is 8"]);
}
