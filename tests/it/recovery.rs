//! Restores, timers, approvals and shutdown on a durable exchange.
