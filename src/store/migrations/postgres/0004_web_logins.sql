-- Browsers' logins. Times are in seconds from 1970.
CREATE TABLE reana_authz.web_logins (
    -- The SHA-256 of the cookie.
    id text PRIMARY KEY,
    user_id uuid NOT NULL REFERENCES __reana.user_ (id_) ON DELETE CASCADE,
    idp_iss text NOT NULL,
    idp_sub text NOT NULL,
    -- From the ID token: what a logout token names.
    oidc_sub text,
    oidc_sid text,
    user_agent text NOT NULL,
    created_at bigint NOT NULL,
    last_used_at bigint NOT NULL,
    -- The access token and the refresh token, sealed.
    tokens text NOT NULL,
    renew_at bigint NOT NULL,
    -- Counts the attempts to renew.
    version bigint NOT NULL DEFAULT 0,
    -- Set while a replica is using the refresh token.
    leased_at bigint,
    retry_at bigint NOT NULL DEFAULT 0
);
CREATE INDEX web_logins_by_user_id ON reana_authz.web_logins (user_id);
CREATE INDEX web_logins_by_oidc_sub ON reana_authz.web_logins (oidc_sub);
CREATE INDEX web_logins_by_oidc_sid ON reana_authz.web_logins (oidc_sid);

-- A trigger, so that the commands of an older release end logins too.
CREATE FUNCTION reana_authz.end_web_logins() RETURNS trigger LANGUAGE plpgsql AS $$
BEGIN
    DELETE FROM reana_authz.web_logins WHERE user_id = NEW.user_id
        AND (NEW.idp_sub IS NULL OR idp_iss = NEW.idp_iss AND idp_sub = NEW.idp_sub);
    RETURN NULL;
END
$$;
CREATE TRIGGER end_web_logins AFTER INSERT ON reana_authz.audit_events FOR EACH ROW
    WHEN (NEW.action IN ('block', 'revoke_user', 'unlink', 'end_link'))
    EXECUTE FUNCTION reana_authz.end_web_logins();
