//! Waiting for clocks and descriptors.

use std::time::Duration;

use futures_util::stream::FuturesUnordered;
use futures_util::{FutureExt, StreamExt};

use super::Guest;
use super::memory::{number, record};
use crate::sandbox::descriptor::Open;
use crate::sandbox::errno::{Called, INVAL};

impl Guest<'_> {
    pub(super) async fn poll_oneoff(
        &mut self,
        wishes: u32,
        events: u32,
        count: u32,
        out: u32,
    ) -> Called<()> {
        if !(1..=MAX_WISHES).contains(&count) {
            return Err(INVAL);
        }
        self.memory.get(events, count * EVENT_BYTES).and(self.memory.get(out, 4))?;
        let mut waits = FuturesUnordered::new();
        for wish in self.memory.get(wishes, count * WISH_BYTES)?.chunks_exact(WISH_BYTES as usize) {
            let (own, kind, subject) = (number(&wish[..8]), wish[8], number(&wish[16..20]) as u32);
            let (mut delay, mut open) = (0, None);
            match kind {
                0 => {
                    let (now, is_absolute) = (self.now(subject)?, wish[40] & 1 != 0);
                    delay = number(&wish[24..32]).saturating_sub(if is_absolute { now } else { 0 });
                }
                1 | 2 => open = Some(self.process.fds.get(subject)?.clone()),
                _ => return Err(INVAL),
            }
            waits.push(async move {
                match open {
                    Some(Open::Stream(stream)) => stream.ready().await,
                    None if delay > 0 => tokio::time::sleep(Duration::from_nanos(delay)).await,
                    _ => {}
                }
                record(&[own, u64::from(kind) << 16, u64::from(kind > 0), 0])
            });
        }
        let first = waits.next().await;
        let ready: Vec<_> =
            first.into_iter().chain(std::iter::from_fn(|| waits.next().now_or_never()?)).collect();
        self.memory.put(events, &ready.concat()).and(self.memory.put_size(out, ready.len()))
    }
}

const WISH_BYTES: u32 = 48;
const EVENT_BYTES: u32 = 32;
const MAX_WISHES: u32 = 1024;
