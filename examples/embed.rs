//! Listeners written in Rust, behind the whole `xmlpump` command line.
//!
//! ```text
//! cargo run --example embed -- -c examples/embed.yaml send '<basket><price>2.5</price><price>4</price></basket>'
//! ```

use schemars::JsonSchema;
use serde::{Deserialize, Serialize};
use xmlpump::{Capability, Delivery, Huh, Kind, Organism, Output};

/// Adds up a list of prices.
#[derive(Deserialize, JsonSchema)]
struct Basket {
    /// The price of one item.
    price: Vec<f64>,
}

#[derive(Serialize, JsonSchema)]
struct Total {
    items: usize,
    sum: f64,
}

/// A typed function: its types are its contract.
async fn total(basket: Basket) -> Result<Total, Huh> {
    if basket.price.iter().any(|price| *price < 0.0) {
        return Err(Huh::invalid("a price may not be negative"));
    }
    Ok(Total { items: basket.price.len(), sum: basket.price.iter().sum() })
}

/// Calls a tool, and is called again with the reply.
async fn double(delivery: Delivery) -> Result<Output, Huh> {
    let value = delivery.payload().value();
    Ok(match delivery.message().kind() {
        Kind::Call => Output::new().call("calculator", serde_json::json!({"a": value, "b": value})),
        Kind::Reply => Output::new()
            .reply(format!("twice {} is {value}", delivery.history()[0].payload().text())),
        _ => Output::new(),
    })
}

fn main() -> std::process::ExitCode {
    xmlpump::main(
        Organism::builder()
            .capability("shop.total", Capability::typed(total))
            .capability("shop.double", Capability::new(double).takes::<f64>()),
    )
}
