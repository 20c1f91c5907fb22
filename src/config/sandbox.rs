//! The value of `sandbox`: a pipeline alone, or a mapping that has it under `run`.

use super::Place;
use super::reader::Item;
use crate::sandbox::{Limits, Mount, Sandbox, Stage};

pub(super) fn read(item: Item<'_>, place: &Place) -> Option<Sandbox> {
    let stages = |run: Item<'_>| run.check(Stage::parse(run.text()?, &place.folder));
    if !item.is_map() {
        return Some(Sandbox { stages: stages(item)?, ..Sandbox::default() });
    }
    let (mut section, usual) = (item.section()?, Limits::default());
    let (run, mounts) =
        (section.require("run"), section.get("mounts").map(Item::entries).unwrap_or_default());
    let programs = section.get("programs").map(Item::names).unwrap_or_default();
    let limits = Limits {
        memory: section.get("memory").and_then(|item| item.bytes(1 << 40)).unwrap_or(usual.memory),
        time: section.get("timeout").and_then(Item::duration),
        output: section.get("output").and_then(|item| item.bytes(1 << 40)),
        processes: section
            .get("processes")
            .and_then(|item| item.number(1..=1024))
            .unwrap_or(usual.processes),
        fds: section.get("fds").and_then(|item| item.number(3..=16_384)).unwrap_or(usual.fds),
    };
    let sandbox = Sandbox {
        mounts: mounts.into_iter().filter_map(|entry| mount(entry, place)).collect(),
        stages: stages(run?)?,
        programs: programs.iter().map(|path| place.folder.join(&path.value)).collect(),
        env: Vec::new(),
        limits,
    };
    item.check(sandbox.check()).map(|()| sandbox)
}

fn mount(item: Item<'_>, place: &Place) -> Option<Mount> {
    let (folder, writable) = if item.is_map() {
        let mut section = item.section()?;
        (section.require("folder"), section.get("writable").and_then(Item::switch))
    } else {
        (Some(item), None)
    };
    item.check(Mount::new(item.key, &place.folder.join(folder?.text()?), writable == Some(true)))
}
