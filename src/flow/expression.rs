//! CEL over a payload's typed fields.

use std::collections::HashMap;
use std::panic::{AssertUnwindSafe, catch_unwind};
use std::sync::{Arc, LazyLock, OnceLock};

use cel::common::ast::{CallExpr, EntryExpr, Expr, LiteralValue, operators};
use cel::common::types::{
    CelBool, CelDouble, CelInt, CelList, CelMap, CelNull, CelString, CelUInt, DYN_TYPE,
};
use cel::common::value::{CowVal, Val};
use cel::context::VariableResolver;
use cel::objects::Key;
use cel::{Context, Env, ExecutionError, IdedExpr, extensions};
use serde_json::{Number, Value};

use super::{Item, Mapping};
use crate::contract::{Json, Typing};

/// The whole payload, in an expression.
const SELF: &str = "self";

#[derive(Debug)]
pub(super) struct Expression {
    pub source: String,
    /// The fields that it reads by their bare names.
    pub fields: Vec<Field>,
    /// Whether it has a literal `null`.
    pub may_give_null: bool,
    tree: IdedExpr,
}

#[derive(Debug)]
pub(super) struct Field {
    pub name: String,
    /// Whether the expression has no value without it.
    pub is_needed: bool,
}

/// What an expression is found to hold.
#[derive(Default)]
struct Found {
    fields: Vec<Field>,
    has_null: bool,
}

impl Expression {
    pub fn compile(source: &str) -> Result<Self, String> {
        if source.len() > MAX_BYTES {
            return Err(format!("an expression may have at most {MAX_BYTES} bytes"));
        }
        // The parser takes far more stack for each level than a small thread has.
        let parse = || {
            ROOT.0.parser().max_recursion_depth(MAX_DEPTH as u16).parse(source).map_err(|errors| {
                let first = errors.errors.first().map(|error| (error.pos.1, &error.msg));
                first.map_or(String::new(), |(column, why)| format!("at column {column}: {why}"))
            })
        };
        let parsed = std::thread::scope(|scope| {
            std::thread::Builder::new()
                .stack_size(64 << 20)
                .spawn_scoped(scope, parse)
                .ok()?
                .join()
                .ok()
        });
        let mut tree =
            parsed.unwrap_or_else(|| Err("it cannot be read".into())).map_err(|why| {
                let hint = if why.contains("'= ") { "; equality is ==" } else { "" };
                let why = why.split(" expecting {").next().unwrap_or_default();
                format!("\"{source}\" does not compile, {why}{hint}")
            })?;
        let mut found = Found::default();
        prepare(&mut tree, &mut vec![SELF.into()], &mut found, 0)
            .map_err(|why| format!("\"{source}\" does not compile: {why}"))?;
        Ok(Self {
            source: source.into(),
            fields: found.fields,
            may_give_null: found.has_null,
            tree,
        })
    }

    pub fn holds(&self, item: &Item) -> Result<bool, String> {
        match self.evaluate(item)? {
            Value::Bool(verdict) => Ok(verdict),
            other => Err(format!(
                "it gives {}, not true or false",
                crate::xml::clip(&other.to_string(), 40)
            )),
        }
    }

    fn evaluate(&self, item: &Item) -> Result<Value, String> {
        let (fields, mut scope) = (
            Fields { item, source: &self.source, named: OnceLock::new() },
            ROOT.1.new_inner_scope(),
        );
        scope.set_variable_resolver(&fields);
        match catch_unwind(AssertUnwindSafe(|| scope.resolve(&self.tree))) {
            Ok(Ok(value)) => to_json(value),
            Ok(Err(
                ExecutionError::UndeclaredReference(name) | ExecutionError::NoSuchKey(name),
            )) => Err(format!("<{}> has no field \"{name}\"", item.payload.root())),
            Ok(Err(error)) => Err(error.to_string()),
            Err(_) => Err("the evaluator panicked".into()),
        }
    }
}

impl Mapping<Expression> {
    pub(super) fn apply(&self, item: &Item) -> Result<Value, String> {
        match self {
            Self::Whole(expression) => expression.evaluate(item),
            Self::Fields(fields) => {
                fields.iter().map(|(key, part)| Ok((key.clone(), part.apply(item)?))).collect()
            }
        }
    }

    /// The fields that it is known to set, each with its own mapping if it has one.
    pub(super) fn fields(&self) -> Vec<(&str, Option<&Self>)> {
        match self {
            Self::Fields(fields) => fields.iter().map(|(key, own)| (&**key, Some(own))).collect(),
            Self::Whole(Expression { tree: IdedExpr { expr: Expr::Map(map), .. }, .. }) => {
                let keys = map.entries.iter().filter_map(|entry| match &entry.expr {
                    EntryExpr::MapEntry(entry) => Some(&entry.key.expr),
                    EntryExpr::StructField(_) => None,
                });
                keys.filter_map(|key| match key {
                    Expr::Literal(LiteralValue::String(key)) => Some((key.inner(), None)),
                    _ => None,
                })
                .collect()
            }
            Self::Whole(_) => Vec::new(),
        }
    }

