//! What each primitive does with the messages that have reached it.

use super::{End, Event, Inlet, Lineage, Machine, Token};
use crate::contract::JsonBuf;
use crate::flow::Item;
use crate::flow::graph::{OUTPUT, Op};
use crate::flow::ports::DATA;
use crate::message::Huh;

impl Machine {
    pub(super) fn fire(&mut self, at: usize, op: &Op) -> Result<(), Huh> {
        match op {
            Op::Call(..) => {
                self.end_if_drained(at);
                return Ok(());
            }
            Op::Barrier => {
                while self.states[at].inlets.iter().all(|inlet| !inlet.queue.is_empty()) {
                    let token = self.round(at)?;
                    self.emit(at, DATA, token)?;
                }
            }
            _ => {
                for inlet in 0..self.states[at].inlets.len() {
                    while let Some(Token { item, lineage }) =
                        self.states[at].inlets[inlet].queue.pop_front()
                    {
                        match self.apply(at, op, item)? {
                            Some(item) if at == OUTPUT => self.events.push(Event::Output(item)),
                            Some(item) => self.emit(at, DATA, Token { item, lineage })?,
                            None => {}
                        }
                    }
                }
            }
        }
        // A plain merge has one inlet, so only a barrier and a merge_any end with the first.
        let inlets = &self.states[at].inlets;
        if let Some(end) = inlets
            .iter()
            .filter_map(Inlet::ended)
            .max()
            .or(inlets.is_empty().then_some(End::Finished))
        {
            self.stop(at, end);
        }
        Ok(())
    }

    fn apply(&mut self, at: usize, op: &Op, item: Item) -> Result<Option<Item>, Huh> {
        let limits = &self.limits.text;
        Ok(Some(match op {
            Op::Pass | Op::Seed(_) | Op::MergeAny => item,
            Op::Check(types) => match types.conform(item.clone(), limits) {
                Ok(item) => item,
                Err(huh) => return self.is_filtered_out(at, &[item]).then_some(None).ok_or(huh),
            },
            Op::Only(types) if types.0.iter().any(|ty| ty.root() == Some(item.payload.root())) => {
                item
            }
            Op::Filter(expression) => match expression.holds(&item) {
                Ok(verdict) => return Ok(verdict.then_some(item)),
                Err(why) => {
                    self.states[at].unjudged.get_or_insert((0, why)).0 += 1;
                    return Ok(None);
                }
            },
            Op::Map { mapping, takes, gives } => {
                let item =
                    if let Some(types) = takes { types.conform(item, limits)? } else { item };
                let value = mapping
                    .apply(&item)
                    .map_err(|why| Huh::failed(why).with_attempt(item.payload.xml()))?;
                gives.read_json((&value).into(), limits)?
            }
            Op::Project(index) => {
                item.parts().and_then(|parts| parts.get(*index)).cloned().ok_or_else(|| {
                    Huh::invalid(format!("this is not a tuple with a part {index}"))
                        .with_attempt(item.payload.xml())
                })?
            }
            Op::FormatJson => item.into_json(limits)?,
            Op::ParseJson { gives, is_guess } => match item.original().filter(|_| *is_guess) {
                Some(original) => original.clone(),
                None => match gives.parse_json(&item.payload.text(), limits) {
                    Ok(item) => item,
                    Err(huh) => {
                        let value = JsonBuf::read(item.payload.text().as_bytes()).ok();
                        let untyped = value.and_then(|value| Item::json(value.view(), limits).ok());
                        let is_dropped = self.is_filtered_out(at, untyped.as_slice());
                        return is_dropped.then_some(None).ok_or(huh);
                    }
                },
            },
            Op::Only(_) | Op::Discard | Op::Empty | Op::Barrier | Op::Call(..) => return Ok(None),
        }))
    }

    /// Whether filters drop a message that is not of the type that node `at` gives, in each of its
    /// `readings`, before any step needs that type. If so, they count it as their own.
    pub(super) fn is_filtered_out(&mut self, at: usize, readings: &[Item]) -> bool {
        let each = readings.iter().map(|item| self.graph.filters_dropping(at, item));
        let Some(filters) = each.collect::<Option<Vec<_>>>().and_then(|all| all.into_iter().next())
        else {
            return false;
        };
        for (filter, why) in filters {
            if let Some(why) = why {
                self.states[filter].unjudged.get_or_insert((0, why)).0 += 1;
            }
        }
        true
    }

    /// A tuple carries on from its freshest part. A running total can thus go round once for every
    /// input, while a loop that feeds only on itself still meets its limit.
    fn round(&mut self, at: usize) -> Result<Token, Huh> {
        let tokens: Vec<_> =
            self.states[at].inlets.iter_mut().filter_map(|inlet| inlet.queue.pop_front()).collect();
        let lineages = tokens.iter().map(|token| &token.lineage);
        let input = lineages.clone().map(|lineage| lineage.input).max().unwrap_or_default();
        let freshest = lineages.min_by_key(|lineage| lineage.rounds).cloned().unwrap_or_default();
        let item =
            Item::tuple(tokens.into_iter().map(|token| token.item).collect(), &self.limits.text)?;
        Ok(Token { item, lineage: Lineage { input, ..freshest } })
    }
}
