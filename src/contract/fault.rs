//! What is wrong with a message, and the name that its sender may have meant.

use crate::xml;

/// One thing that is wrong with a message.
#[derive(Debug, Clone, PartialEq, Eq)]
#[non_exhaustive]
pub struct Fault {
    /// What was found.
    pub error: String,
    /// Where, such as `/order/line[2]/@code`.
    pub path: Option<String>,
    /// What would be right there.
    pub expected: Option<String>,
}

impl Fault {
    pub(crate) fn new(error: impl Into<String>) -> Self {
        Self { error: error.into(), path: None, expected: None }
    }

    pub(crate) fn at(self, path: impl Into<String>) -> Self {
        Self { path: Some(path.into()), ..self }
    }

    pub(crate) fn expecting(self, expected: impl Into<String>) -> Self {
        Self { expected: Some(expected.into()), ..self }
    }
}

impl std::fmt::Display for Fault {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        self.path.iter().try_for_each(|path| write!(f, "{path}: "))?;
        f.write_str(&self.error)?;
        self.expected.iter().try_for_each(|expected| write!(f, " (expected {expected})"))
    }
}

/// `; did you mean "x"?` if one of `known` is near `found`, and otherwise nothing.
pub(crate) fn did_you_mean<'k>(found: &str, known: impl IntoIterator<Item = &'k str>) -> String {
    nearest(found, known).map_or(String::new(), |near| format!("; did you mean \"{near}\"?"))
}

pub(super) fn nearest<'k>(
    found: &str,
    known: impl IntoIterator<Item = &'k str>,
) -> Option<&'k str> {
    let folded = xml::clip(found, 128).to_lowercase();
    let scored = known.into_iter().filter(|name| *name != found).filter_map(|name| {
        let name_folded = name.to_lowercase();
        let distance = strsim::osa_distance(&folded, &name_folded);
        let lengths = (folded.chars().count(), name.chars().count());
        let (shorter, longer) = (lengths.0.min(lengths.1), lengths.0.max(lengths.1));
        let stem =
            shorter >= 3 && (name_folded.starts_with(&folded) || folded.starts_with(&name_folded));
        (distance * 3 <= longer || stem).then_some((distance, name))
    });
    scored.min().map(|(_, name)| name)
}

/// Enough to mend a message in one more try, and few enough to read.
pub(super) const MAX_FAULTS: usize = 10;
