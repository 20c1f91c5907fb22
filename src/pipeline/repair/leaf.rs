//! Finds where a value ends, which is the hard part when the value may itself hold tags.

use super::repairer::{Repairer, Step, malformed};
use crate::pipeline::index::{folded, skip_layout};
use crate::pipeline::tag::{Kind, State, Tag, edits, same_name};
use crate::pipeline::{model_value, value};
use crate::xml::Problem;

impl<'a> Repairer<'_, 'a> {
    /// The value of a leaf, up to and with its close tag. `is_string`: it may hold tags as text.
    pub(super) fn leaf(&mut self, own: Tag<'a>, is_string: bool) -> Step {
        let index = self.index;
        let parent = self.open.len().checked_sub(2).map(|at| &self.open[at]);
        let among_children = parent.and_then(|parent| parent.elements).is_some_and(|e| !e.mixed);
        let mut closers = index.closers(own).peekable();
        let closer = match closers.peek().copied() {
            None if among_children => return self.unclosed_leaf(own, is_string),
            None => return Err(self.truncated(own)),
            Some(first) if !among_children => first,
            // A number holds no tags, so only the very next one can be its close tag.
            Some(first) if !is_string => match index.tags_from(own.end).next() {
                Some(next) if next.start == first.start => first,
                _ => return self.unclosed_leaf(own, is_string),
            },
            Some(first) => match closers.find(|closer| self.ends_value(closer.end)) {
                Some(closer) => self.check_within_parent(own, closer)?,
                None => {
                    self.at = first.end;
                    let parent = &self.open[self.open.len() - 2];
                    return Err(match index.closers(self.open[0].tag).next() {
                        Some(_) => self.misplaced(skip_layout(self.text, first.end), parent),
                        None => Problem::Truncated(format!("<{}>", parent.tag.name)),
                    });
                }
            },
        };
        self.value(own, closer.start, is_string)?;
        self.close_with(closer)
    }

    /// Whether what follows a close tag at `at` shows that the tag is structure and not text.
    fn ends_value(&mut self, at: usize) -> bool {
        let next = skip_layout(self.text, at);
        let unclosed_comment = self.text[next..].starts_with("<!--");
        self.bytes_read += 16 + if unclosed_comment { self.text.len() } else { next } - at;
        let depth = self.open.len() - 1;
        let (parent, outer) = self.open[..depth].split_last().expect("the leaf has a parent");
        match Tag::at(self.text, next) {
            // Giving up here, with a refusal, keeps the time linear.
            _ if unclosed_comment || self.bytes_read > 32 * self.text.len() => true,
            None => self.is_end(next),
            Some(tag) if tag.state == State::Cut => true,
            Some(tag) if tag.kind == Kind::Close => {
                parent.is_closed_by(tag) || self.closes_outer(tag, depth)
            }
            Some(tag) => {
                let parent_is_closed = self.index.closers(parent.tag).next().is_some();
                parent.has_field(tag.local())
                    || parent.elements.is_some_and(|elements| elements.open)
                    || (!parent_is_closed && outer.iter().any(|open| open.has_field(tag.local())))
            }
        }
    }

    /// Refuses a value in which an enclosing element closes and another like it opens: its close
    /// tag may well belong to that other one.
    fn check_within_parent(&self, own: Tag<'a>, closer: Tag<'a>) -> Result<Tag<'a>, Problem> {
        let inside = || self.index.tags_from(own.end).take_while(|tag| tag.start < closer.start);
        if inside().next().is_none() {
            return Ok(closer);
        }
        for outer in &self.open[..self.open.len() - 1] {
            let mut depth = 0_i64;
            for tag in inside().filter(|tag| same_name(tag.name, outer.tag.name)) {
                if tag.kind == Kind::Open && depth < 0 {
                    return Err(malformed(format!(
                        "<{}> is not closed before </{}>",
                        own.name, tag.name
                    )));
                }
                depth += i64::from(tag.kind == Kind::Open) - i64::from(tag.kind == Kind::Close);
            }
        }
        Ok(closer)
    }

    /// A value with no close tag of its own ends at a later sibling or at its parent's end.
    fn unclosed_leaf(&mut self, own: Tag<'a>, is_string: bool) -> Step {
        let depth = self.open.len() - 1;
        let siblings = self.open[depth - 1].next_names();
        let mut opened: foldhash::HashMap<_, usize> = foldhash::HashMap::default();
        let (mut stray, mut unclear) = (None, false);
        let stop = self.index.tags_from(own.end).find(|&tag| {
            if tag.is(Kind::Close) {
                match opened.get_mut(&folded(tag.name)).filter(|count| **count > 0) {
                    Some(count) => *count -= 1,
                    None if self.closes_outer(tag, depth) => return true,
                    None => unclear |= stray.replace(tag).is_some(),
                }
            } else if tag.state == State::Whole {
                // A tag of its own name may be text in a string, which then has the close tag.
                let is_doubtful = is_string
                    && tag.name == own.name
                    && stray.is_none()
                    && self.index.closers(tag).next().is_some();
                if siblings.contains(&tag.local()) && !is_doubtful {
                    return true;
                }
                unclear |= same_name(tag.name, own.name)
                    || self.open.iter().any(|open| open.has_room_for(tag.local()));
                *opened.entry(folded(tag.name)).or_default() += usize::from(tag.kind == Kind::Open);
            }
            false
        });
        let Some(stop) = stop else { return Err(self.truncated(own)) };
        // Any other unpaired close tag, or one that lacks its `>`, may be where the value ended.
        unclear |= match stray {
            Some(stray) => {
                skip_layout(self.text, stray.end) != stop.start
                    || (stop.kind == Kind::Close && edits(stray.name, own.name) > 1)
            }
            None => self.text[own.end..stop.start]
                .rsplit_once("</")
                .is_some_and(|(_, last)| !last.contains('>')),
        };
        if unclear {
            self.at = stop.start;
            return Err(malformed(format!(
                "<{0}> has no </{0}>, and where its value ends is unclear",
                own.name
            )));
        }
        if self.index.from_model {
            self.at = stop.start;
            self.check_unclosed(own, stray, stop)?;
        }
        self.guessed |= is_string;
        self.value(own, stray.unwrap_or(stop).start, is_string)?;
        match stray {
            Some(closer) => self.close_with(closer),
            None => self.supply_closer(),
        }
    }

    pub(super) fn value(&mut self, own: Tag<'a>, end: usize, is_string: bool) -> Step {
        self.at = end;
        if self.index.from_model {
            self.in_value = true;
            self.check_list_item(own, end)?;
            if self.is_literal(own, end, is_string) {
                self.check_hidden_closer(own, end)?;
                let repair =
                    model_value::string(&mut self.out, &self.text[own.end..end], own.name)?;
                self.note(repair, own.end);
                return Ok(());
            }
        }
        let mut inside = self.index.tags_from(own.end).take_while(|tag| tag.start < end);
        let has_markup = inside.any(|tag| tag.kind != Kind::Open && tag.end <= end);
        let reading = value::leaf(
            &mut self.out,
            &self.text[own.end..end],
            has_markup,
            is_string && !self.index.from_model,
        )?;
        self.guessed |= reading.differs_from_xml;
        self.note(reading.repair, own.end);
        Ok(())
    }

    pub(super) fn truncated(&self, own: Tag<'_>) -> Problem {
        let cdata = if self.index.ends_in_cdata { "a CDATA section in " } else { "" };
        Problem::Truncated(format!("{cdata}<{0}>, before any </{0}>", own.name))
    }
}
