//! The part of XSD of which a shape loses nothing that bears on validity.

use crate::contract::source::{Source, XSD_NAMESPACE};
use crate::xml::ElementRef;

pub(super) fn holds(source: &Source) -> bool {
    source.documents.iter().all(|file| file.parse().is_ok_and(|document| covers(document.root())))
}

fn covers(element: ElementRef<'_>) -> bool {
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
                && attributes.all(|(_, attribute)| is_known(attribute.local, &attribute.value))
                && element.children().all(covers)))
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
