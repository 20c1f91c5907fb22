//! A seeded mix of faults under load.
