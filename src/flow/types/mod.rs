//! What a stream may carry: at load by root tags, and as it runs by contracts.

mod convert;

use std::collections::HashMap;
use std::sync::Arc;

use super::Item;
use super::built_in::{BUILT_IN, JSON, STRING, TUPLE, built_in, pipeline};
use crate::contract::{Contract, Fault, Json, JsonBuf, JsonKind, did_you_mean};
use crate::message::{Code, Huh, Payload};
use crate::pipeline::{Limits, Pipeline};

/// Any one of several types. With none, nothing comes.
#[derive(Debug, Clone, Default, PartialEq)]
pub(super) struct Types(pub Vec<Type>);

#[derive(Debug, Clone)]
pub(super) enum Type {
    /// From a listener that has no `returns`.
    Any,
    Named(Arc<Pipeline>),
    Tuple(Vec<Types>),
    /// What `format_json` makes of these.
    Json(Types),
}

/// The types that have a name.
#[derive(Debug, Default)]
pub(super) struct Known(HashMap<String, Arc<Pipeline>>);

impl Type {
    pub fn of(contract: Arc<Contract>) -> Self {
        Self::Named(pipeline(contract))
    }

    pub fn root(&self) -> Option<&str> {
        match self {
            Self::Any => None,
            Self::Named(pipeline) => Some(pipeline.contract.root()),
            Self::Tuple(_) => Some(TUPLE),
            Self::Json(_) => Some(JSON),
        }
    }

    fn conform(&self, item: Item, limits: &Limits) -> Result<Item, Huh> {
        match (self, item.parts()) {
            (Self::Named(pipeline), parts) => {
                let checked_by = item.payload.contract();
                // An open contract would only take away the payload's own, and with it its types.
                if pipeline.contract.source().is_none()
                    || checked_by.is_some_and(|own| Arc::ptr_eq(own, &pipeline.contract))
                {
                    return Ok(item);
                }
                let checked = pipeline.check(item.payload.xml(), limits)?;
                Ok(if parts.is_some() { item } else { checked.into() })
            }
            (Self::Tuple(types), Some(parts)) if types.len() == parts.len() => {
                let parts =
                    types.iter().zip(parts).map(|(ty, part)| ty.conform(part.clone(), limits));
                Item::tuple(parts.collect::<Result<_, _>>()?, limits)
            }
            (Self::Tuple(types), _) => {
                Err(Huh::invalid(format!("expected a tuple of {}", types.len()))
                    .with_attempt(item.payload.xml()))
            }
            (Self::Any | Self::Json(_), _) => Ok(item),
        }
    }

    fn read_json(&self, value: Json<'_>, limits: &Limits) -> Result<Item, Huh> {
        match (self, value.kind()) {
            _ if self.is_plain(JSON) => Item::json(value, limits),
            (_, kind) if kind != JsonKind::Scalar && self.is_plain(STRING) => {
                Err(Huh::invalid("expected a string").with_attempt(&value.to_string()))
            }
            (Self::Named(pipeline), _) => pipeline.check_any_json(value, limits).map(Item::from),
            (Self::Tuple(types), JsonKind::Array) if types.len() == value.items().count() => {
                let parts =
                    types.iter().zip(value.items()).map(|(ty, part)| ty.read_json(part, limits));
                Item::tuple(parts.collect::<Result<_, _>>()?, limits)
            }
            (Self::Tuple(types), _) => {
                Err(Huh::invalid(format!("expected an array of {}", types.len())))
            }
            (Self::Json(_), _) => built_in(JSON).check_any_json(value, limits).map(Item::from),
            (Self::Any, _) => Err(Huh::invalid("no type is known for this JSON")),
        }
    }
}

impl Types {
    pub fn one(ty: Type) -> Self {
        Self(vec![ty])
    }

    pub fn add(&mut self, more: &Self) {
        for ty in &more.0 {
            if !self.0.contains(ty) {
                self.0.push(ty.clone());
            }
        }
    }

