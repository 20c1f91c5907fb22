//! JSON as the text of an element, read and written with nothing lost.

use serde_json::Value;

use super::json::Json;

pub(super) enum Unreadable {
    Syntax(serde_json::Error),
    /// It is JSON, but a [`Value`] cannot hold all that it says. This says what would be lost.
    Lossy(&'static str),
}

/// serde_json keeps only the last of two equal keys, rounds a long integer, and may miss a
/// fraction's last bit. So the text is read a second time, for its keys and numbers.
pub(super) fn read(text: &str) -> Result<Value, Unreadable> {
    let mut value = serde_json::from_str(text).map_err(Unreadable::Syntax)?;
    let bare = without_strings(text);
    if bare.matches(':').count() != count_keys(&value) {
        return Err(Unreadable::Lossy("a key is given twice"));
    }
    let words = bare.split(|c: char| "[]{},:".contains(c) || c.is_ascii_whitespace());
    let mut numbers =
        words.filter(|word| word.starts_with(|c: char| c == '-' || c.is_ascii_digit()));
    reread_numbers(&mut value, &mut numbers).ok_or(Unreadable::Lossy(INEXACT_NUMBER))?;
    Ok(value)
}

pub(super) fn write(value: &Value) -> String {
    write_any(value.into())
}

/// JSON escapes every character that XML forbids, but for these two.
pub(super) fn write_any(value: Json<'_>) -> String {
    value.to_string().replace('\u{fffe}', "\\ufffe").replace('\u{ffff}', "\\uffff")
}

/// The double that `text` spells, unless it is out of range or an integer that would be rounded.
pub(super) fn double(text: &str) -> Option<f64> {
    let number = text.parse::<f64>().ok().filter(|number| number.is_finite())?;
    let digits = text.trim_start_matches(['+', '-', '0']);
    let is_rounded = number != 0.0
        && digits.bytes().all(|byte| byte.is_ascii_digit())
        && format!("{:.0}", number.abs()) != digits;
    let is_underflow = number == 0.0
        && text.chars().take_while(|c| !matches!(c, 'e' | 'E')).any(|c| matches!(c, '1'..='9'));
    (!is_rounded && !is_underflow).then_some(number)
}

pub(super) const INEXACT_NUMBER: &str = "a number does not fit in 64 bits";

fn without_strings(json: &str) -> String {
    let (mut in_string, mut is_escaped) = (false, false);
    let outside = json.chars().filter(|&c| {
        let is_quote = c == '"' && !is_escaped;
        is_escaped = in_string && c == '\\' && !is_escaped;
        in_string ^= is_quote;
        !in_string && !is_quote
    });
    outside.collect()
}

fn count_keys(value: &Value) -> usize {
    match value {
        Value::Array(items) => items.iter().map(count_keys).sum(),
        Value::Object(object) => object.len() + object.values().map(count_keys).sum::<usize>(),
        _ => 0,
    }
}

/// Objects keep their keys in the order written, so `spellings` is in the order of this walk.
fn reread_numbers<'t>(
    value: &mut Value,
    spellings: &mut impl Iterator<Item = &'t str>,
) -> Option<()> {
    match value {
        Value::Array(items) => {
            items.iter_mut().try_for_each(|item| reread_numbers(item, spellings))
        }
        Value::Object(object) => {
            object.values_mut().try_for_each(|held| reread_numbers(held, spellings))
        }
        Value::Number(number) => {
            let spelling = spellings.next()?;
            if number.is_f64() {
                *value = double(spelling)?.into();
            }
            Some(())
        }
        _ => Some(()),
    }
}
