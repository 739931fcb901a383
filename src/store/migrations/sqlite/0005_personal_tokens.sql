-- Tokens that users make for themselves. Times are in seconds from 1970.
CREATE TABLE personal_tokens (
    id text PRIMARY KEY,
    -- The SHA-256 of the token.
    hash text NOT NULL UNIQUE,
    user_id TEXT NOT NULL REFERENCES user_ (id_) ON DELETE CASCADE,
    name text NOT NULL,
    read_only boolean NOT NULL,
    created_at INTEGER NOT NULL,
    expires_at INTEGER NOT NULL,
    last_used_at INTEGER,
    -- Of the token that made it: its identity, its id, and as JSON what else it said.
    idp_iss text NOT NULL,
    idp_sub text NOT NULL,
    jti text,
    origin text NOT NULL
);
CREATE INDEX personal_tokens_by_user_id ON personal_tokens (user_id);

-- A trigger, so that the commands of an older release end them too.
CREATE TRIGGER end_personal_tokens AFTER INSERT ON audit_events
WHEN NEW.action IN ('revoke_user', 'revoke_token', 'unlink', 'end_link')
BEGIN
    DELETE FROM personal_tokens WHERE user_id = NEW.user_id
        AND (NEW.idp_sub IS NULL OR idp_iss = NEW.idp_iss AND idp_sub = NEW.idp_sub);
    DELETE FROM personal_tokens WHERE NEW.action = 'revoke_token'
        AND (idp_iss, jti) IN (SELECT idp_iss, jti FROM revoked_tokens);
END;
