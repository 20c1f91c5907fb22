//! The redirections that the host makes for a shell, and undoes when their command has ended.

use std::collections::BTreeMap;
use std::sync::Arc;

use super::descriptor::{Open, Stream, Table};
use super::errno::{Called, INVAL};
use super::tree::{Reservation, Resource, Tree};

#[derive(Default)]
pub(super) struct Redirections {
    /// The descriptors in which the shell has saved others, to put them back later.
    pub saved: Vec<u32>,
    /// The commands that are running, outermost first.
    frames: Vec<Frame>,
    /// What the user calls 3 to 9. In the table, those numbers are taken.
    others: BTreeMap<u32, Open>,
}

struct Frame {
    /// It ends when the shell puts this saved descriptor back. With none, its changes last.
    marker: Option<u32>,
    /// `$?` from before the command.
    status: u32,
    /// The descriptors that the shell is using as stdin and stdout.
    standard: [u32; 2],
    pending: Vec<Change>,
    replaced: Vec<(Slot, Option<Open>)>,
    fds: Reservation,
}

pub(super) struct Change {
    /// As the user knows it.
    pub fd: u32,
    /// `None` closes it.
    pub open: Option<Open>,
    pub truncates: bool,
}

#[derive(Clone, Copy)]
enum Slot {
    Table(u32),
    Other(u32),
}

pub(super) const MAX_FD: u32 = 9;

impl Redirections {
    /// Unless the changes are to last, the shell has just saved its stderr as a marker.
    pub fn begin(
        &mut self,
        (tree, table): (&Arc<Tree>, &mut Table),
        standard: [u32; 2],
        status: u32,
        lasts: bool,
    ) -> Called<()> {
        let marker = if lasts { None } else { Some(*self.saved.last().ok_or(INVAL)?) };
        marker.map_or(Ok(()), |saved| table.duplicate(saved, 2))?;
        // A frame counts, so that their number is bounded.
        let (fds, pending, replaced) = (tree.reserve(Resource::Fds, 1)?, Vec::new(), Vec::new());
        self.frames.push(Frame { marker, status, standard, pending, replaced, fds });
        Ok(())
    }

    /// What `fd` will stand for, after the changes so far.
    pub fn get(&self, table: &Table, fd: u32) -> Option<Open> {
        let frame = self.frames.last()?;
        match (frame.pending.iter().rfind(|change| change.fd == fd), frame.slots(fd)[0]) {
            (Some(change), _) => change.open.clone(),
            (_, Slot::Table(fd)) => table.get(fd).ok().cloned(),
            (_, Slot::Other(fd)) => self.others.get(&fd).cloned(),
        }
    }

    pub fn add(&mut self, change: Change) -> Called<()> {
        let frame = self.frames.last_mut().ok_or(INVAL)?;
        frame.fds.grow(change.open.iter().len())?;
        frame.pending.retain(|own| own.fd != change.fd || own.truncates);
        frame.pending.push(change);
        Ok(())
    }

    pub fn status(&self) -> Called<u32> {
        Ok(self.frames.last().ok_or(INVAL)?.status)
    }

    /// Makes the changes, and gives the status from before them.
    pub fn apply(&mut self, table: &mut Table) -> Called<u32> {
        let frame = self.frames.last_mut().ok_or(INVAL)?;
        for Change { fd, open, truncates } in std::mem::take(&mut frame.pending) {
            if let (true, Some(Open::File(file, _))) = (truncates, &open) {
                file.set_len(0)?;
            }
            for slot in frame.slots(fd) {
                let old = replace(table, &mut self.others, slot, open.clone())?;
                frame.replaced.push((slot, old));
            }
        }
        let status = frame.status;
        self.give_up();
        Ok(status)
    }

    /// Forgets an `exec`, which has no marker to end it.
    pub fn give_up(&mut self) {
        self.frames.pop_if(|frame| frame.marker.is_none());
    }

    /// Undoes the changes of the command whose marker is `saved`, if there is one.
    pub fn end(&mut self, table: &mut Table, saved: u32) {
        let Some(first) = self.frames.iter().position(|own| own.marker == Some(saved)) else {
            return;
        };
        let replaced = self.frames.drain(first..).flat_map(|frame| frame.replaced);
        for (slot, open) in replaced.rev() {
            replace(table, &mut self.others, slot, open).ok();
        }
    }
}

impl Frame {
    /// The shell's builtins read descriptor 0, whichever it gives its programs.
    fn slots(&self, fd: u32) -> Vec<Slot> {
        match fd {
            0 => vec![Slot::Table(self.standard[0]), Slot::Table(0)],
            1 => vec![Slot::Table(self.standard[1])],
            2 => vec![Slot::Table(2)],
            _ => vec![Slot::Other(fd)],
        }
    }
}

fn replace(
    table: &mut Table,
    others: &mut BTreeMap<u32, Open>,
    slot: Slot,
    open: Option<Open>,
) -> Called<Option<Open>> {
    Ok(match (slot, open) {
        (Slot::Table(fd), open) => {
            let open = open.unwrap_or_else(|| Open::Stream(Arc::new(Stream::Null)));
            Some(std::mem::replace(table.get_mut(fd)?, open))
        }
        (Slot::Other(fd), Some(open)) => others.insert(fd, open),
        (Slot::Other(fd), None) => others.remove(&fd),
    })
}
