//! The text of a schema and of all that it includes, read once and only from its own folder.

use std::io::Read;
use std::path::{Component, Path, PathBuf};

use crate::xml::{self, Bounds, Document};

pub(super) const XSD_NAMESPACE: &str = "http://www.w3.org/2001/XMLSchema";
/// That of the attributes with which a generated schema says what XSD cannot.
pub(super) const ANNOTATION_NAMESPACE: &str = "urn:xmlpump:schema:v1";

/// The documents of a schema. The first is the main one.
#[derive(Debug, PartialEq)]
pub(crate) struct Source {
    pub documents: Vec<SchemaDocument>,
}

#[derive(Debug, PartialEq)]
pub(crate) struct SchemaDocument {
    /// From the main document's folder, with `/` between the parts.
    pub path: String,
    /// Decoded, and so without an XML declaration that might name another encoding.
    pub text: String,
    /// The namespace of the document that includes this one, which it takes if it has none.
    pub(super) inherited_namespace: String,
}

/// Why a schema cannot be used.
#[derive(Debug, thiserror::Error)]
#[error("{reason}")]
pub(crate) struct SchemaError {
    pub reason: String,
}

impl Source {
    pub(super) fn from_text(text: String) -> Self {
        let (path, inherited_namespace) = ("v1.xsd".to_owned(), String::new());
        Self { documents: vec![SchemaDocument { path, text, inherited_namespace }] }
    }

    pub(super) fn from_file(file: &Path) -> Result<Self, SchemaError> {
        let folder = file.parent().filter(|parent| *parent != Path::new(""));
        let folder = folder.unwrap_or(Path::new("."));
        let path = file.file_name().unwrap_or_default().to_string_lossy().into_owned();
        let text = read(file, &path)?;
        let mut documents = vec![SchemaDocument { path, text, inherited_namespace: String::new() }];
        let mut next = 0;
        while let Some(document) = documents.get(next) {
            let from = document.path.clone();
            for (path, inherited_namespace) in document.references()? {
                let same = |known: &SchemaDocument| known.path == path;
                if documents.iter().any(|d| same(d) && d.inherited_namespace == inherited_namespace)
                {
                    continue;
                }
                if documents.len() == MAX_DOCUMENTS {
                    return Err(fault(
                        &from,
                        format!("more than {MAX_DOCUMENTS} files are included"),
                    ));
                }
                let file = confine(folder, &path).map_err(|reason| fault(&from, reason))?;
                let text = read(&file, &path)?;
                documents.push(SchemaDocument { path, text, inherited_namespace });
            }
            next += 1;
        }
        Ok(Self { documents })
    }

    pub fn main(&self) -> &SchemaDocument {
        &self.documents[0]
    }
}

impl SchemaDocument {
    pub(super) fn parse(&self) -> Result<Document<'_>, SchemaError> {
        let document = xml::parse_document(&self.text, Bounds::default()).map_err(|error| {
            let (line, _) = xml::position(&self.text, error.at);
            fault(&format!("{}:{line}", self.path), error)
        })?;
        if (document.root().namespace(), document.root().local()) != (XSD_NAMESPACE, "schema") {
            return Err(fault(&self.path, "its root element is not xs:schema"));
        }
        Ok(document)
    }

    /// The files that this one includes or imports, each with the namespace that it inherits.
    fn references(&self) -> Result<Vec<(String, String)>, SchemaError> {
        let document = self.parse()?;
        let root = document.root();
        let own = root.attribute("", "targetNamespace").unwrap_or(&self.inherited_namespace);
        let mut found = Vec::new();
        for directive in root.children() {
            let Some(location) = directive.attribute("", "schemaLocation") else { continue };
            let imported = directive.attribute("", "namespace").unwrap_or_default();
            match join(&self.path, location.trim()) {
                Some(path) if directive.local() == "import" => found.push((path, String::new())),
                Some(path) => found.push((path, own.to_owned())),
                None if BUILT_IN_NAMESPACES.contains(&imported) => {}
                None => {
                    let reason = format!(
                        "\"{location}\" is outside the schema's folder, and nothing else is read: \
                         copy it there and give a relative path"
                    );
                    return Err(fault(&self.path, reason));
                }
            }
        }
        Ok(found)
    }
}

/// Resolves a location against the path of the document it is in, unless it leaves the folder.
fn join(from: &str, location: &str) -> Option<String> {
    let location = percent_encoding::percent_decode_str(location).decode_utf8().ok()?;
    if location.contains(':') {
        return None;
    }
    let mut parts: Vec<&str> = from.split('/').collect();
    parts.pop();
    for component in Path::new(&*location).components() {
        match component {
            Component::Normal(part) => parts.push(part.to_str()?),
            Component::ParentDir => drop(parts.pop()?),
            Component::CurDir => {}
            Component::RootDir | Component::Prefix(_) => return None,
        }
    }
    Some(parts.join("/"))
}

fn confine(folder: &Path, path: &str) -> Result<PathBuf, String> {
    let real = |place: &Path| place.canonicalize().map_err(|e| format!("cannot read {path}: {e}"));
    let file = real(&folder.join(path))?;
    if !file.starts_with(real(folder)?) {
        return Err(format!("{path} is a link that leads outside the schema's folder"));
    }
    Ok(file)
}

fn read(file: &Path, name: &str) -> Result<String, SchemaError> {
    let mut bytes = Vec::new();
    std::fs::File::open(file)
        .and_then(|opened| opened.take(MAX_BYTES + 1).read_to_end(&mut bytes))
        .map_err(|error| SchemaError {
            reason: format!("cannot read {}: {error}", file.display()),
        })?;
    if bytes.len() as u64 > MAX_BYTES {
        return Err(fault(name, "a schema file may hold at most 16 MiB"));
    }
    let text = xml::decode(&bytes).map_err(|error| fault(name, error))?;
    Ok(xml::line_ends(xml::without_declaration(&text)).into_owned())
}

fn fault(place: &str, reason: impl std::fmt::Display) -> SchemaError {
    SchemaError { reason: format!("{place}: {reason}") }
}

/// The validator has its own copies of these, so their usual web locations need no fetching.
const BUILT_IN_NAMESPACES: [&str; 2] = [xml::XML_NAMESPACE, "http://www.w3.org/1999/xlink"];
/// With `MAX_DOCUMENTS`, bounds what a schema can make us read.
const MAX_BYTES: u64 = 16 << 20;
const MAX_DOCUMENTS: usize = 256;
