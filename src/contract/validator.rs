//! The only module that knows the `xsd-schema` crate, which is the authority on validity.

use std::cell::RefCell;
use std::rc::Rc;
use std::sync::{Arc, Weak};

use xsd_schema::namespace::context::NamespaceContextSnapshot;
use xsd_schema::validation::{
    SchemaValidator, ValidationError, ValidationFlags, ValidationRuntime, ValidationSink,
    ValidationWarning,
};
use xsd_schema::{EmbeddedLoader, SchemaLoader, SchemaResult, SchemaSet, SchemaSetBuilder};

use super::source::{SchemaError, Source};
use crate::xml::{self, ElementRef, Node, XSI_NAMESPACE};

/// A rule of XSD that a document breaks.
#[derive(Debug)]
pub(super) struct Violation {
    /// The rule's code in the XSD specification, such as `cvc-pattern-valid`.
    pub rule: &'static str,
    pub message: String,
}

pub(super) fn check_compiles(source: &Arc<Source>) -> Result<(), SchemaError> {
    compiled(source).map(drop)
}

pub(super) fn accepts(source: &Arc<Source>, root: ElementRef<'_>) -> bool {
    let verdict = with_validation(source, |validation| {
        validation.element(root);
        validation.finish();
        validation.is_clean()
    });
    verdict.unwrap_or(false)
}

/// Starts a validation with this thread's copy of the schema.
pub(super) fn with_validation<T>(
    source: &Arc<Source>,
    work: impl FnOnce(&mut Validation<'_>) -> T,
) -> Result<T, SchemaError> {
    let compiled = compiled(source)?;
    let violations = RefCell::new(Vec::new());
    Ok(compiled.validator.with_dependent(|set, validator| {
        let runtime = validator.start_run(Sink(&violations));
        work(&mut Validation { runtime, set, violations: &violations })
    }))
}

/// One document's validation, fed an event at a time.
pub(super) struct Validation<'r> {
    runtime: ValidationRuntime<'r, Sink<'r>>,
    set: &'r SchemaSet,
    violations: &'r RefCell<Vec<Violation>>,
}

impl Validation<'_> {
    /// Starts an element under the given name. Its `xsi:` attributes come from `written`.
    pub fn open(&mut self, namespace: &str, name: &str, written: Option<ElementRef<'_>>) {
        let mut context = NamespaceContextSnapshot::default();
        let names = &self.set.name_table;
        if let Some(element) = written {
            for (prefix, uri) in element.declarations().filter(|(prefix, _)| !prefix.is_empty()) {
                context.bindings.push((names.add(prefix), names.add(uri)));
            }
            let (default, _) = super::shape::resolve_name(element, "");
            context.default_ns = (!default.is_empty()).then(|| names.add(default));
        }
        let xsi = |local| written?.attribute(XSI_NAMESPACE, local);
        self.runtime.validate_element_novalue(name, namespace, xsi("type"), xsi("nil"), &context);
    }

    pub fn attribute(&mut self, namespace: &str, name: &str, value: &str) {
        self.runtime.validate_attribute(name, namespace, value);
    }

    pub fn end_attributes(&mut self) {
        self.runtime.validate_end_of_attributes_novalue();
    }

    pub fn text(&mut self, text: &str) {
        match text {
            "" => {}
            _ if xml::is_blank(text) => self.runtime.validate_whitespace(text),
            _ => self.runtime.validate_text(text),
        }
    }

    pub fn close(&mut self) {
        self.runtime.validate_end_element_novalue();
    }

    /// Checks what spans the document, such as IDREFs.
    pub fn finish(&mut self) {
        if let Err(error) = self.runtime.end_validation() {
            Sink(self.violations).on_error(error);
        }
    }

    /// The namespaces and names of the children that may come next.
    pub fn expected(&self) -> Vec<(String, String)> {
        let names = &self.set.name_table;
        let mut expected = Vec::new();
        for next in self.runtime.get_expected_elements() {
            let namespace = next.namespace.map(|id| names.resolve(id)).unwrap_or_default();
            let name = (namespace, names.resolve(next.local_name));
            if !expected.contains(&name) {
                expected.push(name);
            }
        }
        expected
    }

    /// The violations since the last call.
    pub fn take(&mut self) -> Vec<Violation> {
        self.violations.take()
    }

    fn is_clean(&self) -> bool {
        self.violations.borrow().is_empty()
    }

    /// Feeds a whole element, and gives up at the first violation.
    fn element(&mut self, element: ElementRef<'_>) {
        self.open(element.namespace(), element.local(), Some(element));
        for (namespace, attribute) in element.attributes() {
            self.attribute(namespace, attribute.local, attribute.value);
        }
        self.end_attributes();
        for content in element.content() {
            match content {
                _ if !self.is_clean() => return,
                Node::Element(child) => self.element(child),
                Node::Text(text) => self.text(text),
                Node::Instruction(_) => {}
            }
        }
        if self.is_clean() {
            self.close();
        }
    }
}

