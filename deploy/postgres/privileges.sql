-- The least that reana-authz needs in REANA's database. Run it as a superuser, after
--   CREATE ROLE reana_authz LOGIN PASSWORD '...';
-- and again after an upgrade of REANA. It is safe to repeat.

-- Its own tables, which it creates and migrates.
CREATE SCHEMA IF NOT EXISTS reana_authz AUTHORIZATION reana_authz;

GRANT USAGE ON SCHEMA __reana TO reana_authz;
-- The whole table: changes are found through xmin, a system column.
GRANT SELECT ON __reana.user_ TO reana_authz;
GRANT REFERENCES (id_) ON __reana.user_ TO reana_authz;

-- Creating users at first sight, with their quotas.
GRANT INSERT ON __reana.user_, __reana.user_resource TO reana_authz;
GRANT SELECT ON __reana.resource TO reana_authz;

-- `notebooks.access = "owner"`: whose a workflow is, and whether its notebook is open.
GRANT SELECT (id_, owner_id) ON __reana.workflow TO reana_authz;
GRANT SELECT (path) ON __reana.interactive_session TO reana_authz;

DO $$
DECLARE
    identities regclass := coalesce(
        to_regclass('public.accounts_useridentity'),
        to_regclass('public.oauthclient_useridentity'));
BEGIN
    -- REANA 0.9's own tokens. Only the bridge writes, for a user who has none.
    IF to_regclass('__reana.user_token') IS NOT NULL THEN
        GRANT SELECT, INSERT, UPDATE (token, status, updated)
            ON __reana.user_token TO reana_authz;
    END IF;

    -- REANA 0.95 has columns for an identity, and for quota periods.
    IF EXISTS (SELECT FROM pg_attribute
               WHERE attrelid = '__reana.user_'::regclass AND attname = 'idp_issuer') THEN
        GRANT UPDATE (idp_issuer, idp_subject, updated) ON __reana.user_ TO reana_authz;
    END IF;
    IF EXISTS (SELECT FROM pg_attribute
               WHERE attrelid = '__reana.user_resource'::regclass
               AND attname = 'quota_period_months') THEN
        GRANT SELECT (user_id, resource_id, created),
              UPDATE (quota_period_months, quota_period_start_at)
            ON __reana.user_resource TO reana_authz;
    END IF;

    -- `identities import --invenio`. Password hashes stay out of reach.
    IF identities IS NOT NULL THEN
        EXECUTE format('GRANT SELECT (id, method, id_user) ON %s TO reana_authz', identities);
        GRANT SELECT (id, email, active) ON public.accounts_user TO reana_authz;
    END IF;
END
$$;
