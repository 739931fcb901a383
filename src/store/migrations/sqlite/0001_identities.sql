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

-- Lets a running service notice a mapping that is changed by hand.
CREATE TABLE edits (removals INTEGER NOT NULL);
INSERT INTO edits VALUES (0);
CREATE TRIGGER identity_deleted AFTER DELETE ON user_identities
    BEGIN UPDATE edits SET removals = removals + 1; END;
CREATE TRIGGER identity_edited AFTER UPDATE ON user_identities
    BEGIN UPDATE edits SET removals = removals + 1; END;