    pub(super) fn expressions(&self) -> Vec<&Expression> {
        match self {
            Self::Whole(expression) => vec![expression],
            Self::Fields(fields) => {
                fields.iter().flat_map(|(_, part)| part.expressions()).collect()
            }
        }
    }
}

/// Refuses unknown functions, notes the fields, and lets arithmetic mix integers with doubles.
fn prepare(
    tree: &mut IdedExpr,
    bound: &mut Vec<String>,
    found: &mut Found,
    depth: usize,
) -> Result<(), String> {
    if depth > MAX_DEPTH {
        return Err(format!("it is nested more than {MAX_DEPTH} deep"));
    }
    let (outer, earlier) = (bound.len(), found.fields.len());
    let may_skip_parts = match &tree.expr {
        Expr::Call(call) => BRANCHING.contains(&&*call.func_name),
        other => matches!(other, Expr::Comprehension(_)),
    };
    found.has_null |= matches!(tree.expr, Expr::Literal(LiteralValue::Null));
    let inner: Vec<&mut IdedExpr> = match &mut tree.expr {
        Expr::Ident(name) if !name.starts_with('@') && !bound.contains(name) => {
            found.fields.push(Field { name: name.clone(), is_needed: true });
            Vec::new()
        }
        Expr::Call(CallExpr { func_name: name, target, args }) => {
            let is_qualified = matches!(target.as_deref(), Some(IdedExpr { expr: Expr::Ident(space), .. }) if exists(&format!("{space}.{name}"), false));
            if ARITHMETIC.iter().any(|(operator, _)| operator == name) {
                name.insert(0, '@');
            } else if name.starts_with(char::is_alphabetic)
                && !is_qualified
                && !exists(name, target.is_some())
            {
                return Err(format!("there is no function {name}"));
            }
            target.as_deref_mut().filter(|_| !is_qualified).into_iter().chain(args).collect()
        }
        Expr::Comprehension(each) => {
            bound.extend(
                [&each.iter_var, &each.accu_var].into_iter().chain(&each.iter_var2).cloned(),
            );
            vec![
                &mut each.iter_range,
                &mut each.accu_init,
                &mut each.loop_cond,
                &mut each.loop_step,
                &mut each.result,
            ]
        }
        Expr::List(list) => list.elements.iter_mut().collect(),
        Expr::Map(map) => map
            .entries
            .iter_mut()
            .flat_map(|entry| match &mut entry.expr {
                EntryExpr::MapEntry(entry) => vec![&mut entry.key, &mut entry.value],
                EntryExpr::StructField(field) => vec![&mut field.value],
            })
            .collect(),
        Expr::Select(select) => vec![&mut select.operand],
        Expr::Struct(_) => return Err("an object is written {\"key\": value}".into()),
        _ => Vec::new(),
    };
    inner.into_iter().try_for_each(|inner| prepare(inner, bound, found, depth + 1))?;
    found.fields[earlier..].iter_mut().for_each(|field| field.is_needed &= !may_skip_parts);
    bound.truncate(outer);
    Ok(())
}

/// The crate has no list of its functions, so this tries a call.
fn exists(name: &str, is_method: bool) -> bool {
    let tree = |expr| IdedExpr { id: 0, expr };
    let target = is_method.then(|| Box::new(tree(Expr::Literal(LiteralValue::Null))));
    let call = tree(Expr::Call(CallExpr { func_name: name.into(), target, args: Vec::new() }));
    !matches!(ROOT.1.resolve(&call), Err(ExecutionError::UndeclaredReference(_)))
}

static ROOT: LazyLock<(Arc<Env>, Context<'static, 'static>)> = LazyLock::new(|| {
    let mut env = Env::stdlib();
    let libraries = [extensions::strings, extensions::lists, extensions::math];
    libraries
        .into_iter()
        .try_for_each(|library| env.add_extension(library))
        .expect("no name is taken");
    for (operator, function) in ARITHMETIC {
        env.add_overload(&format!("@{operator}"), operator, vec![DYN_TYPE, DYN_TYPE], function)
            .expect("no name is taken");
    }
    let env = Arc::new(env);
    (env.clone(), Context::with_env(env))
});

macro_rules! widening {
    ($operator:expr, $view:ident, $method:ident) => {
        ($operator, |arguments| {
            let (left, right) = (arguments[0].as_ref(), arguments[1].as_ref());
            let (wide_left, wide_right) = (widened(left, right), widened(right, left));
            let left = wide_left.as_ref().map_or(left, |wide| wide as &dyn Val);
            let right = wide_right.as_ref().map_or(right, |wide| wide as &dyn Val);
            let unfit = || {
                let types = [left, right].map(|value| value.get_type().name().to_owned());
                ExecutionError::no_such_overload($operator, types.into())
            };
            Ok(CowVal::Owned(left.$view().ok_or_else(unfit)?.$method(right)?.into_owned()))
        })
    };
}

