//! xml-pipeline's built-in tools, as listeners of ours.

use super::tree::{Mapping, Notes, text};
use crate::settings::Node;

pub(super) const PACKAGE: &str = "agentserver.tools.";

/// The tools that need no settings here, and so are translated.
#[derive(Default)]
pub(super) struct BuiltIns {
    /// For each that is in use, its capabilities and the names of their listeners.
    used: Vec<(&'static [&'static str], Vec<String>)>,
    /// The listeners that the file does not have.
    pub added: Vec<Node>,
}

impl BuiltIns {
    /// Gives a listener whose `handler` is such a tool its capability.
    pub fn translate(&mut self, own: &mut Mapping, notes: &mut Notes) -> Option<()> {
        let (module, _) = own.word("handler")?.strip_prefix(PACKAGE)?.split_once([':', '.'])?;
        let (capabilities, name) = (capabilities(module)?, own.word("name")?.to_owned());
        let line = own.take("handler")?.line;
        own.take("payload_class");
        if capabilities.len() > 1 {
            // It is about the whole tool, of which this listener is only one part.
            own.take("description");
        }
        own.set("capability", text(line, capabilities[0]));
        self.add(&name, capabilities, 1, line, notes);
        Some(())
    }

    /// The listeners that stand for `name` in a list of tools: none, unless it is such a tool.
    pub fn listeners(
        &mut self,
        name: &str,
        is_listener: bool,
        line: usize,
        notes: &mut Notes,
    ) -> Vec<String> {
        let wanted = capabilities(name).filter(|_| !is_listener);
        let found = self.used.iter().find(|(own, names)| Some(*own) == wanted || names[0] == name);
        match (found, wanted) {
            (Some((_, names)), _) => names.clone(),
            (None, Some(wanted)) => self.add(name, wanted, 0, line, notes),
            (None, None) => Vec::new(),
        }
    }

    /// Makes a listener for each of the capabilities but the first `present`.
    fn add(
        &mut self,
        name: &str,
        capabilities: &'static [&'static str],
        present: usize,
        line: usize,
        notes: &mut Notes,
    ) -> Vec<String> {
        let others = capabilities[1..].iter().map(|own| own.replacen("calculator", name, 1));
        let names: Vec<_> = [name.to_owned()].into_iter().chain(others).collect();
        for (name, capability) in names.iter().zip(capabilities).skip(present) {
            let mut listener = Mapping::new(line);
            listener.set("name", text(line, name));
            listener.set("capability", text(line, capability));
            self.added.push(listener.into());
        }
        if names.len() > 1 {
            let warning =
                "takes no expressions: it adds, subtracts, multiplies or divides two numbers";
            notes.unused.push((line, format!("{name} {warning}")));
        }
        self.used.push((capabilities, names.clone()));
        names
    }
}

/// `name` is that of a tool, or of its module.
fn capabilities(name: &str) -> Option<&'static [&'static str]> {
    Some(match name {
        "calculate" => {
            &["calculator.add", "calculator.subtract", "calculator.multiply", "calculator.divide"]
        }
        "fetch" | "fetch_url" => &["web.fetch"],
        _ => return None,
    })
}

/// The keys of a listener that does the work of one of the others. The user must choose their values.
pub(super) fn keys(name: &str) -> Option<&'static str> {
    Some(match name {
        "search" | "web_search" => "capability: web.search, provider: brave",
        "files" | "read_file" => "capability: files.read, folder: FOLDER",
        "write_file" => "capability: files.write, folder: FOLDER",
        "list_dir" => "capability: files.list, folder: FOLDER",
        "shell" | "run_command" => "capability: shell.run, folder: FOLDER",
        "keyvalue" | "key_value_get" | "key_value_set" | "key_value_delete" => "capability: memory",
        _ => return None,
    })
}
