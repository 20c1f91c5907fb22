//! Notices a model that goes round in a circle: the same calls, with the same results.

use crate::message::{Kind, Message, Payload, Role};

/// Digests of the calls in one output, and of their results.
pub(super) type Step = [u64; 2];

/// The latest outputs, if they repeat.
pub(super) struct Cycle {
    /// How many outputs one round has, and how many in a row keep to the cycle.
    period: usize,
    length: usize,
    /// The digest of the calls that would continue it.
    next: u64,
}

const MAX_PERIOD: usize = 8;
/// A cycle is stopped only after so many rounds, so that the model has been told first.
const MIN_ROUNDS: usize = 3;

/// How many of the latest steps decide.
pub(super) fn window(max_repeats: usize) -> usize {
    max_repeats.max(MAX_PERIOD * MIN_ROUNDS)
}

/// The last `most` outputs with calls in these messages, oldest first.
pub(super) fn steps(messages: &[Message], most: usize) -> Vec<Step> {
    let (mut steps, mut step) = (Vec::new(), [0u64; 2]);
    let is_call = |message: &Message| message.is_sent() && message.kind() == Kind::Call;
    for (at, message) in messages.iter().enumerate().rev() {
        if is_call(message) {
            step[0] = step[0].wrapping_add(digest(message.to(), message.payload()));
            if !messages[..at].last().is_some_and(is_call) {
                steps.push(std::mem::take(&mut step));
            }
        } else if message.role == Role::Received {
            // A sum, since results come in any order.
            step[1] = step[1].wrapping_add(message.payload().digest());
        }
        if steps.len() == most {
            break;
        }
    }
    steps.reverse();
    steps
}

fn digest(to: &str, call: &Payload) -> u64 {
    to.bytes().fold(call.digest(), |sum, byte| sum.wrapping_mul(31).wrapping_add(byte.into()))
}

impl Cycle {
    pub fn find(steps: &[Step]) -> Option<Self> {
        let cycles = (1..=MAX_PERIOD.min(steps.len() / 2)).map(|period| {
            let pairs = steps.iter().rev().zip(steps.iter().rev().skip(period));
            let length = period + pairs.take_while(|(later, earlier)| later == earlier).count();
            Self { period, length, next: steps[steps.len() - period][0] }
        });
        // Of equally long ones, the last is taken.
        let cycles = cycles.rev().filter(|own| own.length >= MIN_ROUNDS.max(2 * own.period));
        cycles.max_by_key(|own| own.length)
    }

    /// What the model is told.
    pub fn warning(&self, max_repeats: usize) -> String {
        let then = match self.is_too_long(max_repeats) {
            true => "If you repeat it once more, you will be stopped",
            false => "Repeating it is unlikely to help",
        };
        format!(
            "[You have made {}. {then}: do something else, or answer with what you have.]",
            self.describe()
        )
    }

    /// Whether these calls go on with a cycle that has had all its rounds.
    pub fn forbids<'c>(
        &self,
        calls: impl Iterator<Item = (&'c str, &'c Payload)>,
        max_repeats: usize,
    ) -> bool {
        self.is_too_long(max_repeats)
            && calls.fold(0u64, |sum, (to, call)| sum.wrapping_add(digest(to, call))) == self.next
    }

    pub fn describe(&self) -> String {
        match (self.period, self.length / self.period) {
            (1, times) => format!("the same call {times} times in a row, with the same result"),
            (period, times) => {
                format!("the same {period} calls {times} times in a row, with the same results")
            }
        }
    }

    fn is_too_long(&self, max_repeats: usize) -> bool {
        self.length >= max_repeats.max(MIN_ROUNDS * self.period)
    }
}
