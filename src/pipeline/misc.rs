//! Comments and processing instructions in a program's values, which XML leaves out of the text.

use crate::contract::{Content, Contract, Type};
use crate::message::{Repair, RepairKind};
use crate::xml::{Document, ElementRef};

/// Makes each instruction in a string part of its text, and lists those and the comments that
/// values have lost. `start` is where the payload starts in the parsed text.
pub(super) fn repair(
    document: &mut Document<'_>,
    contract: &Contract,
    start: usize,
) -> Vec<Repair> {
    if document.misc().is_empty() {
        return Vec::new();
    }
    let mut holds = vec![Holds::Children; document.len()];
    classify(document.root(), contract.root_type(), contract, &mut holds);
    let mut repairs = Vec::new();
    for number in 0..document.misc().len() {
        let misc = document.misc()[number];
        let kind = match holds[misc.parent()] {
            Holds::String | Holds::OtherValue if misc.is_comment() => RepairKind::DroppedComment,
            Holds::String => {
                document.keep_as_text(misc);
                RepairKind::MarkupAsText
            }
            Holds::OtherValue | Holds::Children => continue,
        };
        if repairs.len() < Repair::MAX_LISTED {
            repairs.push(Repair { kind, offset: misc.start() - start });
        }
    }
    repairs
}

#[derive(Clone, Copy)]
enum Holds {
    String,
    /// Another type's text, mixed content, or text with no schema.
    OtherValue,
    Children,
}

// The recursion is as deep as the document, which the parser has bounded.
fn classify(element: ElementRef<'_>, ty: &Type, contract: &Contract, holds: &mut [Holds]) {
    let has_only_children =
        || element.children().next().is_some() && element.texts().all(crate::xml::is_blank);
    holds[element.index] = match &ty.content {
        Content::Text(simple) if simple.may_hold_markup() => Holds::String,
        Content::Elements(elements) if !elements.mixed => Holds::Children,
        Content::Any if has_only_children() => Holds::Children,
        _ => Holds::OtherValue,
    };
    for child in element.children() {
        let field = match &ty.content {
            Content::Elements(all) => all.position(child.local()).map(|at| &all.fields[at]),
            _ => None,
        };
        classify(child, contract.shape().declared(field), contract, holds);
    }
}
