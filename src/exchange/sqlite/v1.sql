-- Format version 1. This file is never changed: a later version is a further file.

CREATE TABLE settings (name TEXT PRIMARY KEY, value ANY NOT NULL) STRICT;

-- A message is never updated. Only retention deletes one.
CREATE TABLE messages (
  seq INTEGER PRIMARY KEY AUTOINCREMENT,
  id TEXT NOT NULL UNIQUE,
  topic TEXT NOT NULL,
  body TEXT NOT NULL,
  created_at INTEGER NOT NULL,
  parent_id TEXT,
  conversation_id TEXT NOT NULL,
  producer TEXT,
  metadata_json TEXT
) STRICT;
CREATE INDEX messages_by_topic ON messages (topic);
CREATE INDEX messages_by_conversation ON messages (conversation_id);

-- The published messages that no one has finished with.
CREATE TABLE jobs (
  seq INTEGER PRIMARY KEY,
  topic TEXT NOT NULL,
  -- It may be claimed from this time on: the end of the live claim's lease, if there is one.
  free_at INTEGER NOT NULL DEFAULT 0,
  attempts INTEGER NOT NULL DEFAULT 0,
  -- A worker published it on ending another job.
  is_follow_up INTEGER NOT NULL DEFAULT 0
) STRICT;
CREATE INDEX jobs_by_topic ON jobs (topic);

CREATE TABLE claims (
  id INTEGER PRIMARY KEY AUTOINCREMENT,
  message_id TEXT NOT NULL,
  worker_group TEXT NOT NULL,
  worker_instance_id TEXT NOT NULL,
  claimed_at INTEGER NOT NULL,
  lease_until INTEGER NOT NULL,
  -- active, completed, failed, timed_out, expired, dead or resent
  status TEXT NOT NULL,
  completed_at INTEGER,
  result_id TEXT
) STRICT;
CREATE INDEX claims_by_message ON claims (message_id);
CREATE UNIQUE INDEX one_active_claim ON claims (message_id) WHERE status = 'active';
CREATE INDEX dead_letters ON claims (id) WHERE status = 'dead';

-- The requests that `notify` has not yet reported.
CREATE TABLE tracked (seq INTEGER PRIMARY KEY) STRICT;

-- The clients' own message ids, as keyed hashes. Each is kept as long as the messages up to `seq`.
CREATE TABLE receipts (key TEXT PRIMARY KEY, conversation TEXT NOT NULL, turn INTEGER NOT NULL, seq INTEGER NOT NULL) STRICT, WITHOUT ROWID;
CREATE INDEX receipts_by_age ON receipts (seq);

-- The pump's open deliveries, threads, histories and accounts: JSON, as in src/pump/core/saved.rs.
CREATE TABLE state (key TEXT PRIMARY KEY, value TEXT NOT NULL) STRICT;
