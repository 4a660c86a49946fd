-- Times are milliseconds since 1970. Digests are 32 raw bytes. A `position` gives the order of
-- arrival and is the cursor for paging, so none is ever used twice.
--
-- This is SQLite's dialect, and sql/dialect.rs turns it into PostgreSQL's. The tables that every upload
-- writes have no foreign keys, which would double its cost there.

CREATE TABLE tenants (
    id   INTEGER PRIMARY KEY AUTOINCREMENT,
    name TEXT NOT NULL UNIQUE
) STRICT;
INSERT INTO tenants (name) VALUES ('default');

-- What every replica must hear of. Each reads on from the last position that it has seen.
CREATE TABLE changes (
    position INTEGER PRIMARY KEY AUTOINCREMENT,
    tenant   INTEGER NOT NULL REFERENCES tenants,
    kind     TEXT NOT NULL,
    subject  TEXT NOT NULL
) STRICT;

CREATE TABLE replicas (
    id      TEXT PRIMARY KEY,
    seen_at INTEGER NOT NULL -- by the database's clock
) STRICT;

-- A tenant's first root is also the CA for TLS. Its last certifies all that signs evidence now.
CREATE TABLE authorities (
    position        INTEGER PRIMARY KEY AUTOINCREMENT,
    tenant          INTEGER NOT NULL REFERENCES tenants,
    certificate     BLOB NOT NULL,            -- DER
    private_key     TEXT,                     -- PKCS#8 PEM; NULL but for the first and the last
    revocation_list TEXT NOT NULL DEFAULT '', -- PEM; only the last has one
    created_at      INTEGER NOT NULL
) STRICT;

CREATE TABLE tokens (
    position    INTEGER PRIMARY KEY AUTOINCREMENT,
    tenant      INTEGER NOT NULL REFERENCES tenants,
    id          TEXT NOT NULL,
    secret_hash BLOB NOT NULL UNIQUE,
    name        TEXT NOT NULL,
    role        TEXT NOT NULL, -- "join" for a join token, which is no bearer token
    environment TEXT,          -- NULL opens all
    max_uses    INTEGER,       -- NULL admits any number
    uses        INTEGER NOT NULL DEFAULT 0,
    created_at  INTEGER NOT NULL,
    expires_at  INTEGER,       -- NULL only for that of an admin.context
    revoked_at  INTEGER,
    UNIQUE (tenant, id)
) STRICT;

CREATE TABLE audit_log (
    position    INTEGER PRIMARY KEY AUTOINCREMENT,
    tenant      INTEGER NOT NULL REFERENCES tenants,
    made_at     INTEGER NOT NULL,
    actor       TEXT NOT NULL,
    address     TEXT,
    action      TEXT NOT NULL,
    subject     TEXT NOT NULL,
    environment TEXT,
    detail      TEXT NOT NULL
) STRICT;
CREATE INDEX audit_log_by_tenant ON audit_log (tenant, position);

CREATE TABLE agents (
    position      INTEGER PRIMARY KEY AUTOINCREMENT,
    tenant        INTEGER NOT NULL REFERENCES tenants,
    id            TEXT NOT NULL UNIQUE,
    environment   TEXT NOT NULL,
    tls_key_id    BLOB NOT NULL UNIQUE, -- SHA-256 of the SPKI
    certificate   BLOB NOT NULL,
    join_token    BLOB NOT NULL REFERENCES tokens (secret_hash),
    hostname      TEXT NOT NULL,
    os            TEXT NOT NULL,
    architecture  TEXT NOT NULL,
    agent_version TEXT NOT NULL,
    enrolled_at   INTEGER NOT NULL,
    last_contact  INTEGER NOT NULL,
    revoked_from  INTEGER,
    generation    INTEGER NOT NULL DEFAULT 0, -- with `mark`, what tells the agent from its copies
    mark          BLOB,
    cloned_from   TEXT, -- NULL if a join token admitted it
    origin        TEXT, -- of a clone, the forebear that a join token admitted
    identity_key         BLOB NOT NULL UNIQUE, -- DER SPKI
    identity_root        INTEGER REFERENCES authorities,
    identity_certificate BLOB                  -- DER, under that root
) STRICT;
CREATE INDEX agents_by_environment ON agents (tenant, environment, position);
CREATE INDEX agents_by_origin ON agents (origin, position);
CREATE INDEX agents_by_hostname ON agents (tenant, lower(hostname));

