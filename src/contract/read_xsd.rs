//! Reads the shape of a schema that the validator has already found to be sound.

use std::collections::HashMap;

use super::annotations;
use super::shape::{
    ANY_TYPE, Attribute, Content, Elements, Field, List, Particle, Shape, Term, Type, TypeId,
    UNBOUNDED,
};
use super::simple_type::{Bound, Simple};
use super::source::{SchemaError, Source, XSD_NAMESPACE};
use super::xsd_node::{Name, XsdNode};

pub(super) fn read(source: &Source) -> Result<Shape, SchemaError> {
    let documents = source.documents.iter().map(|d| d.parse()).collect::<Result<Vec<_>, _>>()?;
    let mut reader = Reader { types: vec![Type::default()], ..Reader::default() };
    for (number, (document, file)) in documents.iter().zip(&source.documents).enumerate() {
        let root = document.root();
        let schema = XsdNode { element: root, root, number, inherited: &file.inherited_namespace };
        let redefined = schema.parts().filter(|part| part.is("redefine")).flat_map(XsdNode::parts);
        reader.definitions.extend(redefined.chain(schema.parts()).filter(|d| d.has("name")));
    }
    reader.shape()
}

#[derive(Default)]
struct Reader<'d> {
    /// The named, global definitions. A redefinition comes before its original.
    definitions: Vec<XsdNode<'d>>,
    by_name: HashMap<Name<'d>, Vec<XsdNode<'d>>>,
    types: Vec<Type>,
    ids: HashMap<(usize, usize), TypeId>,
    /// Types that have an id and are still to be read, which is how cycles end.
    unread: Vec<(TypeId, XsdNode<'d>)>,
    /// XSD lets a type be missing until a document needs it, but it is nearly always a slip.
    undefined: Option<&'d str>,
    depth: usize,
    steps: usize,
}

impl<'d> Reader<'d> {
    fn shape(mut self) -> Result<Shape, SchemaError> {
        let definitions = self.definitions.clone();
        for &definition in &definitions {
            self.by_name.entry(definition.name()).or_default().push(definition);
        }
        let (mut globals, mut named) = (Vec::new(), HashMap::new());
        for definition in definitions {
            let (namespace, name) = definition.name();
            if definition.is("element") {
                globals.push(self.field(definition, namespace));
            } else if TYPES.contains(&definition.element.local()) {
                let id = self.id_of(definition);
                named.entry((namespace.to_owned(), name.to_owned())).or_insert(id);
            }
        }
        while let Some((id, definition)) = self.unread.pop() {
            self.types[id] = self.read_type(definition);
        }
        if self.steps > MAX_STEPS {
            let reason = "the schema's groups and derivations expand beyond all use".to_owned();
            return Err(SchemaError { reason });
        }
        if let Some(name) = self.undefined {
            return Err(SchemaError { reason: format!("the type {name} is not defined") });
        }
        let counted =
            self.types.iter().any(|ty| matches!(&ty.content, Content::Elements(e) if e.counted));
        let has_tokens = self.types.iter().any(Type::is_token);
        let is_exact = self.types.iter().any(|ty| ty.json_field().is_some());
        Ok(Shape { types: self.types, globals, named, counted, has_tokens, is_exact })
    }