struct Sink<'r>(&'r RefCell<Vec<Violation>>);

impl ValidationSink for Sink<'_> {
    fn on_error(&mut self, error: ValidationError) {
        let mut violations = self.0.borrow_mut();
        if violations.len() < MAX_VIOLATIONS {
            violations.push(Violation { rule: error.constraint, message: error.message });
        }
    }

    fn on_warning(&mut self, _: ValidationWarning) {}
}

self_cell::self_cell!(
    struct Validator {
        owner: SchemaSet,
        #[not_covariant]
        dependent: SchemaValidator,
    }
);

struct Compiled {
    source: Weak<Source>,
    validator: Validator,
    /// The size of the name table before it saw any document.
    names: usize,
}

/// A compiled schema is not `Sync`, so each thread compiles its own on first use.
fn compiled(source: &Arc<Source>) -> Result<Rc<Compiled>, SchemaError> {
    thread_local! {
        // Keyed by address, which the weak reference keeps from being used again.
        static COPIES: RefCell<foldhash::HashMap<*const Source, Rc<Compiled>>> = RefCell::default();
    }
    COPIES.with_borrow_mut(|copies| {
        if let Some(copy) = copies.get(&Arc::as_ptr(source))
            && copy.validator.borrow_owner().name_table.heap_bytes() < copy.names + MAX_NAME_GROWTH
        {
            return Ok(copy.clone());
        }
        copies.retain(|_, copy| copy.source.strong_count() > 0);
        let copy = Rc::new(compile(source)?);
        copies.insert(Arc::as_ptr(source), copy.clone());
        Ok(copy)
    })
}

fn compile(source: &Arc<Source>) -> Result<Compiled, SchemaError> {
    let fault = |text: String| SchemaError { reason: text.replace(BASE, "") };
    let main = source.main();
    let location = percent_encoding::utf8_percent_encode(&main.path, RESERVED);
    let compiled = SchemaSetBuilder::with_loader(Box::new(Loader(source.clone())))
        .add_source(&main.text, &format!("{BASE}{location}"))
        .and_then(SchemaSetBuilder::compile)
        .map_err(|error| fault(error.to_string()))?;
    // An unreadable include is no error to the crate, but the schema would then mean less.
    if let Some(failure) = compiled.directive_failures().first() {
        return Err(fault(failure.error().to_string()));
    }
    let validator = Validator::new(compiled.into_schema_set(), |set| {
        SchemaValidator::new(set, ValidationFlags::empty())
    });
    let names = validator.borrow_owner().name_table.heap_bytes();
    Ok(Compiled { source: Arc::downgrade(source), validator, names })
}

/// Serves the documents that were read beforehand, so the crate never touches the disk.
#[derive(Debug)]
struct Loader(Arc<Source>);

impl SchemaLoader for Loader {
    fn load(&self, location: &str) -> SchemaResult<String> {
        let path = location.strip_prefix(BASE).unwrap_or(location);
        let path = percent_encoding::percent_decode_str(path).decode_utf8_lossy();
        match self.0.documents.iter().find(|document| document.path == path) {
            Some(document) => Ok(document.text.clone()),
            None => EmbeddedLoader.load(location),
        }
    }

    fn can_load(&self, _: &str) -> bool {
        true
    }
}

const BASE: &str = "schema://folder/";
const RESERVED: &percent_encoding::AsciiSet =
    &percent_encoding::CONTROLS.add(b'%').add(b'#').add(b'?');
/// The name table keeps every unknown name that a document shows it; recompiling empties it.
const MAX_NAME_GROWTH: usize = 256 << 10;
const MAX_VIOLATIONS: usize = 16;