-- Open config streams. Those of a replica that has fallen silent count for nothing.
CREATE TABLE connections (
    agent   TEXT NOT NULL,
    replica TEXT NOT NULL,
    stream  INTEGER NOT NULL,
    PRIMARY KEY (agent, replica, stream)
) STRICT, WITHOUT ROWID;

-- Apart from `agents`, because a status can be large and every call reads that table.
CREATE TABLE agent_statuses (
    agent          TEXT PRIMARY KEY REFERENCES agents (id),
    tenant         INTEGER NOT NULL REFERENCES tenants,
    -- These two follow from the status, so that a fleet can be counted and filtered without reading it.
    config_version INTEGER NOT NULL,
    failing        INTEGER NOT NULL,
    status         BLOB NOT NULL -- execproof.v1.AgentStatus
) STRICT;

-- The short-lived keys that stored attestations are signed with.
CREATE TABLE signing_keys (
    tenant     INTEGER NOT NULL REFERENCES tenants,
    id         BLOB NOT NULL, -- SHA-256 of the SPKI
    public_key BLOB NOT NULL, -- DER SPKI
    PRIMARY KEY (tenant, id)
) STRICT;

CREATE TABLE configs (
    tenant      INTEGER NOT NULL REFERENCES tenants,
    environment TEXT NOT NULL,
    version     INTEGER NOT NULL,
    share       INTEGER NOT NULL, -- the percentage of the agents that it has reached
    pushed_at   INTEGER NOT NULL,
    pushed_by   TEXT NOT NULL,    -- a token's id
    restores    INTEGER,          -- for a rollback, the version that it is a copy of
    settings    BLOB NOT NULL, -- the config without its lists, for calls that need only its numbers
    config      BLOB NOT NULL, -- execproof.v1.Config
    document    BLOB NOT NULL, -- the file as it was pushed
    PRIMARY KEY (tenant, environment, version)
) STRICT;

CREATE TABLE attestations (
    position       INTEGER PRIMARY KEY AUTOINCREMENT,
    tenant         INTEGER NOT NULL,
    id             BLOB NOT NULL, -- SHA-256 of the payload
    predicate_type TEXT NOT NULL,
    artifact       BLOB NOT NULL,
    environment    TEXT NOT NULL,
    window_start   INTEGER NOT NULL,
    window_end     INTEGER NOT NULL,
    -- Where rate limits, lookbacks and "latest" place it. Never after received_at.
    dated_at       INTEGER NOT NULL,
    reported       INTEGER NOT NULL, -- 1 for a client's word or a recording, 0 for what an agent saw
    producer       TEXT NOT NULL,
    hits           INTEGER NOT NULL,
    -- These eight are NULL for a predicate that has no function or sequence.
    tally          BLOB,
    windows_before INTEGER,
    events_before  INTEGER,
    hits_before    INTEGER,
    function       TEXT,
    first_sequence INTEGER,
    last_sequence  INTEGER,
    events         INTEGER,
    agent          TEXT, -- NULL if the server signed it
    key_id         BLOB NOT NULL,
    signed_at      INTEGER NOT NULL, -- by the signer's clock
    received_at    INTEGER NOT NULL,
    envelope       BLOB NOT NULL,
    UNIQUE (tenant, id)
) STRICT;
-- PostgreSQL only: ALTER TABLE attestations ALTER envelope SET STORAGE EXTERNAL;
-- In SQLite each row fills a page, so these two also hold what a listing passes over most rows by.
CREATE INDEX attestations_by_tenant ON attestations (tenant, position, window_end, received_at);
CREATE INDEX attestations_by_artifact
    ON attestations (tenant, artifact, position, window_end, received_at, environment, function);
CREATE INDEX attestations_by_agent ON attestations (agent, position);
CREATE INDEX attestations_by_environment ON attestations (tenant, environment, position);
CREATE INDEX attestations_by_function ON attestations (tenant, function, position);
CREATE INDEX attestations_by_predicate_type ON attestations (tenant, predicate_type, position);
CREATE INDEX attestations_by_sequence
    ON attestations (tenant, producer, artifact, environment, function, first_sequence);
CREATE INDEX attestations_by_date
    ON attestations (tenant, artifact, environment, predicate_type, reported, dated_at);