    pub fn takes(&self, given: &Type) -> bool {
        self.0.iter().any(|own| match (own, given) {
            (Type::Any, _) | (_, Type::Any) => true,
            (Type::Tuple(own), Type::Tuple(given)) => {
                own.len() == given.len()
                    && own
                        .iter()
                        .zip(given)
                        .all(|(own, given)| given.0.iter().all(|ty| own.takes(ty)))
            }
            _ => own.root() == given.root(),
        })
    }

    /// How many types it mentions.
    pub fn size(&self) -> usize {
        let inner = |ty: &Type| match ty {
            Type::Tuple(parts) => parts.iter().map(Self::size).sum(),
            Type::Json(original) => original.size(),
            Type::Any | Type::Named(_) => 0,
        };
        self.0.iter().map(|ty| 1 + inner(ty)).sum()
    }

    /// Validates `item` as one of these, unless it has been already.
    pub fn conform(&self, item: Item, limits: &Limits) -> Result<Item, Huh> {
        let root = item.payload.root();
        let mut fitting = self.0.iter().filter(|ty| ty.root().is_none_or(|own| own == root));
        let Some(last) = fitting.next_back() else {
            let converted = self.convert(&item, limits);
            return converted.unwrap_or_else(|| Err(self.unexpected(&item.payload)));
        };
        fitting
            .find_map(|ty| ty.conform(item.clone(), limits).ok())
            .map_or_else(|| last.conform(item, limits), Ok)
    }

    /// As the one of these that it fits best: without a value changing its kind, then by a schema,
    /// then as `{"ROOT": value}`, then for want of a schema, and last as any `json`. If none fits,
    /// the complaint is the first's.
    pub fn read_json(&self, value: Json<'_>, limits: &Limits) -> Result<Item, Huh> {
        let [first, _, ..] = self.0.as_slice() else {
            return self.0.first().unwrap_or(&Type::Any).read_json(value, limits);
        };
        let fit = |ty: &Type| {
            let plain = ty.read_json(value, limits).ok().map(|item| match ty {
                Type::Named(own) if own.contract.source().is_none() => (3, item),
                _ if ty.is_plain(JSON) && !value.is_string() => (4, item),
                _ => (u8::from(!is_alike(value, item.payload.json().view())), item),
            });
            let inner = Some(value)
                .filter(|object| object.members().nth(1).is_none())
                .and_then(|object| object.get(ty.root()?))
                .filter(|inner| inner.is_string() || !ty.is_plain(JSON));
            let tagged = inner.and_then(|inner| Some((2, ty.read_json(inner, limits).ok()?)));
            plain.into_iter().chain(tagged).min_by_key(|(rank, _)| *rank)
        };
        let mut fits: Vec<_> = self.0.iter().filter_map(fit).collect();
        fits.sort_by_key(|(rank, _)| *rank);
        match fits.as_slice() {
            [] => first.read_json(value, limits),
            [(best, one), (next, other), ..]
                if best == next && one.payload.root() != other.payload.root() =>
            {
                let (one, other) = (one.payload.root(), other.payload.root());
                let error = format!(
                    "this could be <{one}> or <{other}>: say which, as in {{\"{one}\": ...}}"
                );
                Err(Huh::invalid(error).with_attempt(&value.to_string()))
            }
            [(_, item), ..] => Ok(item.clone()),
        }
    }

    pub fn parse_json(&self, text: &str, limits: &Limits) -> Result<Item, Huh> {
        let value = JsonBuf::read(text.as_bytes()).map_err(|error| {
            Huh::new(Code::Malformed, format!("this is not JSON: {error}")).with_attempt(text)
        })?;
        self.read_json(value.view(), limits)
    }

    pub fn unexpected(&self, payload: &Payload) -> Huh {
        let fault = Fault::new(format!("it does not take <{}>", payload.root()));
        Huh::with_faults(Code::InvalidPayload, vec![fault.expecting(self.to_string())])
            .with_attempt(payload.xml())
    }
}

