//! Requests to the Python process that serves one file. `python/xmlpump/_server.py` lists them.

use std::sync::Arc;
use std::time::Duration;

use serde_json::{Value, json};
use tokio::time::Instant;

use crate::contract::JsonBuf;
use crate::kinds::calls::Answer;
use crate::kinds::child::Program;
use crate::kinds::process::{Child, Process};
use crate::message::{Huh, Payload};
use crate::pipeline::Limits;

pub(super) struct Interpreter {
    pub process: Process,
    pub file: String,
}

/// One run of a function. It is cancelled if it is dropped before it has ended.
pub(super) struct Run {
    child: Arc<Child>,
    id: u64,
    has_ended: bool,
}

/// How far a run has got.
pub(super) enum Step {
    Returned(JsonBuf),
    /// It waits for these calls, each a listener's name and a value.
    Calls(Vec<(String, JsonBuf)>),
}

macro_rules! source {
    ($name:literal) => {
        include_str!(concat!("../../../python/xmlpump/", $name, ".py"))
    };
}

impl Interpreter {
    pub fn new(listener: &str, mut program: Program, file: &str, mut limits: Limits) -> Self {
        // This bounds a line of JSON. The pipeline applies the real limit to the payload in it.
        limits.max_message_bytes = limits.max_message_bytes.max(16 << 20).saturating_mul(2);
        program.words.extend(["-c", source!("_bootstrap"), file].map(str::to_owned));
        let setup = json!({
            "max_bytes": limits.max_message_bytes,
            "modules": {
                "xmlpump": source!("__init__"),
                "xmlpump._calls": source!("_calls"),
                "xmlpump._client": source!("_client"),
                "xmlpump._events": source!("_events"),
                "xmlpump._functions": source!("_functions"),
                "xmlpump._loader": source!("_loader"),
                "xmlpump._organism": source!("_organism"),
                "xmlpump._server": source!("_server"),
                "xmlpump._threads": source!("_threads"),
                "xmlpump._tool": source!("_tool"),
                "xmlpump._types": source!("_types"),
                "xmlpump._values": source!("_values"),
            },
        });
        let process = Process::new(listener.into(), program, limits);
        let process = process.with_setup(setup.to_string().into_bytes(), IMPORT_TIMEOUT);
        Self { process, file: file.into() }
    }

    /// Asks about the file. No answer within `patience` is an error, and leaves `child` in use.
    pub async fn ask(
        &self,
        child: &Arc<Child>,
        question: &str,
        patience: Duration,
    ) -> Result<Value, Huh> {
        let id = self.process.next_id();
        let request = json!([id, question, null]).to_string().into_bytes();
        let asking = self.process.ask(child, id, request, Instant::now() + 2 * patience);
        let late = |_| {
            let within = humantime::format_duration(patience);
            Huh::failed(format!("{} was not imported within {within}", self.file))
        };
        let mut answer = tokio::time::timeout(patience, asking).await.map_err(late)??.into_value();
        failure(&answer).map_or_else(|| Ok(answer["value"].take()), Err)
    }

    pub async fn new_run(&self) -> Result<Run, Huh> {
        let child = self.process.child().await?;
        Ok(Run { child, id: self.process.next_id(), has_ended: false })
    }

    /// `context` is null for a function that takes none.
    pub async fn call(
        &self,
        run: &mut Run,
        function: &str,
        arguments: &Payload,
        context: &Value,
        deadline: Instant,
    ) -> Result<Step, Huh> {
        let request =
            arguments.with_json(|json| serde_json::to_vec(&(run.id, function, json, context)))?;
        let answer = self.process.ask(&run.child, run.id, request, deadline).await?;
        run.step(answer)
    }

    /// Gives a run the answers to the calls of its last step.
    pub async fn resume(
        &self,
        run: &mut Run,
        answers: Vec<Answer>,
        deadline: Instant,
    ) -> Result<Step, Huh> {
        let id = self.process.next_id();
        let told = |answer: &Answer| match answer {
            Ok(replies) => {
                let values = replies.iter().map(|reply| reply.json().view().to_string());
                format!("{{\"values\":[{}]}}", values.collect::<Vec<_>>().join(","))
            }
            Err(huh) => format!("{{\"huh\":{}}}", huh.value()),
        };
        let answers = answers.iter().map(told).collect::<Vec<_>>().join(",");
        let request = format!("[{id},\"/resume\",[{},[{answers}]]]", run.id).into_bytes();
        drop(answers);
        let answer = self.process.ask(&run.child, id, request, deadline).await?;
        run.step(answer)
    }
}

impl Run {
    pub fn is_lost(&self) -> bool {
        self.child.has_ended()
    }

    fn step(&mut self, mut answer: JsonBuf) -> Result<Step, Huh> {
        if let Some(value) = answer.take("value") {
            self.has_ended = true;
            return Ok(Step::Returned(value));
        }
        let calls = answer.take("calls");
        failure(&answer.into_value()).map_or(Ok(()), Err)?;
        let call = |call: JsonBuf| {
            let [to, value] = call.into_items().try_into().ok()?;
            Some((to.view().as_str()?.into_owned(), value))
        };
        let calls = calls.and_then(|calls| calls.into_items().into_iter().map(call).collect());
        calls.map(Step::Calls).ok_or_else(|| Huh::failed("the answer has no value and no calls"))
    }
}

impl Drop for Run {
    fn drop(&mut self) {
        if !self.has_ended {
            self.child.tell(format!("[{},\"/cancel\",null]", self.id));
        }
    }
}

fn failure(answer: &Value) -> Option<Huh> {
    let error = answer["error"].as_str()?;
    Some(match answer["code"].as_str() {
        Some("invalid-payload") => Huh::invalid(error),
        Some("limit") => Huh::new(crate::message::Code::Limit, error),
        _ => Huh::failed(error),
    })
}

/// Some libraries take long to import, and some load a model when they are.
pub(super) const IMPORT_TIMEOUT: Duration = Duration::from_secs(300);