    /// The definition that `name` refers to. Inside a redefinition, its own name is the original's.
    fn find(&self, kinds: &[&str], from: XsdNode<'d>, name: &'d str) -> Option<XsdNode<'d>> {
        let named = self.by_name.get(&from.resolve(name))?.iter().copied();
        let all: Vec<_> = named.filter(|part| kinds.contains(&part.element.local())).collect();
        let own = all.iter().position(|part| part.contains(from) && !from.is("element"));
        own.and_then(|own| all.get(own + 1)).or(all.first()).copied()
    }

    /// Follows a reference between definitions, unless too many have been followed.
    fn follow<T: Default>(&mut self, read: impl FnOnce(&mut Self) -> T) -> T {
        self.steps += if self.depth < MAX_DEPTH { 1 } else { MAX_STEPS };
        if self.steps > MAX_STEPS {
            return T::default();
        }
        self.depth += 1;
        let result = read(self);
        self.depth -= 1;
        result
    }

    fn id_of(&mut self, definition: XsdNode<'d>) -> TypeId {
        *self.ids.entry((definition.number, definition.element.index)).or_insert_with(|| {
            self.unread.push((self.types.len(), definition));
            self.types.push(Type::default());
            self.types.len() - 1
        })
    }

    fn field(&mut self, declaration: XsdNode<'d>, namespace: &str) -> Field {
        let typed = self.type_definition(declaration);
        Field {
            ty: typed.map_or(ANY_TYPE, |definition| self.id_of(definition)),
            fixed: declaration.get("fixed").map(str::to_owned),
            default: declaration.get("default").map(str::to_owned),
            nillable: declaration.flag("nillable"),
            documentation: declaration.documentation().or_else(|| typed?.documentation()),
            ..annotations::field(declaration, namespace)
        }
    }

    /// Where an element's type is defined; for a built-in type, the declaration that names it.
    fn type_definition(&mut self, declaration: XsdNode<'d>) -> Option<XsdNode<'d>> {
        if let Some(name) = declaration.get("type") {
            return self.find(&TYPES, declaration, name).or(Some(declaration));
        }
        declaration.part(&TYPES).or_else(|| {
            let head =
                self.find(&["element"], declaration, declaration.get("substitutionGroup")?)?;
            self.follow(|reader| reader.type_definition(head))
        })
    }

    fn named_type(&mut self, from: XsdNode<'d>, name: &'d str) -> Type {
        match (self.find(&TYPES, from, name), from.resolve(name).1) {
            (Some(definition), _) => self.follow(|reader| reader.read_type(definition)),
            (None, _) if from.resolve(name).0 != XSD_NAMESPACE => {
                self.undefined.get_or_insert(name);
                Type::default()
            }
            (None, "anyType") => Type::default(),
            (None, built_in) => text_type(Simple::built_in(built_in)),
        }
    }

    fn read_type(&mut self, definition: XsdNode<'d>) -> Type {
        let mut ty = match (definition.element.local(), definition.get("type")) {
            ("complexType", _) => self.complex(definition),
            (_, Some(built_in)) => self.named_type(definition, built_in),
            _ => text_type(self.simple(definition)),
        };
        (ty.json, ty.union) = (annotations::json_form(definition), annotations::union(definition));
        ty.concrete_type = definition.flag("abstract").then(|| self.derived(definition)).flatten();
        ty
    }

    /// A concrete type that derives directly from `base`.
    fn derived(&self, base: XsdNode<'d>) -> Option<(String, String)> {
        let found = self.definitions.iter().find(|candidate| {
            let step = candidate.part(&CONTENTS).and_then(|content| content.part(&DERIVATIONS));
            let named = step.and_then(|step| Some(step.resolve(step.get("base")?)));
            !candidate.flag("abstract") && named == Some(base.name())
        })?;
        Some((found.name().0.to_owned(), found.name().1.to_owned()))
    }

    fn complex(&mut self, definition: XsdNode<'d>) -> Type {
        let wrapper = definition.part(&CONTENTS);
        let step = wrapper.and_then(|wrapper| wrapper.part(&DERIVATIONS));
        let base = step.and_then(|step| Some(self.named_type(step, step.get("base")?)));
        let Type { mut attributes, content: base, .. } = base.unwrap_or_default();
        let body = step.unwrap_or(definition);
        self.attributes(body, &mut attributes);
        let content = match base {
            Content::Text(simple) => Content::Text(Box::new(self.restrict(*simple, body))),
            _ if wrapper.is_some_and(|wrapper| wrapper.is("simpleContent")) => {
                Content::Text(Box::new(self.restrict(Simple::built_in("string"), body)))
            }
            Content::Any if body.is("extension") => Content::Any,
            inherited => {
                let mut elements = match inherited {
                    Content::Elements(elements) if body.is("extension") => elements,
                    _ => Elements::default(),
                };
                elements.mixed |=
                    definition.flag("mixed") || wrapper.is_some_and(|w| w.flag("mixed"));
                self.children(body, &mut elements);
                Content::Elements(elements)
            }
        };
        for attribute in &mut attributes {
            let clash =
                matches!(&content, Content::Elements(e) if e.position(&attribute.name).is_some());
            attribute.key = format!("{}{}", if clash { "@" } else { "" }, attribute.name);
        }
        Type { attributes, content, ..Type::default() }
    }

    /// Adds the particle in `body` to whatever children were inherited.
    fn children(&mut self, body: XsdNode<'d>, elements: &mut Elements) {
        let own = body.part(&PARTICLES).map(|part| self.particle(part, elements));
        let parts = [std::mem::take(&mut elements.model)].into_iter().chain(own).collect();
        elements.model.term = Term::Sequence(parts);
        if elements.counted {
            return;
        }
        for (number, field) in elements.fields.iter_mut().enumerate() {
            (field.min, field.max) = elements.model.occurrences(number);
            if field.max > 1 && field.list == List::No {
                field.list = List::Always;
            }
        }
    }

    fn particle(&mut self, part: XsdNode<'d>, elements: &mut Elements) -> Particle {
        let (min, max) = (count(part.get("minOccurs")), count(part.get("maxOccurs")));
        let term = match part.element.local() {
            _ if max == 0 => return Particle::default(),
            "element" => self.element(part, elements),
            "any" => {
                elements.open = true;
                Term::Wildcard(admitted_namespace(part).to_owned())
            }
            "group" => {
                let group = part.get("ref").and_then(|name| self.find(&["group"], part, name));
                let Some(inner) = group.and_then(|group| group.part(&PARTICLES)) else {
                    return Particle::default();
                };
                self.follow(|reader| reader.particle(inner, elements)).term
            }
            kind => {
                let inner = part.parts().filter(|part| !part.is("annotation"));
                let parts = inner.map(|part| self.follow(|r| r.particle(part, elements))).collect();
                match kind {
                    "choice" => Term::Choice(parts),
                    "all" => Term::All(parts),
                    _ => Term::Sequence(parts),
                }
            }
        };
        Particle { term, min, max }
    }

    fn element(&mut self, part: XsdNode<'d>, elements: &mut Elements) -> Term {
        let Some(head) = part.get("ref").and_then(|name| self.find(&["element"], part, name))
        else {
            let mut field = self.field(part, part.local_namespace("elementFormDefault"));
            if let Some((min, max)) = part.annotated("occurs").and_then(|o| o.split_once(' ')) {
                (field.min, field.max, elements.counted) =
                    (count(Some(min)), count(Some(max)), true);
            }
            return add_field(elements, field);
        };
        let mut group = vec![head];
        let mut next = 0;
        while let Some(name) = group.get(next).map(|member| member.name()) {
            group.extend(self.definitions.iter().filter(|member| {
                member.get("substitutionGroup").is_some_and(|head| member.resolve(head) == name)
            }));
            next += 1;
        }
        elements.open |= group.len() > 1;
        let members = group.into_iter().filter(|member| !member.flag("abstract")).map(|member| {
            let term = add_field(elements, self.field(member, member.target()));
            Particle { term, min: 1, max: 1 }
        });
        Term::Choice(members.collect())
    }

    fn attributes(&mut self, body: XsdNode<'d>, attributes: &mut Vec<Attribute>) {
        for part in body.parts().filter(|part| part.is("attribute") || part.is("attributeGroup")) {
            let referred = part.get("ref");
            let global = referred.and_then(|name| self.find(&[part.element.local()], part, name));
            if part.is("attributeGroup") {
                global.inspect(|&group| self.follow(|reader| reader.attributes(group, attributes)));
                continue;
            }
            let declaration = global.unwrap_or(part);
            let (namespace, name) = match referred {
                Some(name) => part.resolve(name),
                None => (part.local_namespace("attributeFormDefault"), part.name().1),
            };
            attributes.retain(|known| (&*known.namespace, &*known.name) != (namespace, name));
            let either = |key| part.get(key).or(declaration.get(key)).map(str::to_owned);
            if part.get("use") != Some("prohibited") {
                attributes.push(Attribute {
                    name: name.to_owned(),
                    namespace: namespace.to_owned(),
                    key: name.to_owned(),
                    simple: self.simple_of(declaration, "type"),
                    required: part.get("use") == Some("required"),
                    fixed: either("fixed"),
                    default: either("default"),
                    documentation: declaration.documentation(),
                });
            }
        }
    }

    /// The simple type that `part` names in `attribute` or holds inline.
    fn simple_of(&mut self, part: XsdNode<'d>, attribute: &str) -> Simple {
        match (part.get(attribute), part.part(&["simpleType"])) {
            (Some(name), _) => self.named_simple(part, name),
            (None, Some(inline)) => self.simple(inline),
            (None, None) => Simple::built_in("anySimpleType"),
        }
    }

    fn named_simple(&mut self, from: XsdNode<'d>, name: &'d str) -> Simple {
        match self.named_type(from, name).content {
            Content::Text(simple) => *simple,
            _ => Simple::built_in("anySimpleType"),
        }
    }

    fn simple(&mut self, definition: XsdNode<'d>) -> Simple {
        match definition.part(&["restriction", "list", "union"]) {
            Some(list) if list.is("list") => Simple {
                item: Some(Box::new(self.simple_of(list, "itemType"))),
                ..Simple::default()
            },
            Some(union) if union.is("union") => {
                let names = union.get("memberTypes").unwrap_or_default().split_whitespace();
                let mut members: Vec<_> =
                    names.map(|name| self.named_simple(union, name)).collect();
                let inline = union.parts().filter(|part| part.is("simpleType"));
                members.extend(inline.map(|part| self.simple(part)));
                Simple { members, ..Simple::default() }
            }
            Some(restriction) => {
                let mut base = self.simple_of(restriction, "base");
                base.is_trimmed |= definition.annotated("trim").is_some();
                narrow(base, restriction)
            }
            None => Simple::built_in("anySimpleType"),
        }
    }

    /// Simple content, which may swap the inherited type for an inline one before narrowing it.
    fn restrict(&mut self, inherited: Simple, step: XsdNode<'d>) -> Simple {
        narrow(step.part(&["simpleType"]).map_or(inherited, |inline| self.simple(inline)), step)
    }
}

