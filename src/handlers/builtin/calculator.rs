//! `calculator.*`: arithmetic on two numbers.

use schemars::JsonSchema;
use serde::Deserialize;

use crate::handlers::Capability;
use crate::message::Huh;

#[derive(Deserialize, JsonSchema)]
struct Operands {
    a: f64,
    b: f64,
}

pub(super) fn find(operation: &str) -> Option<Capability> {
    let (description, apply): (_, fn(f64, f64) -> f64) = match operation {
        "add" => ("Adds a and b.", |a, b| a + b),
        "subtract" => ("Subtracts b from a.", |a, b| a - b),
        "multiply" => ("Multiplies a by b.", |a, b| a * b),
        "divide" => ("Divides a by b.", |a, b| a / b),
        _ => return None,
    };
    let mut capability = Capability::typed(move |Operands { a, b }| async move {
        match apply(a, b) {
            result if result.is_finite() => Ok(result),
            _ if b == 0.0 => Err(Huh::failed("division by zero")),
            _ => Err(Huh::failed("the result is too large for a double")),
        }
    });
    let takes = capability.takes.as_mut()?;
    takes.root = operation.to_owned();
    takes.json_schema["description"] = description.into();
    Some(capability)
}
