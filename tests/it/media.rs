//! Pictures and PDFs on their way to a model.
