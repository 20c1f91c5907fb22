//! `string` and `json`, the types of plain values. Their tags say nothing, so such a message takes
//! the type of the step that it reaches, and a message of another type can become one of them.

use super::{Type, Types};
use crate::contract::{Content, JsonKind};
use crate::flow::Item;
use crate::flow::built_in::{JSON, STRING, built_in, is_built_in};
use crate::message::Huh;
use crate::pipeline::Limits;

impl Type {
    pub fn is_plain(&self, root: &str) -> bool {
        matches!(self, Self::Named(own) if is_built_in(&own.contract, root))
    }

    fn may_be_text(&self) -> bool {
        match self {
            Self::Named(own) => !matches!(own.contract.root_type().content, Content::Elements(_)),
            Self::Any | Self::Json(_) => true,
            Self::Tuple(_) => false,
        }
    }
}

impl Types {
    pub fn has_plain(&self, root: &str) -> bool {
        self.0.iter().any(|own| own.is_plain(root))
    }

    /// Whether a message of the type `given` is one of these, or may be converted to one.
    pub fn accepts(&self, given: &Type) -> bool {
        let converts = |own: &Type| match (own, given) {
            (Type::Tuple(own), Type::Tuple(given)) => {
                let fits = |(own, given): (&Self, &Self)| given.0.iter().all(|ty| own.accepts(ty));
                own.len() == given.len() && own.iter().zip(given).all(fits)
            }
            _ if own.is_plain(JSON) || given.is_plain(JSON) => true,
            _ if own.is_plain(STRING) => given.may_be_text(),
            _ => given.is_plain(STRING) && own.may_be_text(),
        };
        self.takes(given) || self.0.iter().any(converts)
    }

    /// `item`, whose root tag is none of these, as one of them. `None` if no conversion applies.
    pub fn convert(&self, item: &Item, limits: &Limits) -> Option<Result<Item, Huh>> {
        let (payload, json) = (&item.payload, item.value());
        let value = json.view();
        let is = |root| payload.contract().is_some_and(|own| is_built_in(own, root));
        if is(JSON) || is(STRING) {
            let may_fit = !value.is_string() || self.0.iter().any(Type::may_be_text);
            may_fit.then(|| self.read_json(value, limits))
        } else if self.has_plain(STRING) && (value.is_string() || !self.has_plain(JSON)) {
            let is_text = !matches!(value.kind(), JsonKind::Object | JsonKind::Array);
            is_text.then(|| {
                built_in(STRING).check_json(&payload.text().into(), limits).map(Item::from)
            })
        } else {
            self.has_plain(JSON).then(|| Item::json(value, limits))
        }
    }
}
