-- What format version 2 adds to schema.sql.

-- A notification that was split off another one is sent at that one's place in the queue. Otherwise 0.
ALTER TABLE outbox ADD COLUMN parent BIGINT NOT NULL DEFAULT 0;
-- Set in a copy for one mail address that could not take the notification along with the others.
ALTER TABLE outbox ADD COLUMN address TEXT;
-- The status `refused` is new: the receiver refused it, and it is still being tried.
CREATE INDEX open_deliveries ON outbox (recipient, trigger_name, id) WHERE status IN ('pending', 'refused');
DROP INDEX pending_deliveries;
-- `outbox.not_before` is no longer used. It stays so that replicas can be upgraded one at a time.

-- How each recipient's latest attempts went. All but `wakeups` hold only while its settings have this fingerprint.
CREATE TABLE recipients (
    name TEXT PRIMARY KEY,
    fingerprint TEXT NOT NULL DEFAULT '',
    error TEXT,
    warning TEXT,
    not_before BIGINT NOT NULL DEFAULT 0,
    wakeups BIGINT NOT NULL DEFAULT 0
);

-- For each queue whose notifications are being copied to a fallback: how far that has come.
CREATE TABLE fallbacks (
    recipient TEXT NOT NULL,
    trigger_name TEXT NOT NULL,
    copied_until BIGINT NOT NULL,
    progress TEXT NOT NULL,
    PRIMARY KEY (recipient, trigger_name)
);
