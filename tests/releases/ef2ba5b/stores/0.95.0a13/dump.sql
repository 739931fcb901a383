INSERT INTO __reana.user_ (id_, email, full_name, username, idp_issuer, idp_subject, gitlab_webhook_secret, gitlab_webhook_secret_digest, gitlab_webhook_secret_expires_at, created, updated) VALUES ('f7b4a582-6c18-4028-aaf7-0c2eae5a7f61', 'provisioned@example.org', 'provisioned@example.org', 'provisioned@example.org', 'https://iam.example.org/', 'provisioned', NULL, NULL, NULL, '2026-12-21 10:44:27.267292', '2026-12-21 10:44:27.273375');
INSERT INTO __reana.user_ (id_, email, full_name, username, idp_issuer, idp_subject, gitlab_webhook_secret, gitlab_webhook_secret_digest, gitlab_webhook_secret_expires_at, created, updated) VALUES ('3e7001b3-73fc-4e7e-8f21-467e9f982acf', 'added@example.org', 'added@example.org', 'added@example.org', 'https://iam.example.org/', 'added', NULL, NULL, NULL, '2026-12-21 10:44:27.31019', '2026-12-21 10:44:27.319269');
INSERT INTO __reana.user_ (id_, email, full_name, username, idp_issuer, idp_subject, gitlab_webhook_secret, gitlab_webhook_secret_digest, gitlab_webhook_secret_expires_at, created, updated) VALUES ('e23095ef-34c7-4048-bd69-0cf2ae85b925', 'imported@example.org', 'imported@example.org', 'imported@example.org', 'https://iam.example.org/', 'imported', NULL, NULL, NULL, '2026-12-21 10:44:27.383123', '2026-12-21 10:44:27.39154');
INSERT INTO __reana.user_ (id_, email, full_name, username, idp_issuer, idp_subject, gitlab_webhook_secret, gitlab_webhook_secret_digest, gitlab_webhook_secret_expires_at, created, updated) VALUES ('2e2868b8-8ada-4344-bd8b-7b6d532df62c', 'linker@example.org', 'linker@example.org', 'linker@example.org', 'https://iam.example.org/', 'linker', NULL, NULL, NULL, '2026-12-21 10:44:27.41544', '2026-12-21 10:44:27.42255');
INSERT INTO __reana.user_ (id_, email, full_name, username, idp_issuer, idp_subject, gitlab_webhook_secret, gitlab_webhook_secret_digest, gitlab_webhook_secret_expires_at, created, updated) VALUES ('6c0b7743-27b7-45de-863c-927a2759bbf1', 'blocked@example.org', 'blocked@example.org', 'blocked@example.org', 'https://iam.example.org/', 'blocked', NULL, NULL, NULL, '2026-12-21 10:44:27.439323', '2026-12-21 10:44:27.442536');
INSERT INTO __reana.user_ (id_, email, full_name, username, idp_issuer, idp_subject, gitlab_webhook_secret, gitlab_webhook_secret_digest, gitlab_webhook_secret_expires_at, created, updated) VALUES ('0b7b437a-15f9-49b4-aa42-472703df0e1e', 'unblocked@example.org', 'unblocked@example.org', 'unblocked@example.org', 'https://iam.example.org/', 'unblocked', NULL, NULL, NULL, '2026-12-21 10:44:27.45987', '2026-12-21 10:44:27.463251');
INSERT INTO __reana.user_ (id_, email, full_name, username, idp_issuer, idp_subject, gitlab_webhook_secret, gitlab_webhook_secret_digest, gitlab_webhook_secret_expires_at, created, updated) VALUES ('8c589440-dc85-43d4-b4ab-e550345363b4', 'leaked@example.org', 'leaked@example.org', 'leaked@example.org', 'https://iam.example.org/', 'leaked', NULL, NULL, NULL, '2026-12-21 10:44:27.47693', '2026-12-21 10:44:27.480836');
INSERT INTO __reana.user_ (id_, email, full_name, username, idp_issuer, idp_subject, gitlab_webhook_secret, gitlab_webhook_secret_digest, gitlab_webhook_secret_expires_at, created, updated) VALUES ('4d97bd0c-82f4-4e93-8d1e-b46cc7391562', 'revoked@example.org', 'revoked@example.org', 'revoked@example.org', 'https://iam.example.org/', 'revoked', NULL, NULL, NULL, '2026-12-21 10:44:27.498341', '2026-12-21 10:44:27.501817');
INSERT INTO __reana.user_ (id_, email, full_name, username, idp_issuer, idp_subject, gitlab_webhook_secret, gitlab_webhook_secret_digest, gitlab_webhook_secret_expires_at, created, updated) VALUES ('366518bc-6375-4698-82a0-715fa6da482f', 'removed@example.org', 'removed@example.org', 'removed@example.org', NULL, NULL, NULL, NULL, NULL, '2026-12-21 10:44:27.518064', '2026-12-21 10:44:29.876559');
INSERT INTO __reana.resource (id_, name, type_, unit, title, created, updated) VALUES ('0df830ca-1361-4cb3-b0f1-221fb744def3', 'processing time', 'cpu', 'milliseconds', 'Default cpu resource.', '2026-12-21 10:44:26.1279', '2026-12-21 10:44:26.127905');
INSERT INTO __reana.resource (id_, name, type_, unit, title, created, updated) VALUES ('c0a9fd63-db95-416e-b484-f453ab7dba5f', 'shared storage', 'disk', 'bytes_', 'Default disk resource.', '2026-12-21 10:44:26.127917', '2026-12-21 10:44:26.127918');
INSERT INTO __reana.user_resource (user_id, resource_id, quota_limit, quota_used, quota_period_months, quota_period_start_at, created, updated) VALUES ('f7b4a582-6c18-4028-aaf7-0c2eae5a7f61', '0df830ca-1361-4cb3-b0f1-221fb744def3', 0, 0, NULL, NULL, '2026-12-21 10:44:27.267292', '2026-12-21 10:44:27.267292');
INSERT INTO __reana.user_resource (user_id, resource_id, quota_limit, quota_used, quota_period_months, quota_period_start_at, created, updated) VALUES ('f7b4a582-6c18-4028-aaf7-0c2eae5a7f61', 'c0a9fd63-db95-416e-b484-f453ab7dba5f', 0, 0, NULL, NULL, '2026-12-21 10:44:27.267292', '2026-12-21 10:44:27.267292');
INSERT INTO __reana.user_resource (user_id, resource_id, quota_limit, quota_used, quota_period_months, quota_period_start_at, created, updated) VALUES ('3e7001b3-73fc-4e7e-8f21-467e9f982acf', '0df830ca-1361-4cb3-b0f1-221fb744def3', 0, 0, NULL, NULL, '2026-12-21 10:44:27.31019', '2026-12-21 10:44:27.31019');
INSERT INTO __reana.user_resource (user_id, resource_id, quota_limit, quota_used, quota_period_months, quota_period_start_at, created, updated) VALUES ('3e7001b3-73fc-4e7e-8f21-467e9f982acf', 'c0a9fd63-db95-416e-b484-f453ab7dba5f', 0, 0, NULL, NULL, '2026-12-21 10:44:27.31019', '2026-12-21 10:44:27.31019');
INSERT INTO __reana.user_resource (user_id, resource_id, quota_limit, quota_used, quota_period_months, quota_period_start_at, created, updated) VALUES ('e23095ef-34c7-4048-bd69-0cf2ae85b925', '0df830ca-1361-4cb3-b0f1-221fb744def3', 0, 0, NULL, NULL, '2026-12-21 10:44:27.383123', '2026-12-21 10:44:27.383123');
INSERT INTO __reana.user_resource (user_id, resource_id, quota_limit, quota_used, quota_period_months, quota_period_start_at, created, updated) VALUES ('e23095ef-34c7-4048-bd69-0cf2ae85b925', 'c0a9fd63-db95-416e-b484-f453ab7dba5f', 0, 0, NULL, NULL, '2026-12-21 10:44:27.383123', '2026-12-21 10:44:27.383123');
INSERT INTO __reana.user_resource (user_id, resource_id, quota_limit, quota_used, quota_period_months, quota_period_start_at, created, updated) VALUES ('2e2868b8-8ada-4344-bd8b-7b6d532df62c', '0df830ca-1361-4cb3-b0f1-221fb744def3', 0, 0, NULL, NULL, '2026-12-21 10:44:27.41544', '2026-12-21 10:44:27.41544');
INSERT INTO __reana.user_resource (user_id, resource_id, quota_limit, quota_used, quota_period_months, quota_period_start_at, created, updated) VALUES ('2e2868b8-8ada-4344-bd8b-7b6d532df62c', 'c0a9fd63-db95-416e-b484-f453ab7dba5f', 0, 0, NULL, NULL, '2026-12-21 10:44:27.41544', '2026-12-21 10:44:27.41544');
INSERT INTO __reana.user_resource (user_id, resource_id, quota_limit, quota_used, quota_period_months, quota_period_start_at, created, updated) VALUES ('6c0b7743-27b7-45de-863c-927a2759bbf1', '0df830ca-1361-4cb3-b0f1-221fb744def3', 0, 0, NULL, NULL, '2026-12-21 10:44:27.439323', '2026-12-21 10:44:27.439323');
INSERT INTO __reana.user_resource (user_id, resource_id, quota_limit, quota_used, quota_period_months, quota_period_start_at, created, updated) VALUES ('6c0b7743-27b7-45de-863c-927a2759bbf1', 'c0a9fd63-db95-416e-b484-f453ab7dba5f', 0, 0, NULL, NULL, '2026-12-21 10:44:27.439323', '2026-12-21 10:44:27.439323');
INSERT INTO __reana.user_resource (user_id, resource_id, quota_limit, quota_used, quota_period_months, quota_period_start_at, created, updated) VALUES ('0b7b437a-15f9-49b4-aa42-472703df0e1e', '0df830ca-1361-4cb3-b0f1-221fb744def3', 0, 0, NULL, NULL, '2026-12-21 10:44:27.45987', '2026-12-21 10:44:27.45987');
INSERT INTO __reana.user_resource (user_id, resource_id, quota_limit, quota_used, quota_period_months, quota_period_start_at, created, updated) VALUES ('0b7b437a-15f9-49b4-aa42-472703df0e1e', 'c0a9fd63-db95-416e-b484-f453ab7dba5f', 0, 0, NULL, NULL, '2026-12-21 10:44:27.45987', '2026-12-21 10:44:27.45987');
INSERT INTO __reana.user_resource (user_id, resource_id, quota_limit, quota_used, quota_period_months, quota_period_start_at, created, updated) VALUES ('8c589440-dc85-43d4-b4ab-e550345363b4', '0df830ca-1361-4cb3-b0f1-221fb744def3', 0, 0, NULL, NULL, '2026-12-21 10:44:27.47693', '2026-12-21 10:44:27.47693');
INSERT INTO __reana.user_resource (user_id, resource_id, quota_limit, quota_used, quota_period_months, quota_period_start_at, created, updated) VALUES ('8c589440-dc85-43d4-b4ab-e550345363b4', 'c0a9fd63-db95-416e-b484-f453ab7dba5f', 0, 0, NULL, NULL, '2026-12-21 10:44:27.47693', '2026-12-21 10:44:27.47693');
INSERT INTO __reana.user_resource (user_id, resource_id, quota_limit, quota_used, quota_period_months, quota_period_start_at, created, updated) VALUES ('4d97bd0c-82f4-4e93-8d1e-b46cc7391562', '0df830ca-1361-4cb3-b0f1-221fb744def3', 0, 0, NULL, NULL, '2026-12-21 10:44:27.498341', '2026-12-21 10:44:27.498341');
INSERT INTO __reana.user_resource (user_id, resource_id, quota_limit, quota_used, quota_period_months, quota_period_start_at, created, updated) VALUES ('4d97bd0c-82f4-4e93-8d1e-b46cc7391562', 'c0a9fd63-db95-416e-b484-f453ab7dba5f', 0, 0, NULL, NULL, '2026-12-21 10:44:27.498341', '2026-12-21 10:44:27.498341');
INSERT INTO __reana.user_resource (user_id, resource_id, quota_limit, quota_used, quota_period_months, quota_period_start_at, created, updated) VALUES ('366518bc-6375-4698-82a0-715fa6da482f', '0df830ca-1361-4cb3-b0f1-221fb744def3', 0, 0, NULL, NULL, '2026-12-21 10:44:27.518064', '2026-12-21 10:44:27.518064');
INSERT INTO __reana.user_resource (user_id, resource_id, quota_limit, quota_used, quota_period_months, quota_period_start_at, created, updated) VALUES ('366518bc-6375-4698-82a0-715fa6da482f', 'c0a9fd63-db95-416e-b484-f453ab7dba5f', 0, 0, NULL, NULL, '2026-12-21 10:44:27.518064', '2026-12-21 10:44:27.518064');
CREATE SCHEMA reana_authz;
CREATE TABLE reana_authz.audit_events (
    id bigint NOT NULL,
    at timestamp with time zone DEFAULT now() NOT NULL,
    action text NOT NULL,
    actor text NOT NULL,
    user_id uuid,
    idp_iss text,
    idp_sub text,
    detail text
);
ALTER TABLE reana_authz.audit_events ALTER COLUMN id ADD GENERATED ALWAYS AS IDENTITY (
    SEQUENCE NAME reana_authz.audit_events_id_seq
    START WITH 1
    INCREMENT BY 1
    NO MINVALUE
    NO MAXVALUE
    CACHE 1
);
CREATE TABLE reana_authz.legacy_use (
    user_id uuid NOT NULL,
    auth text NOT NULL,
    requests bigint NOT NULL,
    last_used bigint NOT NULL
);
CREATE TABLE reana_authz.migrations (
    version bigint NOT NULL,
    applied timestamp with time zone DEFAULT CURRENT_TIMESTAMP NOT NULL
);
CREATE TABLE reana_authz.revoked_tokens (
    idp_iss text NOT NULL,
    jti text NOT NULL
);
CREATE TABLE reana_authz.user_cutoffs (
    user_id uuid NOT NULL,
    blocked boolean DEFAULT false NOT NULL,
    reason text,
    revoked_until bigint
);
CREATE TABLE reana_authz.user_identities (
    id uuid NOT NULL,
    user_id uuid NOT NULL,
    idp_iss text NOT NULL,
    idp_sub text NOT NULL,
    created timestamp with time zone DEFAULT now() NOT NULL
);
INSERT INTO reana_authz.audit_events (id, at, action, actor, user_id, idp_iss, idp_sub, detail) OVERRIDING SYSTEM VALUE VALUES (1, '2026-12-21 19:44:27.26088+09', 'create', 'first-sight', 'f7b4a582-6c18-4028-aaf7-0c2eae5a7f61', NULL, NULL, 'provisioned@example.org');
INSERT INTO reana_authz.audit_events (id, at, action, actor, user_id, idp_iss, idp_sub, detail) OVERRIDING SYSTEM VALUE VALUES (2, '2026-12-21 19:44:27.26088+09', 'link', 'first-sight', 'f7b4a582-6c18-4028-aaf7-0c2eae5a7f61', 'https://iam.example.org/', 'provisioned', NULL);
INSERT INTO reana_authz.audit_events (id, at, action, actor, user_id, idp_iss, idp_sub, detail) OVERRIDING SYSTEM VALUE VALUES (3, '2026-12-21 19:44:27.302945+09', 'create', 'first-sight', '3e7001b3-73fc-4e7e-8f21-467e9f982acf', NULL, NULL, 'added@example.org');
INSERT INTO reana_authz.audit_events (id, at, action, actor, user_id, idp_iss, idp_sub, detail) OVERRIDING SYSTEM VALUE VALUES (4, '2026-12-21 19:44:27.302945+09', 'link', 'first-sight', '3e7001b3-73fc-4e7e-8f21-467e9f982acf', 'https://iam.example.org/', 'added', NULL);
INSERT INTO reana_authz.audit_events (id, at, action, actor, user_id, idp_iss, idp_sub, detail) OVERRIDING SYSTEM VALUE VALUES (5, '2026-12-21 19:44:27.370383+09', 'create', 'first-sight', 'e23095ef-34c7-4048-bd69-0cf2ae85b925', NULL, NULL, 'imported@example.org');
INSERT INTO reana_authz.audit_events (id, at, action, actor, user_id, idp_iss, idp_sub, detail) OVERRIDING SYSTEM VALUE VALUES (6, '2026-12-21 19:44:27.370383+09', 'link', 'first-sight', 'e23095ef-34c7-4048-bd69-0cf2ae85b925', 'https://iam.example.org/', 'imported', NULL);
INSERT INTO reana_authz.audit_events (id, at, action, actor, user_id, idp_iss, idp_sub, detail) OVERRIDING SYSTEM VALUE VALUES (7, '2026-12-21 19:44:27.41039+09', 'create', 'first-sight', '2e2868b8-8ada-4344-bd8b-7b6d532df62c', NULL, NULL, 'linker@example.org');
INSERT INTO reana_authz.audit_events (id, at, action, actor, user_id, idp_iss, idp_sub, detail) OVERRIDING SYSTEM VALUE VALUES (8, '2026-12-21 19:44:27.41039+09', 'link', 'first-sight', '2e2868b8-8ada-4344-bd8b-7b6d532df62c', 'https://iam.example.org/', 'linker', NULL);
INSERT INTO reana_authz.audit_events (id, at, action, actor, user_id, idp_iss, idp_sub, detail) OVERRIDING SYSTEM VALUE VALUES (9, '2026-12-21 19:44:27.436284+09', 'create', 'first-sight', '6c0b7743-27b7-45de-863c-927a2759bbf1', NULL, NULL, 'blocked@example.org');
INSERT INTO reana_authz.audit_events (id, at, action, actor, user_id, idp_iss, idp_sub, detail) OVERRIDING SYSTEM VALUE VALUES (10, '2026-12-21 19:44:27.436284+09', 'link', 'first-sight', '6c0b7743-27b7-45de-863c-927a2759bbf1', 'https://iam.example.org/', 'blocked', NULL);
INSERT INTO reana_authz.audit_events (id, at, action, actor, user_id, idp_iss, idp_sub, detail) OVERRIDING SYSTEM VALUE VALUES (11, '2026-12-21 19:44:27.456583+09', 'create', 'first-sight', '0b7b437a-15f9-49b4-aa42-472703df0e1e', NULL, NULL, 'unblocked@example.org');
INSERT INTO reana_authz.audit_events (id, at, action, actor, user_id, idp_iss, idp_sub, detail) OVERRIDING SYSTEM VALUE VALUES (12, '2026-12-21 19:44:27.456583+09', 'link', 'first-sight', '0b7b437a-15f9-49b4-aa42-472703df0e1e', 'https://iam.example.org/', 'unblocked', NULL);
INSERT INTO reana_authz.audit_events (id, at, action, actor, user_id, idp_iss, idp_sub, detail) OVERRIDING SYSTEM VALUE VALUES (13, '2026-12-21 19:44:27.474654+09', 'create', 'first-sight', '8c589440-dc85-43d4-b4ab-e550345363b4', NULL, NULL, 'leaked@example.org');
INSERT INTO reana_authz.audit_events (id, at, action, actor, user_id, idp_iss, idp_sub, detail) OVERRIDING SYSTEM VALUE VALUES (14, '2026-12-21 19:44:27.474654+09', 'link', 'first-sight', '8c589440-dc85-43d4-b4ab-e550345363b4', 'https://iam.example.org/', 'leaked', NULL);
INSERT INTO reana_authz.audit_events (id, at, action, actor, user_id, idp_iss, idp_sub, detail) OVERRIDING SYSTEM VALUE VALUES (15, '2026-12-21 19:44:27.494894+09', 'create', 'first-sight', '4d97bd0c-82f4-4e93-8d1e-b46cc7391562', NULL, NULL, 'revoked@example.org');
INSERT INTO reana_authz.audit_events (id, at, action, actor, user_id, idp_iss, idp_sub, detail) OVERRIDING SYSTEM VALUE VALUES (16, '2026-12-21 19:44:27.494894+09', 'link', 'first-sight', '4d97bd0c-82f4-4e93-8d1e-b46cc7391562', 'https://iam.example.org/', 'revoked', NULL);
INSERT INTO reana_authz.audit_events (id, at, action, actor, user_id, idp_iss, idp_sub, detail) OVERRIDING SYSTEM VALUE VALUES (17, '2026-12-21 19:44:27.514618+09', 'create', 'first-sight', '366518bc-6375-4698-82a0-715fa6da482f', NULL, NULL, 'removed@example.org');
INSERT INTO reana_authz.audit_events (id, at, action, actor, user_id, idp_iss, idp_sub, detail) OVERRIDING SYSTEM VALUE VALUES (18, '2026-12-21 19:44:27.514618+09', 'link', 'first-sight', '366518bc-6375-4698-82a0-715fa6da482f', 'https://iam.example.org/', 'removed', NULL);
INSERT INTO reana_authz.audit_events (id, at, action, actor, user_id, idp_iss, idp_sub, detail) OVERRIDING SYSTEM VALUE VALUES (19, '2026-12-21 19:44:27.728532+09', 'link', 'cli', '3e7001b3-73fc-4e7e-8f21-467e9f982acf', 'https://sso.example.org/', 'added-2', NULL);
INSERT INTO reana_authz.audit_events (id, at, action, actor, user_id, idp_iss, idp_sub, detail) OVERRIDING SYSTEM VALUE VALUES (20, '2026-12-21 19:44:27.922932+09', 'link', 'cli', '6c0b7743-27b7-45de-863c-927a2759bbf1', 'https://sso.example.org/', 'blocked-2', NULL);
INSERT INTO reana_authz.audit_events (id, at, action, actor, user_id, idp_iss, idp_sub, detail) OVERRIDING SYSTEM VALUE VALUES (21, '2026-12-21 19:44:28.100048+09', 'link', 'cli', '366518bc-6375-4698-82a0-715fa6da482f', 'https://sso.example.org/', 'removed-2', NULL);
INSERT INTO reana_authz.audit_events (id, at, action, actor, user_id, idp_iss, idp_sub, detail) OVERRIDING SYSTEM VALUE VALUES (22, '2026-12-21 19:44:28.260463+09', 'link', 'cli', 'e23095ef-34c7-4048-bd69-0cf2ae85b925', 'https://sso.example.org/', 'imported-2', NULL);
INSERT INTO reana_authz.audit_events (id, at, action, actor, user_id, idp_iss, idp_sub, detail) OVERRIDING SYSTEM VALUE VALUES (23, '2026-12-21 19:44:28.285303+09', 'link', 'self-service', '2e2868b8-8ada-4344-bd8b-7b6d532df62c', 'https://sso.example.org/', 'linker-2', NULL);
INSERT INTO reana_authz.audit_events (id, at, action, actor, user_id, idp_iss, idp_sub, detail) OVERRIDING SYSTEM VALUE VALUES (24, '2026-12-21 19:44:29.07377+09', 'block', 'cli', '6c0b7743-27b7-45de-863c-927a2759bbf1', NULL, NULL, 'misuse');
INSERT INTO reana_authz.audit_events (id, at, action, actor, user_id, idp_iss, idp_sub, detail) OVERRIDING SYSTEM VALUE VALUES (25, '2026-12-21 19:44:29.183873+09', 'block', 'cli', '0b7b437a-15f9-49b4-aa42-472703df0e1e', NULL, NULL, NULL);
INSERT INTO reana_authz.audit_events (id, at, action, actor, user_id, idp_iss, idp_sub, detail) OVERRIDING SYSTEM VALUE VALUES (26, '2026-12-21 19:44:29.358172+09', 'unblock', 'cli', '0b7b437a-15f9-49b4-aa42-472703df0e1e', NULL, NULL, NULL);
INSERT INTO reana_authz.audit_events (id, at, action, actor, user_id, idp_iss, idp_sub, detail) OVERRIDING SYSTEM VALUE VALUES (27, '2026-12-21 19:44:29.527489+09', 'revoke_token', 'cli', NULL, NULL, NULL, 'leaked-jti of https://iam.example.org/');
INSERT INTO reana_authz.audit_events (id, at, action, actor, user_id, idp_iss, idp_sub, detail) OVERRIDING SYSTEM VALUE VALUES (28, '2026-12-21 19:44:29.695407+09', 'revoke_user', 'cli', '4d97bd0c-82f4-4e93-8d1e-b46cc7391562', NULL, NULL, NULL);
INSERT INTO reana_authz.audit_events (id, at, action, actor, user_id, idp_iss, idp_sub, detail) OVERRIDING SYSTEM VALUE VALUES (29, '2026-12-21 19:44:29.876559+09', 'unlink', 'cli', '366518bc-6375-4698-82a0-715fa6da482f', 'https://iam.example.org/', 'removed', NULL);
INSERT INTO reana_authz.migrations (version, applied) VALUES (1, '2026-12-21 19:44:27.186166+09');
INSERT INTO reana_authz.migrations (version, applied) VALUES (2, '2026-12-21 19:44:27.186166+09');
INSERT INTO reana_authz.revoked_tokens (idp_iss, jti) VALUES ('https://iam.example.org/', 'leaked-jti');
INSERT INTO reana_authz.user_cutoffs (user_id, blocked, reason, revoked_until) VALUES ('6c0b7743-27b7-45de-863c-927a2759bbf1', true, 'misuse', NULL);
INSERT INTO reana_authz.user_cutoffs (user_id, blocked, reason, revoked_until) VALUES ('0b7b437a-15f9-49b4-aa42-472703df0e1e', false, NULL, NULL);
INSERT INTO reana_authz.user_cutoffs (user_id, blocked, reason, revoked_until) VALUES ('4d97bd0c-82f4-4e93-8d1e-b46cc7391562', false, NULL, 1797849869);
INSERT INTO reana_authz.user_identities (id, user_id, idp_iss, idp_sub, created) VALUES ('2c542715-ac11-4741-903c-44c806211e0e', 'f7b4a582-6c18-4028-aaf7-0c2eae5a7f61', 'https://iam.example.org/', 'provisioned', '2026-12-21 19:44:27.26088+09');
INSERT INTO reana_authz.user_identities (id, user_id, idp_iss, idp_sub, created) VALUES ('5cef7df2-f3b9-4aaa-9fe5-0beceae56afa', '3e7001b3-73fc-4e7e-8f21-467e9f982acf', 'https://iam.example.org/', 'added', '2026-12-21 19:44:27.302945+09');
INSERT INTO reana_authz.user_identities (id, user_id, idp_iss, idp_sub, created) VALUES ('8b7e8cae-4b54-4a90-b149-abebb4287a85', 'e23095ef-34c7-4048-bd69-0cf2ae85b925', 'https://iam.example.org/', 'imported', '2026-12-21 19:44:27.370383+09');
INSERT INTO reana_authz.user_identities (id, user_id, idp_iss, idp_sub, created) VALUES ('c913f3ca-2e6a-479d-a13f-d101d48cc1ab', '2e2868b8-8ada-4344-bd8b-7b6d532df62c', 'https://iam.example.org/', 'linker', '2026-12-21 19:44:27.41039+09');
INSERT INTO reana_authz.user_identities (id, user_id, idp_iss, idp_sub, created) VALUES ('244d23b7-6e4b-4607-a522-22fea15ef920', '6c0b7743-27b7-45de-863c-927a2759bbf1', 'https://iam.example.org/', 'blocked', '2026-12-21 19:44:27.436284+09');
INSERT INTO reana_authz.user_identities (id, user_id, idp_iss, idp_sub, created) VALUES ('f88c48c5-2b89-47b1-a93e-37563cd1614a', '0b7b437a-15f9-49b4-aa42-472703df0e1e', 'https://iam.example.org/', 'unblocked', '2026-12-21 19:44:27.456583+09');
INSERT INTO reana_authz.user_identities (id, user_id, idp_iss, idp_sub, created) VALUES ('18bf8dc9-8cc7-46fd-8021-07c5909d4ad2', '8c589440-dc85-43d4-b4ab-e550345363b4', 'https://iam.example.org/', 'leaked', '2026-12-21 19:44:27.474654+09');
INSERT INTO reana_authz.user_identities (id, user_id, idp_iss, idp_sub, created) VALUES ('74e82ef1-edd5-4d7d-b3ef-a6227caf93d2', '4d97bd0c-82f4-4e93-8d1e-b46cc7391562', 'https://iam.example.org/', 'revoked', '2026-12-21 19:44:27.494894+09');
INSERT INTO reana_authz.user_identities (id, user_id, idp_iss, idp_sub, created) VALUES ('8e5173a8-7d60-4987-bd72-928fd6951e2e', '3e7001b3-73fc-4e7e-8f21-467e9f982acf', 'https://sso.example.org/', 'added-2', '2026-12-21 19:44:27.728532+09');
INSERT INTO reana_authz.user_identities (id, user_id, idp_iss, idp_sub, created) VALUES ('095c957a-cf14-4641-a837-9373f41b7439', '6c0b7743-27b7-45de-863c-927a2759bbf1', 'https://sso.example.org/', 'blocked-2', '2026-12-21 19:44:27.922932+09');
INSERT INTO reana_authz.user_identities (id, user_id, idp_iss, idp_sub, created) VALUES ('1061801b-8c22-412c-b319-f54505543055', '366518bc-6375-4698-82a0-715fa6da482f', 'https://sso.example.org/', 'removed-2', '2026-12-21 19:44:28.100048+09');
INSERT INTO reana_authz.user_identities (id, user_id, idp_iss, idp_sub, created) VALUES ('0dbe182e-6a28-45fa-9a74-0c3d777d68ba', 'e23095ef-34c7-4048-bd69-0cf2ae85b925', 'https://sso.example.org/', 'imported-2', '2026-12-21 19:44:28.260463+09');
INSERT INTO reana_authz.user_identities (id, user_id, idp_iss, idp_sub, created) VALUES ('f0b60d97-3aed-4ab3-9138-e6ad268ecb65', '2e2868b8-8ada-4344-bd8b-7b6d532df62c', 'https://sso.example.org/', 'linker-2', '2026-12-21 19:44:28.285303+09');
SELECT pg_catalog.setval('reana_authz.audit_events_id_seq', 29, true);
ALTER TABLE ONLY reana_authz.audit_events
    ADD CONSTRAINT audit_events_pkey PRIMARY KEY (id);
