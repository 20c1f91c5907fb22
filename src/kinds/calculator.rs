//! `calculator.*`: arithmetic on two numbers.

use schemars::JsonSchema;
use serde::Deserialize;

use super::{Built, Capability, Context, Kind, Made, register};
use crate::message::Huh;
use crate::settings::settings;

register!(Settings, capabilities [
    "calculator.add", "calculator.subtract", "calculator.multiply", "calculator.divide",
]);

settings! {
    #[derive(PartialEq)]
    struct Settings {}
}

impl Kind for Settings {
    fn build(&self, context: &mut Context<'_>) -> Result<Made, String> {
        let operation = context.capability.trim_start_matches("calculator.");
        Ok(Built::of(capability(operation).instant()).unlimited().into())
    }
}

#[derive(Deserialize, JsonSchema)]
struct Operands {
    a: f64,
    b: f64,
}

fn capability(operation: &str) -> Capability {
    let (description, apply): (_, fn(f64, f64) -> f64) = match operation {
        "add" => ("Adds a and b.", |a, b| a + b),
        "subtract" => ("Subtracts b from a.", |a, b| a - b),
        "multiply" => ("Multiplies a by b.", |a, b| a * b),
        _ => ("Divides a by b.", |a, b| a / b),
    };
    let mut capability = Capability::typed(move |Operands { a, b }| async move {
        match apply(a, b) {
            result if result.is_finite() => Ok(result),
            _ if b == 0.0 => Err(Huh::failed("division by zero")),
            _ => Err(Huh::failed("the result is too large for a double")),
        }
    });
    if let Some(takes) = &mut capability.takes {
        takes.root = operation.to_owned();
        takes.json_schema["description"] = description.into();
    }
    capability
}