CREATE INDEX attestations_by_tally ON attestations (tally, dated_at, first_sequence);

-- The running totals of each sequence of beacon windows.
CREATE TABLE tallies (
    id             BLOB PRIMARY KEY, -- SHA-256 over the next five
    tenant         INTEGER NOT NULL,
    artifact       BLOB NOT NULL,
    environment    TEXT NOT NULL,
    function       TEXT NOT NULL,
    producer       TEXT NOT NULL,
    agent          TEXT, -- NULL for what clients reported
    windows        INTEGER NOT NULL,
    events         INTEGER NOT NULL,
    hits           INTEGER NOT NULL,
    last_sequence  INTEGER NOT NULL,
    last_dated_at  INTEGER NOT NULL,
    disorder_until INTEGER NOT NULL -- windows dated later arrived in the order of their numbers and dates
) STRICT, WITHOUT ROWID;
CREATE INDEX tallies_by_artifact ON tallies (tenant, artifact, environment);

-- The positions between which lie all attestations that ended in one stretch of time.
CREATE TABLE timeline (
    tenant         INTEGER NOT NULL,
    scale          INTEGER NOT NULL, -- the stretch lasts 2^scale ms
    stretch        INTEGER NOT NULL,
    first_position INTEGER NOT NULL,
    last_position  INTEGER NOT NULL,
    PRIMARY KEY (tenant, scale, stretch)
) STRICT, WITHOUT ROWID;

-- When each artifact first and last ran on each host.
CREATE TABLE sightings (
    tenant      INTEGER NOT NULL,
    artifact    BLOB NOT NULL,
    environment TEXT NOT NULL,
    agent       TEXT NOT NULL, -- empty for what clients reported
    first_at    INTEGER NOT NULL,
    last_at     INTEGER NOT NULL,
    PRIMARY KEY (tenant, artifact, environment, agent)
) STRICT, WITHOUT ROWID;

-- The span of numbers that a sequence's deleted attestations had used. None is taken again.
CREATE TABLE spent_sequences (
    tenant         INTEGER NOT NULL,
    producer       TEXT NOT NULL,
    artifact       BLOB NOT NULL,
    environment    TEXT NOT NULL,
    function       TEXT NOT NULL,
    id             BLOB NOT NULL, -- of the last of them
    first_sequence INTEGER NOT NULL,
    last_sequence  INTEGER NOT NULL,
    PRIMARY KEY (tenant, producer, artifact, environment, function)
) STRICT, WITHOUT ROWID;

CREATE TABLE traces (
    attestation INTEGER PRIMARY KEY REFERENCES attestations ON DELETE CASCADE,
    tenant      INTEGER NOT NULL REFERENCES tenants,
    trace       BLOB NOT NULL -- canonical JSON
) STRICT;

CREATE TABLE aliases (
    tenant      INTEGER NOT NULL REFERENCES tenants,
    alias       TEXT NOT NULL, -- each spelling of a reference has a row
    environment TEXT NOT NULL,
    artifact    BLOB NOT NULL,
    PRIMARY KEY (tenant, alias, environment, artifact)
) STRICT, WITHOUT ROWID;
CREATE INDEX aliases_by_artifact ON aliases (tenant, artifact);

-- Events that clients posted and that are not signed yet. The transaction that stores a window's
-- attestation deletes its row here.
CREATE TABLE open_windows (
    position       INTEGER PRIMARY KEY AUTOINCREMENT,
    tenant         INTEGER NOT NULL REFERENCES tenants,
    token          TEXT NOT NULL,
    artifact       BLOB NOT NULL,
    environment    TEXT NOT NULL,
    function       TEXT NOT NULL,
    producer       TEXT NOT NULL,
    source         TEXT NOT NULL,
    opened_at      INTEGER NOT NULL,
    last_event_at  INTEGER NOT NULL,
    first_sequence INTEGER NOT NULL,
    last_sequence  INTEGER NOT NULL,
    events         INTEGER NOT NULL,
    UNIQUE (tenant, artifact, environment, function, producer)
) STRICT;
CREATE INDEX open_windows_by_environment ON open_windows (tenant, environment);
CREATE INDEX open_windows_by_token ON open_windows (tenant, token);

