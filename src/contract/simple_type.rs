//! The type of an attribute, or of an element that holds only text.

/// A simple type: a built-in one narrowed by facets, a list or a union.
#[derive(Debug, Clone, Default)]
pub(crate) struct Simple {
    /// The built-in's name; empty for a list or a union.
    pub(super) base: String,
    pub(super) enumeration: Vec<String>,
    /// A value matches all of them.
    pub(super) patterns: Vec<String>,
    pub(super) min: Option<Bound>,
    pub(super) max: Option<Bound>,
    pub(super) min_length: Option<usize>,
    pub(super) max_length: Option<usize>,
    pub(super) total_digits: Option<usize>,
    pub(super) fraction_digits: Option<usize>,
    pub(super) item: Option<Box<Simple>>,
    pub(super) members: Vec<Simple>,
    /// White space around it is layout. `xs:token` would also collapse the white space inside it.
    pub(super) is_trimmed: bool,
}

#[derive(Debug, Clone)]
pub(super) struct Bound {
    pub value: String,
    pub inclusive: bool,
}

/// The families of built-in types that JSON and messages tell apart.
#[derive(Debug, Clone, Copy, PartialEq)]
pub(super) enum Family {
    String,
    Boolean,
    Integer,
    Decimal,
    Float,
    Other,
}

impl Simple {
    pub(super) fn built_in(name: &str) -> Self {
        match name {
            "NMTOKENS" | "IDREFS" | "ENTITIES" => {
                let item = name.strip_suffix("IES").map_or(&name[..name.len() - 1], |_| "ENTITY");
                Self { item: Some(Box::new(Self::built_in(item))), ..Self::default() }
            }
            _ => Self { base: name.to_owned(), ..Self::default() },
        }
    }

    pub(super) fn family(&self) -> Family {
        match self.base.as_str() {
            "string" | "normalizedString" | "token" | "anySimpleType" => Family::String,
            "boolean" => Family::Boolean,
            "decimal" => Family::Decimal,
            "double" | "float" => Family::Float,
            "long" | "int" | "short" | "byte" | "integer" => Family::Integer,
            name if name.ends_with("Integer") || name.starts_with("unsigned") => Family::Integer,
            _ => Family::Other,
        }
    }

    /// Whether a valid value might hold something that looks like a tag.
    pub fn may_hold_markup(&self) -> bool {
        (self.family() == Family::String && self.enumeration.is_empty())
            || self.item.iter().any(|item| item.may_hold_markup())
            || self.members.iter().any(Self::may_hold_markup)
    }

    /// Whether every character of a value counts, its white space too.
    pub fn is_raw_string(&self) -> bool {
        self.may_hold_markup() && self.base != "token" && !self.is_trimmed && self.item.is_none()
    }

    /// Whether a value may be a prefixed name, and so depend on a namespace declaration.
    pub(super) fn holds_names(&self) -> bool {
        matches!(self.base.as_str(), "QName" | "NOTATION")
            || self.item.iter().any(|item| item.holds_names())
            || self.members.iter().any(Self::holds_names)
    }
}
