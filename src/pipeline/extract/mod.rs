//! Finds the payloads in a text, among prose and hidden reasoning, and says where each goes.

mod enveloped;
mod harmony;
mod html;
mod markdown;
mod model_text;
mod prose;
mod routing;
mod scanner;
mod stray_closers;
mod thinking;
mod unknown_tags;

use smallvec::smallvec;

use self::model_text::ModelScanner;
use self::scanner::Scanner;
#[cfg(any(test, fuzzing))]
pub(super) use self::thinking::Mark;
use super::directory::{Replies, Sender};
use super::outcome::{Finds, Found, Outcome};

impl Sender<'_> {
    /// Everything in `text`, in order. A text that passes a limit gives one huh and nothing else.
    pub fn extract(self, text: &str) -> Finds {
        let mut scanner = Scanner::new(self, text);
        let scanned = if text.len() > self.limits.max_message_bytes {
            Err(self.limits.too_large("the message"))
        } else if self.from_model {
            ModelScanner::new(&mut scanner).scan()
        } else {
            scanner.scan()
        };
        if let Err(huh) = scanned {
            let header = scanner.found.first().and_then(|found| found.header.clone());
            return smallvec![Found {
                start: 0,
                header,
                outcome: Outcome::Refused(huh.with_attempt(text)),
            }];
        }
        if scanner.found.is_empty() && matches!(self.replies, Replies::None) {
            scanner.nothing_found();
        }
        scanner.found
    }

    /// A model's text without its reasoning. Where [`Self::extract`] finds nothing, this is the
    /// model's answer. It is empty for a text that passes a limit.
    pub fn without_thinking(self, text: &str) -> String {
        let mut scanner = Scanner::new(Self { from_model: true, ..self }, text);
        if text.len() > self.limits.max_message_bytes
            || ModelScanner::new(&mut scanner).scan().is_err()
        {
            return String::new();
        }
        let (mut shown, mut from) = (String::new(), 0);
        for hidden in scanner.hidden {
            shown.push_str(&text[from..hidden.start.max(from)]);
            from = hidden.end.max(from);
        }
        shown + &text[from..]
    }
}