fn narrow(mut simple: Simple, restriction: XsdNode<'_>) -> Simple {
    let (mut enumeration, mut patterns) = (Vec::new(), Vec::new());
    for facet in restriction.parts() {
        let Some(value) = facet.get("value") else { continue };
        let number = value.trim().parse::<usize>().ok();
        let least = |inherited: Option<usize>| inherited.into_iter().chain(number).min();
        let bound = |inclusive| Some(Bound { value: value.trim().to_owned(), inclusive });
        match facet.element.local() {
            "enumeration" => enumeration.push(value.to_owned()),
            "pattern" => patterns.push(value),
            "minInclusive" => simple.min = bound(true),
            "minExclusive" => simple.min = bound(false),
            "maxInclusive" => simple.max = bound(true),
            "maxExclusive" => simple.max = bound(false),
            "length" => {
                (simple.min_length, simple.max_length) =
                    (simple.min_length.max(number), least(simple.max_length))
            }
            "minLength" => simple.min_length = simple.min_length.max(number),
            "maxLength" => simple.max_length = least(simple.max_length),
            "totalDigits" => simple.total_digits = least(simple.total_digits),
            "fractionDigits" => simple.fraction_digits = least(simple.fraction_digits),
            _ => {}
        }
    }
    if !enumeration.is_empty() {
        simple.enumeration = enumeration;
    }
    if !patterns.is_empty() {
        simple.patterns.push(patterns.join("|"));
    }
    simple
}

