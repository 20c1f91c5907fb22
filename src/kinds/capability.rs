//! Handlers written in Rust, with the contracts that their types imply.

use std::sync::Arc;

use schemars::JsonSchema;
use schemars::generate::SchemaSettings;
use serde::Serialize;
use serde::de::DeserializeOwned;
use serde_json::Value;

use crate::message::{Huh, Kind};
use crate::pump::{Delivery, Handled, Handler, Output};

/// A handler that a listener can name with `capability:`, and the contract that it brings.
///
/// It is called concurrently for different threads, and never twice at once for the same one. An
/// error or a panic goes to its caller as a `<huh>`. On a timeout or a cancellation its future is dropped.
#[derive(Clone)]
pub struct Capability {
    pub(crate) handler: Arc<dyn Handler>,
    pub(crate) takes: Option<PayloadType>,
    pub(crate) returns: Vec<PayloadType>,
    /// Whether it is known to make no calls, so that settings about its calls have no effect.
    pub(crate) only_replies: bool,
}

#[derive(Clone)]
pub(crate) struct PayloadType {
    pub root: String,
    pub json_schema: Value,
}

impl Capability {
    /// A function from one type to another.
    ///
    /// The input type gives the contract, and its doc comments the descriptions. A struct's root
    /// tag is its name in kebab-case; any other reply is a `<result>`. `()` and `None` send nothing.
    pub fn typed<I, O, F>(function: impl Fn(I) -> F + Send + Sync + 'static) -> Self
    where
        I: DeserializeOwned + JsonSchema,
        O: Serialize + JsonSchema,
        F: Future<Output = Result<O, Huh>> + Send + 'static,
    {
        let handle = move |delivery: Delivery| {
            let is_call = delivery.message().kind() == Kind::Call;
            let started = is_call.then(|| delivery.payload().deserialize().map(&function));
            async move {
                let Some(started) = started else { return Ok(Output::new()) };
                Ok(match serde_json::to_value(started?.await?)? {
                    Value::Null => Output::new(),
                    value => Output::new().json_reply(None, value),
                })
            }
        };
        Self { only_replies: true, ..Self::new(handle).takes::<I>().returns::<O>() }
    }

    /// A function with the whole [`Delivery`] at hand, which may call other listeners.
    pub fn new<F>(function: impl Fn(Delivery) -> F + Send + Sync + 'static) -> Self
    where
        F: Future<Output = Result<Output, Huh>> + Send + 'static,
    {
        Self::shared(Arc::new(Function(function)))
    }

    pub(crate) fn shared(handler: Arc<dyn Handler>) -> Self {
        Self { handler, takes: None, returns: Vec::new(), only_replies: false }
    }

    /// For a function that never waits, and does nothing but give its result.
    pub(crate) fn instant(self) -> Self {
        Self { handler: Arc::new(Instant(self.handler)), ..self }
    }

    /// Takes the contract from `T`, for a listener that has no `schema` or `fields` of its own.
    #[must_use]
    pub fn takes<T: JsonSchema>(mut self) -> Self {
        self.takes = Some(PayloadType::of::<T>(SchemaSettings::default().for_deserialize()));
        self
    }

    /// Adds `T` to the types of reply, for a listener that has no `returns` of its own.
    #[must_use]
    pub fn returns<T: JsonSchema>(mut self) -> Self {
        let mut reply = PayloadType::of::<T>(SchemaSettings::default().for_serialize());
        if !reply.json_schema["properties"].is_object() || reply.json_schema["type"] != "object" {
            reply.root = "result".into();
        }
        self.returns.extend((reply.json_schema["type"] != "null").then_some(reply));
        self
    }
}

impl std::fmt::Debug for Capability {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        let takes = self.takes.as_ref().map(|takes| &takes.root);
        f.debug_struct("Capability").field("takes", &takes).finish_non_exhaustive()
    }
}

impl PayloadType {
    fn of<T: JsonSchema>(settings: SchemaSettings) -> Self {
        let json_schema = settings.into_generator().into_root_schema_for::<T>().to_value();
        Self { root: kebab_case(&T::schema_name()), json_schema }
    }
}

struct Function<T>(T);

impl<T, F> Handler for Function<T>
where
    T: Fn(Delivery) -> F + Send + Sync + 'static,
    F: Future<Output = Result<Output, Huh>> + Send + 'static,
{
    fn handle(&self, delivery: Delivery) -> Handled<'_> {
        Box::pin((self.0)(delivery))
    }
}

struct Instant(Arc<dyn Handler>);

impl Handler for Instant {
    fn handle(&self, delivery: Delivery) -> Handled<'_> {
        self.0.handle(delivery)
    }

    fn is_instant(&self) -> bool {
        true
    }
}

fn kebab_case(name: &str) -> String {
    let mut out = String::new();
    let mut in_word = false;
    for c in name.chars() {
        if c.is_uppercase() && in_word {
            out.push('-');
        }
        in_word = c.is_lowercase() || c.is_numeric();
        out.extend(if c == '_' { '-' } else { c }.to_lowercase());
    }
    out
}
