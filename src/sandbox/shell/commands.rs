//! One command, in a form in which the host makes its redirections.
//!
//! The shell asks the host by spawning [`HOST`], and `a > f` becomes
//!
//! ```text
//! { HOST begin $? && HOST open 1 '>' f && { HOST apply && :; a; }; } 2>&1
//! ```
//!
//! The `2>&1` only marks where the redirections end: the shell undoes it however `a` ends, even by
//! `break` or `exit`, and the host then puts its own changes back.

use super::{INPUT, PLAIN, SCRIPT};

/// The shell leaves the arguments of `env` alone. For most programs it makes them absolute paths.
pub(in crate::sandbox) const HOST: &str = "env --xmlpump";

/// Its parts have been rewritten already.
#[derive(Default)]
pub(super) struct Command {
    pub compound: Option<String>,
    pub words: Vec<String>,
    /// A request to the host for each redirection, with the `&&` that follows it.
    pub opens: Vec<String>,
    pub redirects_stdin: bool,
    pub is_stage: bool,
    pub follows_pipe: bool,
    pub is_function: bool,
    /// Whether what an `exec` inside it does to the descriptors must be undone.
    pub saves_fds: bool,
}

impl Command {
    pub fn name(&self) -> Option<&str> {
        self.words.iter().map(String::as_str).find(|word| !is_assignment(word))
    }

    pub fn redirect(&mut self, fd: &str, operator: &str, target: &str, document: &str) {
        let is_fd = target == "-" || target.contains('$') || target.parse::<u32>().is_ok();
        if operator.starts_with('&') || (operator == ">&" && fd.is_empty() && !is_fd) {
            self.redirect("1", if operator == "&>>" { ">>" } else { ">" }, target, "");
            return self.redirect("2", ">&", "1", "");
        }
        let fd =
            if fd.is_empty() { ["1", "0"][usize::from(operator.starts_with('<'))] } else { fd };
        self.redirects_stdin |= fd == "0";
        self.opens.push(match operator {
            "<<" | "<<-" => {
                let quote = if target.contains(['\'', '"', '\\']) { "'" } else { "" };
                let kind = if quote.is_empty() { "expanded" } else { "literal" };
                // The shell ends a document at an indented copy of its last line too.
                let longest = document.lines().map(str::trim).filter(|own| own.starts_with("END_"));
                let last = format!("{:_<1$}", "END_", longest.map(str::len).max().unwrap_or(0) + 1);
                let end = if document.is_empty() || document.ends_with('\n') { "" } else { "\n" };
                let start = format!("{HOST} open {fd} '<<' {kind} {operator}{quote}{last}{quote}");
                format!("{start} &&\n{document}{end}{last}\n")
            }
            _ if target.starts_with("<(") => format!("{HOST} open {fd} '{operator}' {target} && "),
            _ => format!("{HOST} open {fd} '{operator}' {PLAIN}''{target} && "),
        });
    }

    pub fn write(mut self) -> String {
        let name = self.name().filter(|_| !self.is_function).unwrap_or_default().to_owned();
        let start = self.words.iter().take_while(|word| is_assignment(word)).count();
        let (has_name, arguments) = (start < self.words.len(), self.words.get(start + 1..));
        let arguments = arguments.unwrap_or_default();
        if name == "exec" && arguments.is_empty() && !self.opens.is_empty() {
            return one_command(&format!("{HOST} keep 0 && {}{HOST} apply", self.opens.concat()));
        }
        let is_shell = matches!(&*name, "sh" | "bash");
        let is_script = is_shell || name.contains('/');
        self.saves_fds |= is_script;
        let is_framed = self.saves_fds || !self.opens.is_empty();
        // Words are expanded first, so that `echo "$(cat f)" > f` reads the file before it is emptied.
        let is_late =
            is_framed && has_name && self.words.iter().any(|own| own.contains(['(', '`']));
        let last = if is_late { format!(" $({HOST} apply)") } else { String::new() };
        let (plain, assignments) = (self.words.join(" "), self.words[..start].join(" "));
        let simple = match &*name {
            "eval" => {
                let load = format!("{assignments} {HOST} load $? {}{last}", arguments.join(" "));
                one_command(&format!("{load} && :; . {SCRIPT}"))
            }
            _ if is_shell => format!("( {assignments} {}{last} )", nested_shell(arguments)),
            _ if is_script => format!("( {plain}{last} )"),
            // This builtin reads no stdin but a redirection that the shell has made.
            "curl"
                if (self.follows_pipe || self.redirects_stdin)
                    && arguments.contains(&"-".into()) =>
            {
                one_command(&format!("{plain}{last} < {INPUT}"))
            }
            _ if self.words.is_empty() => ":".into(),
            _ => format!("{plain}{last}"),
        };
        // On a simple stage, the shell calls no function and makes no `<(…)`.
        let is_inline =
            self.is_function || self.words.iter().any(|own| own.starts_with(['<', '>']));
        let is_program = self.compound.is_none() && simple == plain && !is_inline;
        let only_joins = self.opens == [format!("{HOST} open 2 '>&' {PLAIN}''1 && ")];
        let body = self.compound.unwrap_or(simple);
        match (is_framed, self.is_stage) {
            (false, true) if is_inline => one_command(&body),
            (false, _) => body,
            // Only in this form does a stage run beside the others.
            (_, true) if is_program && only_joins => body + " 2>&1",
            _ => {
                let save = if self.saves_fds { format!("{HOST} save && ") } else { String::new() };
                let (opens, verb) = (self.opens.concat(), if is_late { "status" } else { "apply" });
                let run = format!("{{ {HOST} {verb} && :; {body}; }}");
                one_command(&format!("{{ {HOST} begin $? && {save}{opens}{run}; }} 2>&1"))
            }
        }
    }
}

/// What `sh` does with these arguments. The shell's own `sh` does nothing for most of them.
fn nested_shell(arguments: &[String]) -> String {
    let (mut rest, mut out, mut has_text) = (arguments.iter().peekable(), ":; ".to_owned(), false);
    while let Some(flag) = rest.next_if(|word| word.starts_with('-')) {
        has_text |= !flag.starts_with("--") && flag.contains('c');
        let options = flag.replace(|c| !matches!(c, 'e' | 'u' | 'o'), "");
        if !flag.starts_with("--") && !options.is_empty() {
            let value = rest.next_if(|_| options.ends_with('o')).map_or("", String::as_str);
            out += &format!("set -{options} {value}; ");
        }
    }
    let script = match rest.next() {
        Some(text) if has_text => {
            out += &format!("{HOST} load 0 {PLAIN}''{text}; ");
            // That is `$0`.
            rest.next();
            SCRIPT
        }
        file => file.map_or("/dev/stdin", String::as_str),
    };
    rest.fold(format!("{out}sh {script}"), |line, word| line + " " + word)
}

/// A list as one command. Braces would not do: the shell knows them only after some words.
fn one_command(list: &str) -> String {
    format!("case x in (x) {list};; esac")
}

pub(super) fn is_assignment(word: &str) -> bool {
    let name = word.trim_start_matches(|c: char| c.is_ascii_alphanumeric() || c == '_');
    name.len() < word.len()
        && (name.starts_with('=')
            || name.starts_with("+=")
            || name.starts_with('[') && name.contains("]="))
}
