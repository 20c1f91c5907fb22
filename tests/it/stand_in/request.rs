//! Reads a request in any provider's protocol, and checks it against that provider's rules.

use std::collections::HashSet;

use serde_json::Value;

use super::KEY;

#[derive(Clone, Copy, Debug, Default, PartialEq)]
pub enum Protocol {
    Anthropic,
    #[default]
    Chat,
    Responses,
    Gemini,
    Ollama,
}

/// A request as the model would see it.
#[derive(Clone, Debug, Default)]
pub struct Seen {
    pub path: String,
    pub protocol: Protocol,
    pub body: Value,
    pub system: String,
    /// The text of the user's and the assistant's, by turns.
    pub turns: Vec<String>,
    /// Each function's name and schema.
    pub tools: Vec<(String, Value)>,
    /// Each native call's name and arguments, and the text of its result.
    pub calls: Vec<(String, Value)>,
    pub results: Vec<String>,
    /// The ids of all calls, and of those that have no result yet.
    ids: HashSet<String>,
    open: Vec<String>,
    pub broken_rule: Option<&'static str>,
}

impl Seen {
    pub fn new(path: &str, header: &dyn Fn(&str) -> Option<String>, body: Value) -> Self {
        let route = path.split('?').next().unwrap();
        let protocol = match route {
            "/v1/messages" => Protocol::Anthropic,
            "/api/chat" => Protocol::Ollama,
            _ if route.ends_with("/v1/responses") => Protocol::Responses,
            _ if route.ends_with(":streamGenerateContent") => Protocol::Gemini,
            _ => Protocol::Chat,
        };
        let mut seen = Self { path: path.into(), protocol, body, ..Self::default() };
        if route == "/apply-template" {
            return seen;
        }
        seen.system =
            [&seen.body["system"], &seen.body["systemInstruction"]["parts"]].map(text).concat()
                + &text(&seen.body["instructions"]);
        let tools = &seen.body["tools"];
        for tool in items(tools[0].get("functionDeclarations").unwrap_or(tools)).to_vec() {
            let tool = tool.get("function").unwrap_or(&tool);
            let keys = ["parameters", "input_schema", "parametersJsonSchema"];
            let schema = keys.iter().find_map(|key| tool.get(key)).unwrap();
            seen.require(schema["type"] == "object", "parameters must be an object");
            seen.require(is_name(&text(&tool["name"])), "bad name of a tool");
            let is_new = seen.tools.iter().all(|(name, _)| tool["name"] != *name);
            seen.require(is_new, "tools must have distinct names");
            seen.tools.push((text(&tool["name"]), schema.clone()));
        }
        let mut last_role = String::new();
        for message in seen.messages().to_vec() {
            let role = text(&message["role"]);
            let may_repeat = role == "tool" || protocol == Protocol::Responses;
            seen.require(may_repeat || role != last_role, "roles must alternate");
            seen.read_message(&message, &role);
            last_role = role;
        }
        seen.require(seen.open.is_empty(), "a call has no result");
        seen.require(seen.turns.len() % 2 == 1, "the last turn must be the user's");
        seen.check_settings(route, header);
        seen
    }

    /// The history, in the protocol's own form.
    pub fn messages(&self) -> &[Value] {
        ["messages", "input", "contents"].iter().find_map(|key| self.body[key].as_array()).unwrap()
    }

    /// The text of all turns and results.
    pub fn text(&self) -> String {
        [self.turns.join("\n"), self.results.join("\n")].join("\n")
    }

    /// That of the last native call, or else the last turn.
    pub fn last_result(&self) -> &str {
        self.results.last().or(self.turns.last()).unwrap()
    }

    fn require(&mut self, is_kept: bool, rule: &'static str) {
        self.broken_rule = self.broken_rule.or((!is_kept).then_some(rule));
    }

    fn read_message(&mut self, message: &Value, role: &str) {
        let content = message.get("parts").unwrap_or(&message["content"]);
        match (role, message["type"].as_str()) {
            ("system", _) => self.system += &text(content),
            ("tool", _) => {
                self.result(message.get("tool_call_id").unwrap_or(&message["tool_name"]), content);
            }
            (_, Some("function_call")) => self.call(&message["call_id"], message, "arguments"),
            (_, Some("function_call_output")) => {
                self.result(&message["call_id"], &message["output"])
            }
            (_, Some("reasoning")) => {
                self.require(message["encrypted_content"].is_string(), "no item is stored");
            }
            _ => {
                let (is_model, before) = (role != "user", (self.calls.len(), self.results.len()));
                let parts = content.as_array().map_or(std::slice::from_ref(content), Vec::as_slice);
                parts.iter().for_each(|part| self.read_part(part, is_model));
                for call in items(&message["tool_calls"]) {
                    let id = call.get("id").unwrap_or(&call["function"]["name"]);
                    self.call(id, &call["function"], "arguments");
                }
                let has_more = before != (self.calls.len(), self.results.len());
                self.require(
                    has_more || !text(content).trim().is_empty(),
                    "text must not be empty",
                );
            }
        }
    }

