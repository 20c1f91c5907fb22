//! Calls under a grammar.
