//! What a payload must look like: its schema, its shape, an example, and its typed JSON form.

mod annotations;
mod describe;
mod exact;
mod example;
mod explain;
mod fast;
mod fault;
mod from_json;
mod generate;
mod grammar;
mod json;
mod json_schema;
mod json_text;
mod json_types;
mod normalize;
mod pattern;
mod read_xsd;
mod schema;
mod shape;
mod simple_type;
mod source;
#[cfg(test)]
mod tests;
mod to_json;
mod token;
mod union;
mod validator;
mod xsd_node;

use std::sync::{Arc, OnceLock};

use serde_json::Value;

pub(crate) use fast::Accepted;
pub use fault::Fault;
pub(crate) use fault::did_you_mean;
pub(crate) use generate::{GENERATED_MARK, element_name, exact_arguments, json_schema_to_xsd};
pub(crate) use grammar::Outputs;
pub(crate) use json::{
    Build, Json, JsonBuf, JsonCow, JsonKind, JsonText, LARGE_JSON_BYTES, Spliced,
};
pub(crate) use schema::Schema;
pub(crate) use shape::{Content, Elements, Field, Shape, Type};
pub(crate) use source::Source;
pub(crate) use to_json::{Typing, untyped as untyped_json};

use crate::xml::{self, Bounds, Document, ElementRef};

/// A root tag, its namespace, and what may stand under it.
#[derive(Debug)]
pub(crate) struct Contract {
    root: Field,
    /// Without one, any content is accepted.
    schema: Option<Arc<Schema>>,
    example: OnceLock<Option<String>>,
    json_schema: OnceLock<Box<Value>>,
}

impl Contract {
    /// A contract that accepts any content under `root`.
    pub fn open(root: &str, namespace: &str) -> Self {
        let (example, json_schema) = Default::default();
        Self { root: Field::untyped(root, namespace), schema: None, example, json_schema }
    }

    /// The contract of a schema's global element. Given no namespace, it takes the schema's.
    pub fn new(schema: Arc<Schema>, root: &str, namespace: Option<&str>) -> Result<Self, String> {
        let globals = &schema.shape.globals;
        let mut named = globals.iter().filter(|field| field.name == root).peekable();
        let Some(first) = named.peek().copied() else {
            let hint = did_you_mean(root, globals.iter().map(|field| field.name.as_str()));
            return Err(format!("the schema declares no global element <{root}>{hint}"));
        };
        match named.find(|field| namespace.is_none_or(|wanted| field.namespace == wanted)) {
            Some(field) => {
                let (root, (example, json_schema)) = (field.clone(), Default::default());
                Ok(Self { root, schema: Some(schema), example, json_schema })
            }
            None => Err(format!(
                "the namespace is \"{}\", but the schema's targetNamespace is \"{}\"",
                namespace.unwrap_or_default(),
                first.namespace
            )),
        }
    }

    pub fn root(&self) -> &str {
        &self.root.name
    }

    /// Empty if there is none.
    pub fn namespace(&self) -> &str {
        &self.root.namespace
    }

    pub fn shape(&self) -> &Shape {
        self.schema.as_ref().map_or(Shape::untyped(), |schema| &schema.shape)
    }

    pub fn root_type(&self) -> &Type {
        self.shape().get(self.root.ty)
    }

    pub fn source(&self) -> Option<&Source> {
        self.schema.as_ref().map(|schema| schema.source())
    }

    /// Whether the two accept the same payloads because they are made from the same text.
    pub fn same_as(&self, other: &Self) -> bool {
        (self.root(), self.namespace(), self.source())
            == (other.root(), other.namespace(), other.source())
    }

    /// The main XSD document.
    pub fn xsd(&self) -> String {
        match self.source() {
            Some(source) => source.main().text.clone(),
            None => generate::any_content(self.root(), self.namespace()),
        }
    }

    /// Reads the payload at `start` in one pass. With `None`, it may still be valid: ask [`Self::accept`].
    pub fn read(&self, text: &str, start: usize, bounds: Bounds, typed: bool) -> Option<Accepted> {
        let fast = self.schema.as_ref()?.fast.as_ref()?;
        let accepted = fast.read(&self.root, text, start, bounds, typed)?;
        // So every test and every fuzzing run also compares it with the parser's way.
        debug_assert_eq!(
            xml::parse_element(text, start, &[], bounds).ok().and_then(|(mut document, end)| {
                let xml = self.accept(&mut document, 0).ok()?;
                Some((xml, typed.then(|| self.to_json(document.root()).to_string()), end))
            }),
            Some((
                accepted.xml.clone(),
                accepted.value.as_ref().map(Value::to_string),
                accepted.end
            ))
        );
        Some(accepted)
    }

