-- The PostgreSQL migration of this number explains these tables.
CREATE TABLE self_service_links (
    identity_id TEXT PRIMARY KEY,
    user_id TEXT NOT NULL REFERENCES user_ (id_) ON DELETE CASCADE,
    idp_iss TEXT NOT NULL,
    idp_sub TEXT NOT NULL,
    revoked_until INTEGER NOT NULL DEFAULT 0,
    ended BOOLEAN NOT NULL DEFAULT false,
    linked_at INTEGER NOT NULL,
    proof TEXT,
    proof_iss TEXT,
    proof_sub TEXT,
    proof_jti TEXT,
    jti TEXT
);
CREATE INDEX self_service_identities ON self_service_links (idp_iss, idp_sub);
INSERT INTO self_service_links (identity_id, user_id, idp_iss, idp_sub, linked_at)
SELECT m.id, m.user_id, idp_iss, idp_sub, unixepoch(m.created) FROM user_identities m
JOIN (SELECT idp_iss, idp_sub, actor, max(id) FROM audit_events
      WHERE action = 'link' GROUP BY idp_iss, idp_sub) e USING (idp_iss, idp_sub)
WHERE e.actor LIKE 'self-service%';
CREATE TRIGGER keep_self_service AFTER INSERT ON audit_events
WHEN NEW.action = 'link' AND NEW.actor LIKE 'self-service%'
BEGIN
    INSERT OR IGNORE INTO self_service_links (identity_id, user_id, idp_iss, idp_sub, linked_at)
    SELECT id, user_id, idp_iss, idp_sub, unixepoch() FROM user_identities
    WHERE idp_iss = NEW.idp_iss AND idp_sub = NEW.idp_sub;
END;

CREATE TABLE service_accounts (
    user_id TEXT NOT NULL REFERENCES user_ (id_) ON DELETE CASCADE,
    idp_iss TEXT NOT NULL,
    idp_sub TEXT NOT NULL,
    PRIMARY KEY (user_id, idp_iss, idp_sub)
);

ALTER TABLE revoked_tokens ADD COLUMN revoked_at INTEGER;

CREATE TABLE removed_identities (
    user_id TEXT NOT NULL,
    idp_iss TEXT NOT NULL,
    idp_sub TEXT NOT NULL,
    by_operator BOOLEAN NOT NULL,
    PRIMARY KEY (user_id, idp_iss, idp_sub, by_operator)
);
INSERT INTO removed_identities
SELECT DISTINCT user_id, idp_iss, idp_sub, true FROM audit_events WHERE action = 'unlink';
CREATE TRIGGER keep_removal AFTER INSERT ON audit_events WHEN NEW.action IN ('unlink', 'end_link')
BEGIN
    INSERT OR IGNORE INTO removed_identities
    VALUES (NEW.user_id, NEW.idp_iss, NEW.idp_sub, NEW.action = 'unlink');
END;

CREATE TABLE provisioned_users (
    user_id TEXT PRIMARY KEY,
    idp_iss TEXT NOT NULL,
    by_peer BOOLEAN NOT NULL
);
INSERT OR IGNORE INTO provisioned_users
SELECT user_id, idp_iss, actor <> 'first-sight' FROM audit_events
WHERE action = 'link' AND actor LIKE 'first-sight%';
CREATE TRIGGER keep_provisioning AFTER INSERT ON audit_events
WHEN NEW.action = 'link' AND NEW.actor LIKE 'first-sight%'
BEGIN
    INSERT OR IGNORE INTO provisioned_users
    VALUES (NEW.user_id, NEW.idp_iss, NEW.actor <> 'first-sight');
END;