CREATE TABLE open_events (
    open_window INTEGER NOT NULL REFERENCES open_windows ON DELETE CASCADE,
    sequence    INTEGER NOT NULL,
    tenant      INTEGER NOT NULL REFERENCES tenants,
    PRIMARY KEY (open_window, sequence)
) STRICT, WITHOUT ROWID;

CREATE TABLE nonces (
    tenant      INTEGER NOT NULL REFERENCES tenants,
    fingerprint BLOB NOT NULL, -- SHA-256 over artifact, environment and nonce
    expires_at  INTEGER NOT NULL,
    PRIMARY KEY (tenant, fingerprint)
) STRICT, WITHOUT ROWID;
CREATE INDEX nonces_by_expiry ON nonces (expires_at);

-- Envelopes for the transparency log. A row is pending until it has an entry.
CREATE TABLE log_outbox (
    position     INTEGER PRIMARY KEY AUTOINCREMENT,
    tenant       INTEGER NOT NULL REFERENCES tenants,
    attestation  INTEGER UNIQUE REFERENCES attestations ON DELETE CASCADE,
    id           BLOB,          -- SHA-256 of any other envelope
    signer       BLOB NOT NULL, -- DER SPKI
    failures     INTEGER NOT NULL DEFAULT 0,
    last_failure TEXT,
    due_at       INTEGER NOT NULL,
    entry        BLOB,          -- JSON, verified before it was stored
    envelope     BLOB,
    UNIQUE (tenant, id),
    CHECK ((attestation IS NULL) <> (id IS NULL)),
    CHECK ((entry IS NULL) <> (envelope IS NULL))
) STRICT;
CREATE INDEX log_outbox_pending ON log_outbox (due_at) WHERE entry IS NULL;

-- The keys that stored entries rest on. They stay in the trust root when the log changes or is turned off.
CREATE TABLE log_keys (
    tenant INTEGER NOT NULL REFERENCES tenants,
    pem    TEXT NOT NULL,
    PRIMARY KEY (tenant, pem)
) STRICT;

-- Bytes by their SHA-256.
CREATE TABLE blobs (
    position  INTEGER PRIMARY KEY AUTOINCREMENT,
    tenant    INTEGER NOT NULL REFERENCES tenants,
    digest    BLOB NOT NULL,
    size      INTEGER NOT NULL,
    in_bucket INTEGER NOT NULL, -- 0 if it is in blob_chunks
    UNIQUE (tenant, digest)
) STRICT;

-- One row, once a server has been given a bucket. That holds an object named after the mark.
CREATE TABLE bucket (
    mark TEXT PRIMARY KEY,
    url  TEXT NOT NULL
) STRICT;

CREATE TABLE blob_chunks (
    blob   INTEGER NOT NULL REFERENCES blobs ON DELETE CASCADE,
    number INTEGER NOT NULL,
    tenant INTEGER NOT NULL REFERENCES tenants,
    data   BLOB NOT NULL,
    PRIMARY KEY (blob, number)
) STRICT;

-- What records are about and artifacts hold. A package is one row, however many images hold it.
CREATE TABLE nodes (
    tenant INTEGER NOT NULL REFERENCES tenants,
    id     BLOB NOT NULL,
    name   TEXT, -- an artifact's digest or a package's URL
    node   TEXT NOT NULL, -- JSON
    PRIMARY KEY (tenant, id)
) STRICT, WITHOUT ROWID;
CREATE INDEX nodes_by_name ON nodes (tenant, name) WHERE name IS NOT NULL;

-- What documents say of one artifact. The edges of a run follow from its attestation, and are not here.
CREATE TABLE edges (
    tenant     INTEGER NOT NULL REFERENCES tenants,
    artifact   BLOB NOT NULL,
    target     BLOB NOT NULL,
    source     BLOB NOT NULL,
    depends_on INTEGER NOT NULL, -- 0 for "contains"
    PRIMARY KEY (tenant, artifact, target, source, depends_on)
) STRICT, WITHOUT ROWID;

