//! Reading the bodies of POSTs, with a bound on the bytes of all of them together.

use std::sync::Arc;
use std::time::Duration;

use axum::body::{Body, HttpBody};
use futures_util::StreamExt;
use tokio::sync::{OwnedSemaphorePermit, Semaphore};
use tokio::time::{Instant, timeout_at};

pub(super) struct Budget(Arc<Semaphore>);

pub(super) enum Refusal {
    TooLarge,
    Incomplete,
}

const BUDGET_BYTES: usize = 32 << 20;
/// A body up to this size never waits for others. `max_connections` bounds those.
const SMALL_BYTES: usize = 64 << 10;

impl Budget {
    pub fn new() -> Self {
        Self(Arc::new(Semaphore::new(BUDGET_BYTES)))
    }

    /// Gives the body, and the room that it takes. The wait for that does not count in `timeout`.
    pub async fn read(
        &self,
        body: Body,
        most: usize,
        timeout: Duration,
    ) -> Result<(Vec<u8>, Option<OwnedSemaphorePermit>), Refusal> {
        let declared = body.size_hint().exact().and_then(|length| usize::try_from(length).ok());
        let (mut chunks, mut deadline) = (body.into_data_stream(), Instant::now() + timeout);
        let (mut bytes, mut room) = (Vec::new(), None);
        while let Some(chunk) =
            timeout_at(deadline, chunks.next()).await.or(Err(Refusal::Incomplete))?
        {
            let chunk = chunk.or(Err(Refusal::Incomplete))?;
            let length = bytes.len() + chunk.len();
            if length > most {
                return Err(Refusal::TooLarge);
            }
            if length > SMALL_BYTES && room.is_none() {
                let (size, began) = (declared.unwrap_or(most).min(most), Instant::now());
                room = self.0.clone().acquire_many_owned(size.min(BUDGET_BYTES) as u32).await.ok();
                deadline += began.elapsed();
                bytes.reserve_exact(declared.map_or(0, |_| size.saturating_sub(bytes.len())));
            }
            bytes.extend_from_slice(&chunk);
        }
        Ok((bytes, room))
    }
}