/// Plain CEL refuses `price * 2` where `price` is a double.
const ARITHMETIC: [(&str, cel::common::functions::Function); 4] = [
    widening!(operators::ADD, as_adder, add),
    widening!(operators::SUBSTRACT, as_subtractor, sub),
    widening!(operators::MULTIPLY, as_multiplier, mul),
    widening!(operators::DIVIDE, as_divider, div),
];

fn widened(value: &dyn Val, other: &dyn Val) -> Option<CelDouble> {
    other.downcast_ref::<CelDouble>()?;
    Some((*value.downcast_ref::<CelInt>()?.inner() as f64).into())
}

/// Only what an expression names is converted.
struct Fields<'a> {
    item: &'a Item,
    source: &'a str,
    /// Of a large payload, the members whose keys the source spells.
    named: OnceLock<Option<Value>>,
}

impl Fields<'_> {
    fn get(&self, name: &str) -> Option<&Value> {
        let named = self.named.get_or_init(|| {
            let json = self.item.value();
            let text @ Json::Text(_) = json.view() else { return None };
            let words: Vec<_> =
                self.source.split(|c: char| !c.is_alphanumeric() && c != '_').collect();
            let named =
                text.members().filter(|(key, _)| key.split('.').all(|own| words.contains(&own)));
            Some(
                named.map(|(key, value)| (key.into_owned(), value.parsed().into_owned())).collect(),
            )
        });
        named.as_ref().unwrap_or_else(|| self.item.single_value()).get(name)
    }
}

impl VariableResolver for Fields<'_> {
    fn resolve<'b>(&'b self, name: &str) -> Option<CowVal<'b, 'b>> {
        Some(CowVal::Owned(match self.item.parts() {
            _ if name == SELF => whole(self.item),
            Some(parts) => whole(parts.iter().find(|part| part.payload.root() == name)?),
            None => from_json(self.get(name)?, typing(self.item).member(name)),
        }))
    }
}

fn typing(item: &Item) -> Typing<'_> {
    item.payload.contract().map_or(Typing::Unknown, |contract| contract.typing())
}

fn whole(item: &Item) -> Box<dyn Val + '_> {
    match item.parts() {
        Some(parts) => Box::new(CelList::from(parts.iter().map(whole).collect::<Vec<_>>())),
        None => from_json(item.single_value(), typing(item)),
    }
}

fn from_json<'v>(value: &'v Value, typing: Typing<'_>) -> Box<dyn Val + 'v> {
    match value {
        Value::Null => Box::new(CelNull),
        Value::Bool(truth) => Box::new(CelBool::from(*truth)),
        Value::String(text) => Box::new(CelString::from(text.as_str())),
        Value::Number(number) => match (typing.is_fractional(), number.as_i64(), number.as_u64()) {
            (false, Some(whole), _) => Box::new(CelInt::from(whole)),
            (false, _, Some(large)) => Box::new(CelUInt::from(large)),
            _ => Box::new(CelDouble::from(number.as_f64().unwrap_or(f64::NAN))),
        },
        Value::Array(items) => Box::new(CelList::from(
            items.iter().map(|item| from_json(item, typing.item())).collect::<Vec<_>>(),
        )),
        Value::Object(members) => {
            let members = members
                .iter()
                .map(|(key, value)| (key.as_str().into(), from_json(value, typing.member(key))));
            Box::new(CelMap::from(members.collect::<HashMap<_, _>>()))
        }
    }
}

fn to_json(value: cel::Value) -> Result<Value, String> {
    Ok(match value {
        cel::Value::Null => Value::Null,
        cel::Value::Bool(truth) => truth.into(),
        cel::Value::Int(number) => number.into(),
        cel::Value::UInt(number) => number.into(),
        cel::Value::Float(number) => {
            Number::from_f64(number).ok_or_else(|| format!("it gives {number}"))?.into()
        }
        cel::Value::String(text) => Arc::unwrap_or_clone(text).into(),
        cel::Value::List(items) => {
            Arc::unwrap_or_clone(items).into_iter().map(to_json).collect::<Result<_, _>>()?
        }
        cel::Value::Map(map) => {
            // The crate's order is random, and a flow must give the same output for the same input.
            let mut members: Vec<_> = Arc::unwrap_or_clone(map.map).into_iter().collect();
            members.sort_unstable_by(|one, other| one.0.cmp(&other.0));
            let member = |(key, value)| match key {
                Key::String(key) => Ok((Arc::unwrap_or_clone(key), to_json(value)?)),
                key => Ok::<_, String>((key.to_string(), to_json(value)?)),
            };
            members.into_iter().map(member).collect::<Result<_, _>>()?
        }
        other => return Err(format!("it gives a {}, which no payload can hold", other.type_of())),
    })
}

const BRANCHING: [&str; 3] =
    [operators::CONDITIONAL, operators::LOGICAL_AND, operators::LOGICAL_OR];
const MAX_BYTES: usize = 8 << 10;
/// The evaluator recurses, on a thread with a stack of 2 MiB.
const MAX_DEPTH: usize = 48;
