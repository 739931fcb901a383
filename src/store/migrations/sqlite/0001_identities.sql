-- Stands in for REANA's own table, under the same names.
CREATE TABLE user_ (
    id_ TEXT PRIMARY KEY,
    email TEXT NOT NULL UNIQUE,
    full_name TEXT,
    username TEXT,
    created TEXT NOT NULL,
    updated TEXT NOT NULL
);

CREATE TABLE user_identities (
    id TEXT PRIMARY KEY,
    user_id TEXT NOT NULL REFERENCES user_ (id_) ON DELETE CASCADE,
    idp_iss TEXT NOT NULL,
    idp_sub TEXT NOT NULL,
    created TEXT NOT NULL DEFAULT CURRENT_TIMESTAMP,
    UNIQUE (idp_iss, idp_sub)
);
CREATE INDEX user_identities_user ON user_identities (user_id);

-- Also the feed by which replicas learn of changes. It has no foreign key: it outlives users.
CREATE TABLE audit_events (
    id INTEGER PRIMARY KEY AUTOINCREMENT,
    at TEXT NOT NULL DEFAULT CURRENT_TIMESTAMP,
    action TEXT NOT NULL,
    actor TEXT NOT NULL,
    user_id TEXT,
    idp_iss TEXT,
    idp_sub TEXT,
    detail TEXT
);
