CREATE TABLE reana_authz.user_identities (
    id uuid PRIMARY KEY,
    -- The cascade keeps a user's deletion working for REANA, which knows nothing of this table.
    user_id uuid NOT NULL REFERENCES __reana.user_ (id_) ON DELETE CASCADE,
    idp_iss text NOT NULL,
    idp_sub text NOT NULL,
    created timestamptz NOT NULL DEFAULT now(),
    UNIQUE (idp_iss, idp_sub)
);
CREATE INDEX user_identities_user ON reana_authz.user_identities (user_id);

-- Also the feed by which replicas learn of changes. It has no foreign key: it outlives users.
CREATE TABLE reana_authz.audit_events (
    id bigint GENERATED ALWAYS AS IDENTITY PRIMARY KEY,
    at timestamptz NOT NULL DEFAULT now(),
    action text NOT NULL,
    actor text NOT NULL,
    user_id uuid,
    idp_iss text,
    idp_sub text,
    detail text
);
