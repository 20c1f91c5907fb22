//! A file's functions as the members of a group.

use std::any::Any;
use std::sync::{Arc, OnceLock, Weak};
use std::time::Duration;

use futures_util::future::BoxFuture;
use serde_json::{Value, json};
use tokio::time::Instant;

use super::interpreter::{IMPORT_TIMEOUT, Interpreter, Run, Step};
use crate::contract;
use crate::kinds::calls::{self, OneCall, Resumable, Suspended};
use crate::kinds::process::Child;
use crate::kinds::{Built, Group, Member, PayloadType};
use crate::message::{Huh, Message};
use crate::pump::{Delivery, Handled, Handler, Listener, Output};

pub(super) struct Functions {
    file: Arc<File>,
    /// The members, and the process that described them.
    known: OnceLock<(Vec<Member>, Weak<Child>)>,
}

struct File {
    interpreter: Interpreter,
    suspended: Arc<Suspended<Run>>,
}

#[derive(Clone)]
struct Function {
    file: Arc<File>,
    name: Arc<str>,
    takes_context: bool,
}

impl Functions {
    pub fn new(interpreter: Interpreter) -> Self {
        let file = Arc::new(File { interpreter, suspended: Arc::default() });
        Self { file, known: OnceLock::new() }
    }

    async fn describe(&self) -> Result<(Vec<Member>, Weak<Child>), Huh> {
        let interpreter = &self.file.interpreter;
        let child = interpreter.process.child().await?;
        let described = interpreter.ask(&child, "/describe", IMPORT_TIMEOUT).await?;
        let members = described.as_array().into_iter().flatten().map(|own| self.member(own));
        Ok((members.collect(), Arc::downgrade(&child)))
    }

    fn member(&self, described: &Value) -> Member {
        let name = described["name"].as_str().unwrap_or_default();
        let takes_context = described["takes_context"] == true;
        let function = Function { file: self.file.clone(), name: name.into(), takes_context };
        let mut built = Built { reads_json: true, ..Built::new(function) };
        let result = Some(&described["result"]).filter(|schema| schema.is_object());
        let reply =
            |schema: &Value| PayloadType { root: "result".into(), json_schema: schema.clone() };
        built.capability.returns.extend(result.map(reply));
        // An exact contract takes much longer to check, so only those that need one get it.
        let json_schema = match described["arguments"].clone() {
            Value::Object(schema) if described["is_exact"] == true => {
                contract::exact_arguments(schema)
            }
            schema => schema,
        };
        let description = described["description"].as_str().map(str::to_owned);
        Member { name: name.into(), description, json_schema, built }
    }
}

impl Group for Functions {
    fn members(&self) -> Vec<Member> {
        self.known.get().map(|(members, _)| members.clone()).unwrap_or_default()
    }

    fn discover(&self) -> BoxFuture<'_, Result<bool, Huh>> {
        Box::pin(async {
            if self.known.get().is_some() {
                return Ok(false);
            }
            let described = self.describe().await;
            if described.is_err() {
                // Its traceback must be in the log before the command ends.
                self.file.interpreter.process.stop().await;
            }
            Ok(self.known.set(described?).is_ok())
        })
    }

    fn is_required(&self) -> bool {
        true
    }

    fn makes_calls(&self) -> bool {
        true
    }

    /// Only the process that described the members can say that they are still what its files say.
    fn is_outdated(&self) -> BoxFuture<'_, bool> {
        const PATIENCE: Duration = Duration::from_secs(5);
        Box::pin(async {
            let child = self.known.get().and_then(|(_, child)| child.upgrade());
            let Some(child) = child else { return true };
            let answer = self.file.interpreter.ask(&child, "/edited", PATIENCE).await;
            !answer.is_ok_and(|is_edited| is_edited == false)
        })
    }
}

pub(super) fn takes_context(listener: &Listener) -> bool {
    let function = (&*listener.handler as &dyn Any).downcast_ref::<Function>();
    function.is_some_and(|function| function.takes_context)
}

impl Resumable for Function {
    type Run = Run;

    /// A function that is not async holds a thread while it waits.
    const MAX_SUSPENDED: usize = 2048;

    fn suspended(&self) -> &Arc<Suspended<Run>> {
        &self.file.suspended
    }

    async fn begin(&self, call: &Message, delivery: &Delivery) -> Result<(Run, calls::Step), Huh> {
        let (interpreter, id) = (&self.file.interpreter, delivery.identity.message_id(call.id));
        let context = json!([id, call.from(), delivery.thread().to_string()]);
        let (mut run, arguments) = (interpreter.new_run().await?, &call.payload);
        let step = interpreter.call(&mut run, &self.name, arguments, &context, delivery.deadline);
        let step = with_output(step.await?);
        Ok((run, step))
    }

    async fn resume(
        &self,
        run: &mut Run,
        answers: Vec<calls::Answer>,
        deadline: Instant,
    ) -> Result<calls::Step, Huh> {
        self.file.interpreter.resume(run, answers, deadline).await.map(with_output)
    }

    fn is_lost(run: &Run) -> bool {
        run.is_lost()
    }
}

fn with_output(step: Step) -> calls::Step {
    match step {
        Step::Returned(value) => calls::Step::Done(Output::new().any_json_reply(None, value)),
        Step::Calls(calls) => calls::Step::Calls(calls),
    }
}

impl Handler for Function {
    fn handle(&self, delivery: Delivery) -> Handled<'_> {
        // A reload may have taken the parameter from a function that has calls open.
        if self.takes_context || !delivery.history().is_empty() {
            return Box::pin(calls::advance(self, delivery, false));
        }
        Box::pin(async move {
            let (interpreter, arguments) = (&self.file.interpreter, delivery.payload());
            let mut run = interpreter.new_run().await?;
            let deadline = delivery.deadline;
            match interpreter.call(&mut run, &self.name, arguments, &Value::Null, deadline).await? {
                Step::Returned(value) => Ok(Output::new().any_json_reply(None, value)),
                Step::Calls(_) => Err(Huh::failed("a function with no context has made a call")),
            }
        })
    }

    fn for_call(&self) -> Option<Arc<dyn Handler>> {
        Some(Arc::new(OneCall::new(self.clone())))
    }

    fn stop(&self) -> BoxFuture<'_, ()> {
        self.file.suspended.clear();
        Box::pin(self.file.interpreter.process.stop())
    }
}
