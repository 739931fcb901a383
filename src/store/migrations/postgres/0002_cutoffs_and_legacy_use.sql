CREATE TABLE reana_authz.user_cutoffs (
    user_id uuid PRIMARY KEY REFERENCES __reana.user_ (id_) ON DELETE CASCADE,
    blocked boolean NOT NULL DEFAULT false,
    reason text,
    -- Tokens issued up to this second, counted from 1970, are revoked.
    revoked_until bigint
);

CREATE TABLE reana_authz.revoked_tokens (
    idp_iss text NOT NULL,
    jti text NOT NULL,
    PRIMARY KEY (idp_iss, jti)
);

CREATE TABLE reana_authz.legacy_use (
    user_id uuid NOT NULL REFERENCES __reana.user_ (id_) ON DELETE CASCADE,
    auth text NOT NULL,
    requests bigint NOT NULL,
    -- In seconds from 1970.
    last_used bigint NOT NULL,
    PRIMARY KEY (user_id, auth)
);

-- A mapping that was removed is never restored automatically.
CREATE INDEX audit_events_unlinks ON reana_authz.audit_events (idp_iss, idp_sub)
    WHERE action = 'unlink';
