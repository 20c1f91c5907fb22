//! A compiled schema, and the choice between its two validators.

use std::path::Path;
use std::sync::Arc;

use super::fault::Fault;
use super::shape::Shape;
use super::source::{SchemaError, Source};
use super::{exact, explain, fast, read_xsd, validator};
use crate::xml::{self, Bounds, ElementRef};

/// An XSD that is known to compile, with the shape read from it.
#[derive(Debug)]
pub(crate) struct Schema {
    pub(super) source: Arc<Source>,
    pub(super) shape: Shape,
    pub(super) fast: Option<fast::CompiledSchema>,
}

impl Schema {
    pub fn from_file(path: &Path) -> Result<Arc<Self>, SchemaError> {
        Self::new(Source::from_file(path)?)
    }

    pub fn from_text(text: String) -> Result<Arc<Self>, SchemaError> {
        Self::new(Source::from_text(text))
    }

    fn new(source: Source) -> Result<Arc<Self>, SchemaError> {
        let source = Arc::new(source);
        validator::check_compiles(&source)?;
        let shape = read_xsd::read(&source)?;
        Ok(Arc::new(Self { fast: fast::CompiledSchema::new(&source, &shape), source, shape }))
    }

    pub fn source(&self) -> &Source {
        &self.source
    }

    /// Strict validation of a document whose root is any of the schema's global elements.
    pub fn validate(&self, root: ElementRef<'_>) -> Result<(), Vec<Fault>> {
        self.validate_written(root, &xml::canonicalize(root, 0))
    }

    /// `canonical` is the form of `root` that the fast validator is most likely to cover.
    pub(super) fn validate_written(
        &self,
        root: ElementRef<'_>,
        canonical: &str,
    ) -> Result<(), Vec<Fault>> {
        let field = self.shape.global(root.namespace(), root.local());
        // These come first, because they know the form that works where the XSD only refuses.
        if let Some(field) = field.filter(|_| self.shape.is_exact) {
            exact::check(&self.shape, field, root)?;
        }
        let read = |(fast, field): (&fast::CompiledSchema, _)| {
            fast.read(field, canonical, 0, Bounds::WIDEST, false)
        };
        let fast = self.fast.as_ref().zip(field).and_then(read).is_some();
        let full = || {
            validator::accepts(&self.source, root) && explain::counts_hold(&self.shape, field, root)
        };
        // So every test and every fuzzing run also compares the two.
        debug_assert!(!fast || full());
        if !fast {
            tracing::debug!("<{}> is left to the full validator", root.local());
        }
        if fast || full() {
            return Ok(());
        }
        Err(explain::faults(&self.source, &self.shape, field, root))
    }
}