-- Every evidence record. That of an attestation is made again from its envelope whenever it is read.
CREATE TABLE records (
    position    INTEGER PRIMARY KEY AUTOINCREMENT,
    tenant      INTEGER NOT NULL,
    id          BLOB NOT NULL,
    subject     BLOB NOT NULL,
    type        TEXT NOT NULL,
    received_at INTEGER NOT NULL,
    attestation INTEGER UNIQUE,
    token       TEXT, -- the id of the token that added it
    record      TEXT, -- JSON; a large payload is a blob
    UNIQUE (tenant, id),
    CHECK ((attestation IS NULL) <> (record IS NULL)),
    CHECK ((attestation IS NULL) <> (type IN ('beacon', 'execution')))
) STRICT;
CREATE INDEX records_by_subject ON records (tenant, subject, position);
CREATE INDEX records_by_type ON records (tenant, type, position);
CREATE INDEX records_imported ON records (tenant, subject, type) WHERE attestation IS NULL;

-- Signed graphs. `graph` and `statement` are the digests of blobs.
CREATE TABLE graphs (
    position     INTEGER PRIMARY KEY AUTOINCREMENT,
    tenant       INTEGER NOT NULL REFERENCES tenants,
    root         BLOB NOT NULL,
    artifact     BLOB NOT NULL,
    node_count   INTEGER NOT NULL,
    edge_count   INTEGER NOT NULL,
    record_count INTEGER NOT NULL,
    graph        BLOB NOT NULL,
    statement    BLOB NOT NULL,
    head         BLOB NOT NULL,
    signer       BLOB NOT NULL, -- DER SPKI
    payloads     BLOB NOT NULL, -- the digests of the blobs that it names, end to end
    log_entry    BLOB,          -- JSON
    UNIQUE (tenant, root)
) STRICT;

-- A row for each export that gave another root than the artifact's last. A revocation can bring one back.
CREATE TABLE graph_exports (
    position    INTEGER PRIMARY KEY AUTOINCREMENT,
    tenant      INTEGER NOT NULL REFERENCES tenants,
    artifact    BLOB NOT NULL,
    graph       INTEGER NOT NULL REFERENCES graphs ON DELETE CASCADE,
    exported_at INTEGER NOT NULL
) STRICT;
CREATE INDEX graph_exports_by_artifact ON graph_exports (tenant, artifact, position);
CREATE INDEX graph_exports_by_graph ON graph_exports (graph);

-- Signed replay proofs. Their bundles are blobs.
CREATE TABLE replay_proofs (
    position            INTEGER PRIMARY KEY AUTOINCREMENT,
    tenant              INTEGER NOT NULL REFERENCES tenants,
    proof_id            TEXT NOT NULL,
    run_id              TEXT NOT NULL,
    subject             BLOB NOT NULL,
    input_root_digest   BLOB NOT NULL,
    output_verdict_root BLOB NOT NULL,
    output_finding_root BLOB NOT NULL,
    execution_json      TEXT NOT NULL,
    bundles_json        TEXT NOT NULL,
    dsse_envelope       BLOB NOT NULL, -- as it was received
    manifest            BLOB NOT NULL,
    public_key          TEXT NOT NULL, -- PEM
    signed_at           INTEGER NOT NULL,
    signed_by           BLOB NOT NULL, -- that key's id
    uploaded_by         TEXT NOT NULL, -- a token's id
    created_at          INTEGER NOT NULL,
    UNIQUE (tenant, proof_id),
    CONSTRAINT uq_replay_run UNIQUE (tenant, run_id)
) STRICT;
CREATE INDEX ix_replay_proofs_tenant ON replay_proofs (tenant, position);
CREATE INDEX ix_replay_proofs_subject ON replay_proofs (tenant, subject, position);
CREATE INDEX ix_replay_proofs_input ON replay_proofs (tenant, input_root_digest);

CREATE TABLE replay_verifications (
    position          INTEGER PRIMARY KEY AUTOINCREMENT,
    tenant            INTEGER NOT NULL REFERENCES tenants,
    verification_id   TEXT NOT NULL UNIQUE,
    proof_id          TEXT NOT NULL,
    correlation_id    TEXT NOT NULL,
    verification_type TEXT NOT NULL, -- "quick" or "full"
    passed            INTEGER NOT NULL,
    failure_reason    TEXT,
    duration_ms       INTEGER NOT NULL,
    verified_at       INTEGER NOT NULL,
    verified_by       TEXT NOT NULL, -- a token's id
    CONSTRAINT fk_proof FOREIGN KEY (tenant, proof_id) REFERENCES replay_proofs (tenant, proof_id)
) STRICT;
CREATE INDEX ix_replay_verifications_proof ON replay_verifications (tenant, proof_id, position);
