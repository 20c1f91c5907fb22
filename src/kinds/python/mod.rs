//! `python`: each function with `@tool` in a Python file is a listener.
//!
//! The other side is the package in `python/xmlpump`, whose source is embedded here.

mod functions;
mod interpreter;
mod script;

use std::sync::Arc;

use self::functions::Functions;
use self::interpreter::Interpreter;
use self::script::Script;
use super::child::{self, Environment, Program};
use super::{Context, Kind, Links, Made, register};
use crate::pump::{Gather, Listener};
use crate::settings::{Item, settings};

register!(Settings, key "python");

settings! {
    #[derive(PartialEq)]
    struct Settings {
        /// A Python file. Each of its functions with @tool is a listener.
        python: Script = script::reader(),
        /// The command that starts Python. By default, that of the virtual environment, or python3.
        interpreter: Option<Program> = child::program().optional(),
        /// The variables to pass on, or to set.
        env: Environment = child::environment(),
    }
}

impl Settings {
    fn program(&self) -> Program {
        match &self.interpreter {
            Some(given) => given.with_env(&self.env),
            None => self.python.program(&self.env),
        }
    }
}

impl Kind for Settings {
    fn check(&self, listener: Item<'_>) -> Option<()> {
        for item in ["on_reply", "gather"].into_iter().filter_map(|key| listener.get(key)) {
            item.fault::<()>("a Python function gets its replies from context.call");
        }
        Some(())
    }

    fn build(&self, context: &mut Context<'_>) -> Result<Made, String> {
        let (name, limits) = (context.listener, context.limits.text);
        let interpreter = Interpreter::new(name, self.program(), &self.python.name, limits);
        Ok(Made::Group(Arc::new(Functions::new(interpreter))))
    }

    fn keeps_limits(&self) -> bool {
        true
    }

    fn warning(&self) -> Option<String> {
        self.python.missing().or_else(|| self.program().missing())
    }

    fn link(&self, listener: &mut Listener, _: &Links<'_>) -> Vec<String> {
        if functions::takes_context(listener) {
            (listener.gather, listener.max_retries) = (Some(Gather::Scoped), u32::MAX);
        }
        Vec::new()
    }
}
