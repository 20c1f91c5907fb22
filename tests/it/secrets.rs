//! What the file tools never serve, and how `.env` is read.