fn add_field(elements: &mut Elements, field: Field) -> Term {
    let same = |known: &Field| known.name == field.name && known.namespace == field.namespace;
    Term::Field(elements.fields.iter().position(same).unwrap_or_else(|| {
        elements.fields.push(field);
        elements.fields.len() - 1
    }))
}

fn admitted_namespace(wildcard: XsdNode<'_>) -> &str {
    match wildcard.get("namespace").and_then(|list| list.split_whitespace().next()) {
        None | Some("##any" | "##targetNamespace") => wildcard.target(),
        Some("##local") => "",
        Some("##other") => "urn:example",
        Some(namespace) => namespace,
    }
}

fn count(text: Option<&str>) -> u32 {
    text.map_or(1, |text| text.trim().parse().unwrap_or(UNBOUNDED))
}

fn text_type(simple: Simple) -> Type {
    Type { content: Content::Text(Box::new(simple)), ..Type::default() }
}

const TYPES: [&str; 2] = ["complexType", "simpleType"];
const CONTENTS: [&str; 2] = ["complexContent", "simpleContent"];
const DERIVATIONS: [&str; 2] = ["extension", "restriction"];
const PARTICLES: [&str; 4] = ["sequence", "choice", "all", "group"];
/// Groups that each use the last one twice grow exponentially; these stop them, and spare the stack.
const MAX_STEPS: usize = 2_000_000;
const MAX_DEPTH: usize = 100;
