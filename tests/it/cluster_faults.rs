//! A cluster whose nodes or servers are sick.