/// Whether no text in `given` has become a number or a boolean in `read`, nor the other way.
fn is_alike(given: Json<'_>, read: Json<'_>) -> bool {
    match (given.kind(), read.kind()) {
        (JsonKind::Object, JsonKind::Object) => {
            // To find a key in text is to read all that comes before it.
            let index: Option<HashMap<_, _>> =
                matches!(read, Json::Text(_)).then(|| read.members().collect());
            given.members().all(|(key, value)| {
                let other =
                    index.as_ref().map_or_else(|| read.get(&key), |all| all.get(&*key).copied());
                other.is_none_or(|other| is_alike(value, other))
            })
        }
        (JsonKind::Array, JsonKind::Array) => {
            given.items().zip(read.items()).all(|(a, b)| is_alike(a, b))
        }
        _ => given.is_string() == read.is_string(),
    }
}

impl Known {
    pub fn new(contracts: &[Arc<Contract>]) -> Self {
        let mut known = HashMap::new();
        // These two stand for whatever a listener or a barrier makes under their names.
        let open = ["result", TUPLE].map(built_in);
        let declared = contracts.iter().filter(|c| c.root() != TUPLE).map(|c| pipeline(c.clone()));
        for pipeline in declared.chain(open.into_iter().chain(BUILT_IN.iter()).cloned()) {
            known.entry(pipeline.contract.root().to_owned()).or_insert(pipeline);
        }
        Self(known)
    }

    pub fn get(&self, root: &str) -> Option<&Arc<Pipeline>> {
        self.0.get(root)
    }

    pub fn is_same_as(&self, other: &Self) -> bool {
        self.0.iter().all(|(root, own)| {
            other.get(root).is_some_and(|its| its.contract.same_as(&own.contract))
        })
    }

    /// A name, or a tuple of them such as `(pro, con)`.
    pub fn parse(&self, text: &str) -> Result<Type, String> {
        let named = |name: &str| {
            self.get(name.trim()).cloned().map(Type::Named).ok_or_else(|| {
                let hint = did_you_mean(name.trim(), self.0.keys().map(String::as_str));
                format!("\"{}\" is not under types, nor any listener's root tag{hint}", name.trim())
            })
        };
        match text.trim().strip_prefix('(').and_then(|rest| rest.strip_suffix(')')) {
            Some(parts) => parts
                .split(',')
                .map(|part| named(part).map(Types::one))
                .collect::<Result<_, _>>()
                .map(Type::Tuple),
            None => named(text),
        }
    }

    /// Gives a payload from outside the flow its parts, and the type of its name if it has none.
    pub fn adopt(&self, payload: Payload, limits: &Limits) -> Result<Item, Huh> {
        if payload.root() == TUPLE {
            let part = |xml: &String| {
                let root = crate::xml::local_part(&xml[1..crate::xml::name_end(xml, 1)]);
                self.adopt(Pipeline::open(root).check(xml, limits)?, limits)
            };
            return Item::tuple(
                payload.children().iter().map(part).collect::<Result<_, _>>()?,
                limits,
            );
        }
        let named = self
            .get(payload.root())
            .filter(|named| !payload.has_schema() && named.contract.source().is_some());
        // If it does not fit, whoever needs that type will say so.
        Ok(named
            .and_then(|named| named.check(payload.xml(), limits).ok())
            .unwrap_or(payload)
            .into())
    }
}

impl PartialEq for Type {
    fn eq(&self, other: &Self) -> bool {
        match (self, other) {
            (Self::Any, Self::Any) => true,
            (Self::Named(one), Self::Named(other)) => Arc::ptr_eq(&one.contract, &other.contract),
            (Self::Tuple(one), Self::Tuple(other)) => one == other,
            (Self::Json(one), Self::Json(other)) => one == other,
            _ => false,
        }
    }
}

impl std::fmt::Display for Type {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        match (self, self.root()) {
            (Self::Tuple(parts), _) => {
                write!(f, "({})", parts.iter().map(Types::to_string).collect::<Vec<_>>().join(", "))
            }
            (_, Some(root)) => write!(f, "<{root}>"),
            (_, None) => f.write_str("anything"),
        }
    }
}

impl std::fmt::Display for Types {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        let mut names: Vec<_> = self.0.iter().map(Type::to_string).collect();
        names.dedup();
        f.write_str(&if names.is_empty() { "nothing".into() } else { names.join(" or ") })
    }
}