ALTER TABLE ONLY reana_authz.legacy_use
    ADD CONSTRAINT legacy_use_pkey PRIMARY KEY (user_id, auth);
ALTER TABLE ONLY reana_authz.migrations
    ADD CONSTRAINT migrations_pkey PRIMARY KEY (version);
ALTER TABLE ONLY reana_authz.revoked_tokens
    ADD CONSTRAINT revoked_tokens_pkey PRIMARY KEY (idp_iss, jti);
ALTER TABLE ONLY reana_authz.user_cutoffs
    ADD CONSTRAINT user_cutoffs_pkey PRIMARY KEY (user_id);
ALTER TABLE ONLY reana_authz.user_identities
    ADD CONSTRAINT user_identities_idp_iss_idp_sub_key UNIQUE (idp_iss, idp_sub);
ALTER TABLE ONLY reana_authz.user_identities
    ADD CONSTRAINT user_identities_pkey PRIMARY KEY (id);
CREATE INDEX audit_events_unlinks ON reana_authz.audit_events USING btree (idp_iss, idp_sub) WHERE (action = 'unlink'::text);
CREATE INDEX user_identities_user ON reana_authz.user_identities USING btree (user_id);
ALTER TABLE ONLY reana_authz.legacy_use
    ADD CONSTRAINT legacy_use_user_id_fkey FOREIGN KEY (user_id) REFERENCES __reana.user_(id_) ON DELETE CASCADE;
ALTER TABLE ONLY reana_authz.user_cutoffs
    ADD CONSTRAINT user_cutoffs_user_id_fkey FOREIGN KEY (user_id) REFERENCES __reana.user_(id_) ON DELETE CASCADE;
ALTER TABLE ONLY reana_authz.user_identities
    ADD CONSTRAINT user_identities_user_id_fkey FOREIGN KEY (user_id) REFERENCES __reana.user_(id_) ON DELETE CASCADE;
