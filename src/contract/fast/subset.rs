//! The part of XSD of which a shape loses nothing that bears on validity.

use crate::contract::shape::{Content, Field, Shape};
use crate::contract::source::{Source, XSD_NAMESPACE};
use crate::xml::{self, ElementRef};

pub(super) fn holds(source: &Source, shape: &Shape) -> bool {
    let mut files = source.documents.iter();
    files.all(|file| file.parse().is_ok_and(|document| covers(document.root(), shape)))
}

fn covers(element: ElementRef<'_>, shape: &Shape) -> bool {
    let is_known = |name: &str, value: &str| match name {
        "value" | "default" | "id" | "version" => true,
        // The shape reads these two as a particle that matches nothing, and as no attribute.
        "maxOccurs" => value == "unbounded" || value.parse::<u32>().is_ok_and(|max| max > 0),
        "use" => matches!(value, "required" | "optional"),
        _ => ATTRIBUTES.contains(&name) && value == value.trim(),
    };
    let mut attributes = element
        .attributes()
        .filter(|(namespace, _)| namespace.is_empty() || *namespace == VERSIONING);
    element.namespace() == XSD_NAMESPACE
        && (element.local() == "annotation"
            || (ELEMENTS.contains(&element.local())
                && attributes.all(|(_, attribute)| is_known(attribute.local, attribute.value))
                && element
                    .children()
                    .all(|part| covers(part, shape) || follows_from_counts(part, element, shape))))
}

/// Whether `part` is a key with which a generated schema says "once" to other validators, and says
/// no more than the counts do. It is tried on every element that has the name of its owner.
fn follows_from_counts(part: ElementRef<'_>, owner: ElementRef<'_>, shape: &Shape) -> bool {
    let paths: Vec<_> = part.children().map(|step| step.attribute("", "xpath")).collect();
    let ("key" | "unique", [Some("."), Some(path)], Some(owner)) =
        (part.local(), &paths[..], owner.attribute("", "name"))
    else {
        return false;
    };
    let namespace = match path.split_once(':') {
        Some((prefix, _)) => {
            let mut declared =
                part.children().last().into_iter().flat_map(ElementRef::declarations);
            declared.find(|(declared, _)| *declared == prefix).map(|(_, uri)| uri)
        }
        None => Some(""),
    };
    let is_once = |field: &Field| {
        (Some(&*field.namespace), &*field.name) == (namespace, xml::local_part(path))
            && matches!(shape.get(field.ty).content, Content::Text(_))
            && field.max == 1
            && (part.local() == "unique" || (field.min == 1 && !field.nillable))
    };
    let all = shape.types.iter().flat_map(|ty| ty.fields()).chain(&shape.globals);
    all.filter(|field| field.name == owner).all(|field| {
        matches!(&shape.get(field.ty).content, Content::Elements(e) if e.counted && e.fields.iter().any(is_once))
    })
}

/// Its attributes can take a declaration out of the schema.
const VERSIONING: &str = "http://www.w3.org/2007/XMLSchema-versioning";

#[rustfmt::skip]
const ELEMENTS: [&str; 29] = [
    "schema", "include", "element", "attribute", "group", "attributeGroup", "anyAttribute",
    "complexType", "complexContent", "simpleType", "simpleContent", "extension", "restriction",
    "sequence", "choice", "all", "list", "union", "enumeration", "pattern", "length", "minLength",
    "maxLength", "minInclusive", "maxInclusive", "minExclusive", "maxExclusive", "fractionDigits",
    "totalDigits",
];

#[rustfmt::skip]
const ATTRIBUTES: [&str; 20] = [
    "name", "ref", "type", "base", "itemType", "memberTypes", "minOccurs", "mixed", "nillable", "form",
    "targetNamespace", "elementFormDefault", "attributeFormDefault", "schemaLocation", "namespace",
    "processContents", "block", "blockDefault", "final", "finalDefault",
];
