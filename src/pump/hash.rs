//! The pump's maps. A round trip makes some forty look-ups in them.

use std::borrow::Borrow;
use std::cell::Cell;
use std::hash::{BuildHasher, Hash, Hasher};
use std::ops::{Deref, DerefMut};

use foldhash::fast::{FoldHasher, RandomState};
use indexmap::IndexMap;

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

/// A map that tries the place of its last key first. A step of the core looks up one thread, one
/// turn and one queue many times in a row.
pub(crate) struct CachedMap<K, V> {
    entries: IndexMap<K, V, InlinedState>,
    last: Cell<usize>,
}

impl<K: Hash + Eq, V> CachedMap<K, V> {
    #[inline]
    pub fn get<Q: Hash + Eq + ?Sized>(&self, key: &Q) -> Option<&V>
    where
        K: Borrow<Q>,
    {
        Some(self.entries.get_index(self.find(key)?)?.1)
    }

    #[inline]
    pub fn get_mut<Q: Hash + Eq + ?Sized>(&mut self, key: &Q) -> Option<&mut V>
    where
        K: Borrow<Q>,
    {
        let at = self.find(key)?;
        Some(self.entries.get_index_mut(at)?.1)
    }

    #[inline]
    pub fn get_or_default(&mut self, key: &K) -> &mut V
    where
        K: Clone,
        V: Default,
    {
        let at = self.find(key);
        let at = at.unwrap_or_else(|| self.entries.insert_full(key.clone(), V::default()).0);
        &mut self.entries[at]
    }

    /// Also says whether it is new.
    #[inline]
    pub fn get_or_insert_with(&mut self, key: K, make: impl FnOnce() -> V) -> (&mut V, bool) {
        let count = self.entries.len();
        let entry = self.entries.entry(key);
        let at = entry.index();
        self.last.set(at);
        (entry.or_insert_with(make), at == count)
    }

    pub fn insert(&mut self, key: K, value: V) {
        self.last.set(self.entries.insert_full(key, value).0);
    }

    pub fn remove(&mut self, key: &K) -> Option<V> {
        let at = self.find(key)?;
        Some(self.entries.swap_remove_index(at)?.1)
    }

    #[inline]
    fn find<Q: Hash + Eq + ?Sized>(&self, key: &Q) -> Option<usize>
    where
        K: Borrow<Q>,
    {
        match self.entries.get_index(self.last.get()) {
            Some((own, _)) if own.borrow() == key => Some(self.last.get()),
            _ => self.entries.get_index_of(key).inspect(|at| self.last.set(*at)),
        }
    }
}

impl<K, V> Default for CachedMap<K, V> {
    fn default() -> Self {
        Self { entries: IndexMap::default(), last: Cell::new(0) }
    }
}

impl<K, V> Deref for CachedMap<K, V> {
    type Target = IndexMap<K, V, InlinedState>;

    fn deref(&self) -> &Self::Target {
        &self.entries
    }
}

impl<K, V> DerefMut for CachedMap<K, V> {
    fn deref_mut(&mut self) -> &mut Self::Target {
        &mut self.entries
    }
}