    fn read_part(&mut self, part: &Value, is_model: bool) {
        let (call, response) = (&part["functionCall"], &part["functionResponse"]);
        match part["type"].as_str() {
            Some("tool_use") => self.call(&part["id"], part, "input"),
            Some("tool_result") => self.result(&part["tool_use_id"], &part["content"]),
            Some("thinking") => self.require(part["signature"].is_string(), "no signature"),
            _ if call.is_object() => {
                let is_signed = !self.open.is_empty() || part["thoughtSignature"].is_string();
                self.require(is_signed, "the first call needs a thought signature");
                self.call(&call["id"], call, "args");
            }
            _ if response.is_object() => {
                let only = response["response"].as_object().unwrap().values().next().unwrap();
                self.result(&response["id"], only);
            }
            kind => {
                self.require(kind != Some("text") || part["text"] != "", "text must not be empty");
                self.require(is_model || self.open.is_empty(), "results must come first");
                self.turn(is_model).push_str(&text(part));
            }
        }
    }

    fn turn(&mut self, is_model: bool) -> &mut String {
        self.require(!is_model || !self.turns.is_empty(), "the first turn must be the user's");
        if self.turns.is_empty() || self.turns.len().is_multiple_of(2) != is_model {
            self.require(!is_model || self.open.is_empty(), "a call has no result");
            self.turns.push(String::new());
        }
        self.turns.last_mut().unwrap()
    }

    fn call(&mut self, id: &Value, call: &Value, key: &str) {
        self.turn(true);
        let arguments =
            call[key].as_str().map_or(call[key].clone(), |json| json.parse().unwrap_or_default());
        self.require(arguments.is_object(), "arguments must be an object");
        self.require(is_name(&text(&call["name"])), "bad name in a call");
        // Ollama's results name the tool, and not the call.
        let is_new = self.ids.insert(text(id)) && text(id).len() <= 40 && is_name(&text(id));
        self.require(is_new || self.protocol == Protocol::Ollama, "bad or repeated id");
        self.open.push(text(id));
        self.calls.push((text(&call["name"]), arguments));
    }

    fn result(&mut self, id: &Value, content: &Value) {
        self.turn(false);
        let is_next = !self.open.is_empty() && self.open.remove(0) == text(id);
        self.require(is_next && !text(content).is_empty(), "a result must answer the next call");
        self.results.push(text(content));
    }

    fn check_settings(&mut self, route: &str, header: &dyn Fn(&str) -> Option<String>) {
        let (body, protocol) = (&self.body, self.protocol);
        let (model, budget) = (text(&body["model"]), body["thinking"]["budget_tokens"].as_u64());
        let is_new_claude = model.contains("sonnet-5") || model.contains("opus-4-7");
        let has_key = |name: &str| header(name).as_deref() == Some(KEY);
        let has_bearer = header("authorization") == Some(format!("Bearer {KEY}"));
        let is_azure = route.starts_with("/openai/");
        let is_chat = route.ends_with("/v1/chat/completions")
            || (route.ends_with("/chat/completions") && self.path.contains("?api-version="));
        let rules = [
            (protocol != Protocol::Chat || is_chat, "no such path"),
            (body["stop"].is_null() && body["stop_sequences"].is_null(), "stop is not supported"),
            (body["tools"].as_array().is_none_or(|tools| !tools.is_empty()), "tools is empty"),
            (body["tools"].is_null() || body["grammar"].is_null(), "no grammar beside tools"),
            (
                protocol != Protocol::Anthropic
                    || (has_key("x-api-key")
                        && header("anthropic-version").as_deref() == Some("2023-06-01")
                        && body["max_tokens"].is_u64()),
                "bad headers, or no max_tokens",
            ),
            (
                protocol != Protocol::Gemini
                    || (has_key("x-goog-api-key") && self.path.ends_with("?alt=sse")),
                "bad key, or no alt=sse",
            ),
            (!is_azure || has_key("api-key"), "Azure takes its key in api-key"),
            (
                budget.is_none_or(|own| own >= 1024 && Some(own) < body["max_tokens"].as_u64()),
                "bad budget_tokens",
            ),
            (
                !is_new_claude || (budget.is_none() && body["temperature"].is_null()),
                "not supported by this model",
            ),
            (
                !model.starts_with("gpt-")
                    || (body["max_tokens"].is_null() && (has_bearer || is_azure)),
                "use max_completion_tokens",
            ),
            (
                model != "llama3.2"
                    || (header("authorization").is_none()
                        && (body["max_tokens"].is_u64() || protocol == Protocol::Ollama)),
                "Ollama reads only max_tokens, and needs no key",
            ),
        ];
        rules.into_iter().for_each(|(is_kept, rule)| self.require(is_kept, rule));
    }
}

fn items(value: &Value) -> &[Value] {
    value.as_array().map_or(&[], Vec::as_slice)
}

/// Of a string, a part, or a list of parts.
fn text(value: &Value) -> String {
    match value {
        Value::Array(parts) => parts.iter().map(text).collect(),
        _ => value.as_str().or(value["text"].as_str()).unwrap_or_default().into(),
    }
}

fn is_name(name: &str) -> bool {
    (1..=64).contains(&name.len())
        && name.bytes().all(|byte| byte.is_ascii_alphanumeric() || b"_-".contains(&byte))
}
