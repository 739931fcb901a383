-- The tokens that a person made a link with; an older release records none. A row outlasts its
-- mapping, so that the links which were proved through it can still be traced.
CREATE TABLE reana_authz.self_service_links (
    identity_id uuid PRIMARY KEY,
    user_id uuid NOT NULL REFERENCES __reana.user_ (id_) ON DELETE CASCADE,
    idp_iss text NOT NULL,
    idp_sub text NOT NULL,
    -- The user_cutoffs.revoked_until that the link is exempt from, or 0.
    revoked_until bigint NOT NULL DEFAULT 0,
    -- One of its tokens was revoked.
    ended boolean NOT NULL DEFAULT false,
    -- In seconds from 1970.
    linked_at bigint NOT NULL,
    -- 'jwt' or 'legacy': the kind of token that proved the account.
    proof text,
    proof_iss text,
    proof_sub text,
    -- For a 'legacy' proof, the id of its row in REANA's table.
    proof_jti text,
    -- Of the linked identity's own token.
    jti text
);
CREATE INDEX ON reana_authz.self_service_links (idp_iss, idp_sub);
INSERT INTO reana_authz.self_service_links (identity_id, user_id, idp_iss, idp_sub, linked_at)
SELECT m.id, m.user_id, idp_iss, idp_sub, extract(epoch FROM m.created) FROM reana_authz.user_identities m
JOIN (SELECT DISTINCT ON (idp_iss, idp_sub) idp_iss, idp_sub, actor FROM reana_authz.audit_events
      WHERE action = 'link' ORDER BY idp_iss, idp_sub, id DESC) e USING (idp_iss, idp_sub)
WHERE e.actor LIKE 'self-service%';

CREATE TABLE reana_authz.service_accounts (
    user_id uuid NOT NULL REFERENCES __reana.user_ (id_) ON DELETE CASCADE,
    idp_iss text NOT NULL,
    idp_sub text NOT NULL,
    PRIMARY KEY (user_id, idp_iss, idp_sub)
);

-- The ids of the REANA tokens that existed when user_cutoffs.revoked_until was set to this value.
CREATE TABLE reana_authz.revoked_reana_tokens (
    user_id uuid PRIMARY KEY REFERENCES __reana.user_ (id_) ON DELETE CASCADE,
    revoked_until bigint NOT NULL,
    token_ids text NOT NULL
);

-- In seconds from 1970. Null until a release that knows the column has seen the row.
ALTER TABLE reana_authz.revoked_tokens ADD COLUMN revoked_at bigint;

-- The next two hold what must outlast the audit events. A trigger fills them, so that the
-- commands of an older release count too.
CREATE TABLE reana_authz.removed_identities (
    user_id uuid NOT NULL,
    idp_iss text NOT NULL,
    idp_sub text NOT NULL,
    by_operator boolean NOT NULL,
    PRIMARY KEY (user_id, idp_iss, idp_sub, by_operator)
);
INSERT INTO reana_authz.removed_identities
SELECT DISTINCT user_id, idp_iss, idp_sub, true FROM reana_authz.audit_events WHERE action = 'unlink';

CREATE TABLE reana_authz.provisioned_users (
    user_id uuid PRIMARY KEY,
    idp_iss text NOT NULL,
    by_peer boolean NOT NULL
);
INSERT INTO reana_authz.provisioned_users
SELECT user_id, idp_iss, actor <> 'first-sight' FROM reana_authz.audit_events
WHERE action = 'link' AND actor LIKE 'first-sight%' ON CONFLICT DO NOTHING;

CREATE FUNCTION reana_authz.keep_event() RETURNS trigger LANGUAGE plpgsql AS $$
BEGIN
    IF NEW.action = 'link' AND NEW.actor LIKE 'self-service%' THEN
        INSERT INTO reana_authz.self_service_links (identity_id, user_id, idp_iss, idp_sub, linked_at)
        SELECT id, user_id, idp_iss, idp_sub, extract(epoch FROM now()) FROM reana_authz.user_identities
        WHERE idp_iss = NEW.idp_iss AND idp_sub = NEW.idp_sub ON CONFLICT DO NOTHING;
    ELSIF NEW.action = 'link' THEN
        INSERT INTO reana_authz.provisioned_users
        VALUES (NEW.user_id, NEW.idp_iss, NEW.actor <> 'first-sight') ON CONFLICT DO NOTHING;
    ELSE
        INSERT INTO reana_authz.removed_identities
        VALUES (NEW.user_id, NEW.idp_iss, NEW.idp_sub, NEW.action = 'unlink') ON CONFLICT DO NOTHING;
    END IF;
    RETURN NULL;
END
$$;
CREATE TRIGGER keep_event AFTER INSERT ON reana_authz.audit_events FOR EACH ROW
    WHEN (NEW.action IN ('unlink', 'end_link') OR NEW.action = 'link'
          AND (NEW.actor LIKE 'first-sight%' OR NEW.actor LIKE 'self-service%'))
    EXECUTE FUNCTION reana_authz.keep_event();