    /// Normalizes a document whose root has this contract's name, validates it, and gives its
    /// canonical form, which is about `size` bytes.
    pub fn accept<'a>(
        &'a self,
        document: &mut Document<'a>,
        size: usize,
    ) -> Result<String, Vec<Fault>> {
        self.accept_within(document, size, usize::MAX).unwrap_or(Err(Vec::new()))
    }

    /// The same, unless the canonical form, or the mixed content in its JSON, has more than
    /// `max_bytes`.
    pub fn accept_within<'a>(
        &'a self,
        document: &mut Document<'a>,
        size: usize,
        max_bytes: usize,
    ) -> Option<Result<String, Vec<Fault>>> {
        normalize::normalize(document, self.shape(), &self.root);
        let (root, schema) = (document.root(), self.schema.as_ref());
        let canonical = xml::canonicalize_within(root, size, max_bytes)?;
        to_json::bound_mixed(self.shape(), &self.root, root, &canonical, max_bytes)?;
        let verdict = schema.map_or(Ok(()), |schema| schema.validate_written(root, &canonical));
        Some(verdict.map(|()| token::trim_all(canonical, self.shape(), &self.root)))
    }

    /// A valid payload. There is none for the rare schema whose constraints defeat the search.
    pub fn example(&self) -> Option<&str> {
        let faults_of = |text: &str| {
            let mut document = xml::parse_document(text, Bounds::default()).ok()?;
            Some(self.accept(&mut document, 0).err().unwrap_or_default())
        };
        self.example.get_or_init(|| example::find(self.shape(), &self.root, faults_of)).as_deref()
    }

    /// The description in the schema itself.
    pub fn documentation(&self) -> Option<&str> {
        self.root.documentation.as_deref()
    }

    /// The fields and an example, as text for a help screen.
    pub fn describe(&self) -> String {
        describe::contract(self.shape(), &self.root, self.example())
    }

    /// The fields, as text for a prompt. It has no tag and no value that a model could copy.
    pub fn describe_to_model(&self) -> String {
        describe::to_model(self.shape(), &self.root)
    }

    /// A payload's tags with no values in them.
    pub fn form(&self) -> String {
        example::form(self.shape(), &self.root)
    }

    /// The keys at the top of its JSON form, each with whether it is required.
    pub fn keys(&self) -> Vec<(&str, bool)> {
        let ty = self.root_type();
        let attributes =
            ty.attributes.iter().map(|attribute| (attribute.key.as_str(), attribute.required));
        attributes.chain(ty.properties().map(|field| (field.key.as_str(), field.min > 0))).collect()
    }

    /// Whether its JSON form is an object that can have no others.
    pub fn has_only_its_keys(&self) -> bool {
        let ty = self.root_type();
        ty.json == shape::JsonForm::Plain
            && ty.other_keys() != shape::OtherKeys::Invited
            && matches!(&ty.content, Content::Elements(e) if !e.open && !e.mixed)
    }

    /// The typed JSON form of a valid payload.
    pub fn to_json(&self, root: ElementRef<'_>) -> Value {
        to_json::typed(self.shape(), &self.root, root)
    }

    /// The same as text.
    pub fn to_json_text(&self, root: ElementRef<'_>) -> JsonText {
        to_json::typed(self.shape(), &self.root, root)
    }

    pub fn typing(&self) -> Typing<'_> {
        Typing::Element(self.shape(), self.root_type())
    }

    /// The JSON Schema of its typed JSON form.
    pub fn json_schema(&self) -> &Value {
        let make = || Box::new(json_schema::of(self.shape(), &self.root, &mut Vec::new()));
        self.json_schema.get_or_init(make)
    }

    /// Writes JSON as a payload. It is not yet validated.
    pub fn write_json(&self, value: &Value, bounds: Bounds) -> Result<String, String> {
        self.write_json_within(value.into(), bounds, usize::MAX)
    }

    /// The same, but it stops part way once it has written more than `max_bytes`.
    pub fn write_json_within(
        &self,
        value: Json<'_>,
        bounds: Bounds,
        max_bytes: usize,
    ) -> Result<String, String> {
        from_json::write(self.shape(), &self.root, value, bounds.max_depth, max_bytes)
    }
}
