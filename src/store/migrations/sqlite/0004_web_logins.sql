-- Browsers' logins. Times are in seconds from 1970.
CREATE TABLE web_logins (
    -- The SHA-256 of the cookie.
    id text PRIMARY KEY,
    user_id TEXT NOT NULL REFERENCES user_ (id_) ON DELETE CASCADE,
    idp_iss text NOT NULL,
    idp_sub text NOT NULL,
    -- From the ID token: what a logout token names.
    oidc_sub text,
    oidc_sid text,
    user_agent text NOT NULL,
    created_at INTEGER NOT NULL,
    last_used_at INTEGER NOT NULL,
    -- The access token and the refresh token, sealed.
    tokens text NOT NULL,
    renew_at INTEGER NOT NULL,
    -- Counts the attempts to renew.
    version INTEGER NOT NULL DEFAULT 0,
    -- Set while a replica is using the refresh token.
    leased_at INTEGER,
    retry_at INTEGER NOT NULL DEFAULT 0
);
CREATE INDEX web_logins_by_user_id ON web_logins (user_id);
CREATE INDEX web_logins_by_oidc_sub ON web_logins (oidc_sub);
CREATE INDEX web_logins_by_oidc_sid ON web_logins (oidc_sid);

-- A trigger, so that the commands of an older release end logins too.
CREATE TRIGGER end_web_logins AFTER INSERT ON audit_events
WHEN NEW.action IN ('block', 'revoke_user', 'unlink', 'end_link')
BEGIN
    DELETE FROM web_logins WHERE user_id = NEW.user_id
        AND (NEW.idp_sub IS NULL OR idp_iss = NEW.idp_iss AND idp_sub = NEW.idp_sub);
END;
