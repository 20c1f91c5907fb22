//! What the pipeline asks of an exact contract, about the text that a sender wrote.

use serde_json::Value;

use super::ambiguity::check_from_model;
use super::conformance::check_key;
use crate::contract::Contract;
use crate::contract::describe::json_form;
use crate::contract::fault::Fault;
use crate::contract::shape::List;
use crate::xml::ElementRef;

impl Contract {
    /// Refuses the elements that have one reading from a program, and two from a model.
    pub fn check_from_model(&self, root: ElementRef<'_>) -> Result<(), Vec<Fault>> {
        match self.shape().is_exact {
            true => check_from_model(self.shape(), &self.root, root),
            false => Ok(()),
        }
    }

    /// Whether it is an exact contract whose argument `key` may have this value.
    pub fn admits_argument(&self, key: &str, value: &Value) -> bool {
        let (shape, root) = (self.shape(), self.root_type());
        let field = root.properties().find(|field| field.key == key && field.list == List::No);
        let union = field.and_then(|field| shape.get(field.ty).union.as_ref());
        shape.is_exact
            && check_key(shape, root, key, value).is_ok()
            && union.is_none_or(|union| union.admits(value))
    }

    /// How to send a character that XML forbids, in the argument that `path` leads into.
    pub fn form_for_any_character(&self, path: Option<&str>) -> Option<String> {
        let root = self.root_type();
        let name = path.and_then(|path| path.split('/').nth(2));
        let field = root.properties().find(|field| Some(field.name.as_str()) == name);
        let form = json_form(root.json_field()?, field.map_or("NAME", |field| &field.key), "…");
        Some(format!(
            "the argument as JSON in {form}, with the character as an escape like \\u001b"
        ))
    }
}
