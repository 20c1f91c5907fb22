//! Calls in the providers' own formats.
