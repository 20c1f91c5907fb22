//! A file's functions as the members of a group.

use std::any::Any;
use std::sync::{Arc, OnceLock, Weak};
use std::time::Duration;

use futures_util::future::BoxFuture;
use serde_json::Value;

use super::calls::{self, Suspended};
use super::interpreter::{IMPORT_TIMEOUT, Interpreter, Step};
use crate::contract;
use crate::kinds::process::Child;
use crate::kinds::{Built, Group, Member, PayloadType};
use crate::message::Huh;
use crate::pump::{Delivery, Handled, Handler, Listener, Output};

pub(super) struct Functions {
    file: Arc<File>,
    /// The members, and the process that described them.
    known: OnceLock<(Vec<Member>, Weak<Child>)>,
}

struct File {
    interpreter: Interpreter,
    suspended: Arc<Suspended>,
}

#[derive(Clone)]
struct Function {
    file: Arc<File>,
    name: Arc<str>,
    takes_context: bool,
}

/// The handler of one call. The pump drops it when that call ends, however it ends.
struct OneCall {
    function: Function,
    call: OnceLock<u64>,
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

impl Function {
    /// `is_followed`: a [`OneCall`] will say when the call has ended.
    fn with_calls(&self, delivery: Delivery, is_followed: bool) -> Handled<'_> {
        let File { interpreter, suspended } = &*self.file;
        Box::pin(calls::advance(interpreter, suspended, &self.name, delivery, is_followed))
    }
}

impl Handler for Function {
    fn handle(&self, delivery: Delivery) -> Handled<'_> {
        // A reload may have taken the parameter from a function that has calls open.
        if self.takes_context || !delivery.history().is_empty() {
            return self.with_calls(delivery, false);
        }
        Box::pin(async move {
            let (interpreter, arguments) = (&self.file.interpreter, delivery.payload().value());
            let mut run = interpreter.new_run().await?;
            let deadline = delivery.deadline;
            match interpreter.call(&mut run, &self.name, arguments, &Value::Null, deadline).await? {
                Step::Returned(value) => Ok(Output::new().json_reply(None, value)),
                Step::Calls(_) => Err(Huh::failed("a function with no context has made a call")),
            }
        })
    }

    fn for_call(&self) -> Option<Arc<dyn Handler>> {
        Some(Arc::new(OneCall { function: self.clone(), call: OnceLock::new() }))
    }

    fn stop(&self) -> BoxFuture<'_, ()> {
        self.file.suspended.clear();
        Box::pin(self.file.interpreter.process.stop())
    }
}

impl Handler for OneCall {
    fn handle(&self, delivery: Delivery) -> Handled<'_> {
        self.call.get_or_init(|| delivery.opening_call().map_or(0, |call| call.id));
        self.function.with_calls(delivery, true)
    }
}

impl Drop for OneCall {
    fn drop(&mut self) {
        if let Some(call) = self.call.get() {
            self.function.file.suspended.forget(*call);
        }
    }
}
