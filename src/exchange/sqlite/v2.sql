-- Format version 2. This file is never changed: a later version is a further file.
--
-- It only adds tables. `messages` keeps what scripts publish, the pump's large messages, and the messages of a turn that
-- a script began. The pump's other messages, and how each delivery ended, are entries: see entry.rs.
-- Entries and the rows of `messages` share one sequence.

-- One row for each of the pump's latest commits. `state` holds changes that the table `state` does not have yet.
CREATE TABLE log (
  last_seq INTEGER PRIMARY KEY,
  serial INTEGER NOT NULL,
  entries BLOB NOT NULL,
  state BLOB NOT NULL
) STRICT;

-- The entries that have left the log, about 64 KiB to a segment.
CREATE TABLE segments (
  last_seq INTEGER PRIMARY KEY,
  first_seq INTEGER NOT NULL,
  -- The highest serial in this segment or an earlier one.
  last_serial INTEGER NOT NULL,
  -- That of its first entry.
  created_at INTEGER NOT NULL,
  -- Sorted hashes of its topics and conversations, and of the earlier segments' deliveries that end in it.
  keys BLOB NOT NULL
) STRICT;
CREATE INDEX segments_by_serial ON segments (last_serial);

-- They stand apart, so that reading all the keys is quick.
CREATE TABLE segment_entries (last_seq INTEGER PRIMARY KEY, entries BLOB NOT NULL) STRICT;

-- What handlers keep under keys of their own, such as the notes of `memory`. Retention leaves it alone.
CREATE TABLE handler_values (key TEXT PRIMARY KEY, version INTEGER NOT NULL, value TEXT NOT NULL) STRICT;

INSERT INTO sqlite_sequence SELECT 'messages', 0 WHERE NOT EXISTS (SELECT 1 FROM sqlite_sequence WHERE name = 'messages');
