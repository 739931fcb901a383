CREATE TABLE user_cutoffs (
    user_id TEXT PRIMARY KEY REFERENCES user_ (id_) ON DELETE CASCADE,
    blocked BOOLEAN NOT NULL DEFAULT false,
    reason TEXT,
    -- Tokens issued up to this second, counted from 1970, are revoked.
    revoked_until INTEGER
);

CREATE TABLE revoked_tokens (
    idp_iss TEXT NOT NULL,
    jti TEXT NOT NULL,
    PRIMARY KEY (idp_iss, jti)
);

CREATE TABLE legacy_use (
    user_id TEXT NOT NULL REFERENCES user_ (id_) ON DELETE CASCADE,
    auth TEXT NOT NULL,
    requests INTEGER NOT NULL,
    -- In seconds from 1970.
    last_used INTEGER NOT NULL,
    PRIMARY KEY (user_id, auth)
);

-- A mapping that was removed is never restored automatically.
CREATE INDEX audit_events_unlinks ON audit_events (idp_iss, idp_sub)
    WHERE action = 'unlink';
