//! The listener's name and the root tag of each member of a group.

use std::collections::HashMap;

use crate::contract::element_name;
use crate::kinds::Member;
use crate::message;

pub(super) struct Named {
    pub name: String,
    pub root: String,
    pub member: Member,
}

/// A member's tag is its own name, unless a member of another group could have that tag too. It is
/// then `GROUP.MEMBER`, since no one chose that one call should run on both.
/// No member gets one of the tags that are `taken`.
pub(super) fn name<'a>(
    groups: HashMap<&'a str, Vec<Member>>,
    taken: &[&str],
) -> HashMap<&'a str, Vec<Named>> {
    let mut claims: HashMap<String, Vec<&str>> = HashMap::new();
    for (group, members) in &groups {
        for own in members.iter().map(|member| element_name(&member.name)) {
            for tag in [element_name(&format!("{group}.{own}")), own] {
                claims.entry(tag).or_default().push(group);
            }
        }
    }
    let named = |group: &str, member: Member| {
        let own = element_name(&member.name);
        let name = format!("{group}.{own}");
        let is_shared = claims.get(&own).is_some_and(|all| all.iter().any(|other| *other != group));
        let root = if is_shared || taken.contains(&&*own) || message::is_reserved(&own) {
            element_name(&name)
        } else {
            own
        };
        Named { name, root, member }
    };
    let all = groups.into_iter().map(|(group, members)| {
        (group, members.into_iter().map(|member| named(group, member)).collect())
    });
    all.collect()
}
