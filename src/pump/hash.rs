//! The pump's maps. A round trip makes some forty look-ups in them.

use std::hash::{BuildHasher, Hash, Hasher};

use foldhash::fast::{FoldHasher, RandomState};

pub(crate) type HashMap<K, V> = std::collections::HashMap<K, V, InlinedState>;
pub(crate) type HashSet<K> = std::collections::HashSet<K, InlinedState>;

/// foldhash, with a `hash_one` that is inlined even in a build with no LTO.
#[derive(Clone, Default)]
pub(crate) struct InlinedState(RandomState);

impl BuildHasher for InlinedState {
    type Hasher = FoldHasher<'static>;

    #[inline]
    fn build_hasher(&self) -> Self::Hasher {
        self.0.build_hasher()
    }

    #[inline]
    #[expect(clippy::manual_hash_one, reason = "this is `hash_one`")]
    fn hash_one<T: Hash>(&self, value: T) -> u64 {
        let mut hasher = self.build_hasher();
        value.hash(&mut hasher);
        hasher.finish()
    }
}
