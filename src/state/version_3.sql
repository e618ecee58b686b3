-- What format version 3 adds.

-- News that waits to go out in a batch. `batch` is a digest of the set's values.
CREATE TABLE batch_items (
    id SERIAL_KEY,
    recipient TEXT NOT NULL,
    batch TEXT NOT NULL,
    queued BIGINT NOT NULL,
    body TEXT NOT NULL
);
CREATE INDEX items_of_batch ON batch_items (recipient, batch, id);

-- For each set that has had a message and is not over: what its recipient knows of it.
CREATE TABLE batches (
    recipient TEXT NOT NULL,
    batch TEXT NOT NULL,
    body TEXT,
    PRIMARY KEY (recipient, batch)
);
