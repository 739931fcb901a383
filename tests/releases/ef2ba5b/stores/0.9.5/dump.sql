INSERT INTO __reana.user_ (created, updated, id_, email, full_name, username) VALUES ('2026-12-21 10:44:15.036864', '2026-12-21 10:44:15.036864', '92e1bddf-1be9-4597-a566-410594a67d5d', 'provisioned@example.org', 'provisioned@example.org', 'provisioned@example.org');
INSERT INTO __reana.user_ (created, updated, id_, email, full_name, username) VALUES ('2026-12-21 10:44:15.104029', '2026-12-21 10:44:15.104029', 'ff679223-53f4-40b8-b2d9-e22972278011', 'added@example.org', 'added@example.org', 'added@example.org');
INSERT INTO __reana.user_ (created, updated, id_, email, full_name, username) VALUES ('2026-12-21 10:44:15.128922', '2026-12-21 10:44:15.128922', '890ee8dc-d244-4ad0-9fde-1184cebcb58a', 'imported@example.org', 'imported@example.org', 'imported@example.org');
INSERT INTO __reana.user_ (created, updated, id_, email, full_name, username) VALUES ('2026-12-21 10:44:15.146514', '2026-12-21 10:44:15.146514', 'c0d9d414-fd36-464a-b8e5-d95ea0b5e778', 'linker@example.org', 'linker@example.org', 'linker@example.org');
INSERT INTO __reana.user_ (created, updated, id_, email, full_name, username) VALUES ('2026-12-21 10:44:15.178988', '2026-12-21 10:44:15.178988', 'a7e1a6f5-78fd-4ae0-8c1a-fc0410c23ad0', 'blocked@example.org', 'blocked@example.org', 'blocked@example.org');
INSERT INTO __reana.user_ (created, updated, id_, email, full_name, username) VALUES ('2026-12-21 10:44:15.207066', '2026-12-21 10:44:15.207066', '2ea2d473-56de-4c43-882c-e8daf942e8e7', 'unblocked@example.org', 'unblocked@example.org', 'unblocked@example.org');
INSERT INTO __reana.user_ (created, updated, id_, email, full_name, username) VALUES ('2026-12-21 10:44:15.232842', '2026-12-21 10:44:15.232842', '3418709e-4e80-4aba-9a54-a79949b59c88', 'leaked@example.org', 'leaked@example.org', 'leaked@example.org');
INSERT INTO __reana.user_ (created, updated, id_, email, full_name, username) VALUES ('2026-12-21 10:44:15.258832', '2026-12-21 10:44:15.258832', 'b4949469-a05e-437f-98ce-afa898930383', 'revoked@example.org', 'revoked@example.org', 'revoked@example.org');
INSERT INTO __reana.user_ (created, updated, id_, email, full_name, username) VALUES ('2026-12-21 10:44:15.282906', '2026-12-21 10:44:15.282906', '94de039f-ba30-47d5-af74-041253076fb7', 'removed@example.org', 'removed@example.org', 'removed@example.org');
INSERT INTO __reana.user_ (created, updated, id_, email, full_name, username) VALUES ('2026-12-21 10:44:18.367784', '2026-12-21 10:44:18.367793', 'c98e60aa-ca5d-4e42-9e00-d9fc88c6f4d6', 'veteran@example.org', NULL, NULL);
INSERT INTO __reana.user_ (created, updated, id_, email, full_name, username) VALUES ('2026-12-21 10:44:18.393605', '2026-12-21 10:44:18.393614', '7e790624-875b-4493-8d35-6c409ba1440e', 'banned@example.org', NULL, NULL);
INSERT INTO __reana.resource (created, updated, id_, name, type_, unit, title) VALUES ('2026-12-21 10:44:14.333556', '2026-12-21 10:44:14.333564', '4015e597-081c-4b69-86e1-64d9eb574bfa', 'processing time', 'cpu', 'milliseconds', 'Default cpu resource.');
INSERT INTO __reana.resource (created, updated, id_, name, type_, unit, title) VALUES ('2026-12-21 10:44:14.335089', '2026-12-21 10:44:14.335093', 'c4ef96c0-9321-45c7-9bbf-814ae14955da', 'shared storage', 'disk', 'bytes_', 'Default disk resource.');
INSERT INTO __reana.user_resource (created, updated, user_id, resource_id, quota_limit, quota_used) VALUES ('2026-12-21 10:44:15.036864', '2026-12-21 10:44:15.036864', '92e1bddf-1be9-4597-a566-410594a67d5d', '4015e597-081c-4b69-86e1-64d9eb574bfa', 0, 0);
INSERT INTO __reana.user_resource (created, updated, user_id, resource_id, quota_limit, quota_used) VALUES ('2026-12-21 10:44:15.036864', '2026-12-21 10:44:15.036864', '92e1bddf-1be9-4597-a566-410594a67d5d', 'c4ef96c0-9321-45c7-9bbf-814ae14955da', 0, 0);
INSERT INTO __reana.user_resource (created, updated, user_id, resource_id, quota_limit, quota_used) VALUES ('2026-12-21 10:44:15.104029', '2026-12-21 10:44:15.104029', 'ff679223-53f4-40b8-b2d9-e22972278011', '4015e597-081c-4b69-86e1-64d9eb574bfa', 0, 0);
INSERT INTO __reana.user_resource (created, updated, user_id, resource_id, quota_limit, quota_used) VALUES ('2026-12-21 10:44:15.104029', '2026-12-21 10:44:15.104029', 'ff679223-53f4-40b8-b2d9-e22972278011', 'c4ef96c0-9321-45c7-9bbf-814ae14955da', 0, 0);
INSERT INTO __reana.user_resource (created, updated, user_id, resource_id, quota_limit, quota_used) VALUES ('2026-12-21 10:44:15.128922', '2026-12-21 10:44:15.128922', '890ee8dc-d244-4ad0-9fde-1184cebcb58a', '4015e597-081c-4b69-86e1-64d9eb574bfa', 0, 0);
INSERT INTO __reana.user_resource (created, updated, user_id, resource_id, quota_limit, quota_used) VALUES ('2026-12-21 10:44:15.128922', '2026-12-21 10:44:15.128922', '890ee8dc-d244-4ad0-9fde-1184cebcb58a', 'c4ef96c0-9321-45c7-9bbf-814ae14955da', 0, 0);
INSERT INTO __reana.user_resource (created, updated, user_id, resource_id, quota_limit, quota_used) VALUES ('2026-12-21 10:44:15.146514', '2026-12-21 10:44:15.146514', 'c0d9d414-fd36-464a-b8e5-d95ea0b5e778', '4015e597-081c-4b69-86e1-64d9eb574bfa', 0, 0);
INSERT INTO __reana.user_resource (created, updated, user_id, resource_id, quota_limit, quota_used) VALUES ('2026-12-21 10:44:15.146514', '2026-12-21 10:44:15.146514', 'c0d9d414-fd36-464a-b8e5-d95ea0b5e778', 'c4ef96c0-9321-45c7-9bbf-814ae14955da', 0, 0);
INSERT INTO __reana.user_resource (created, updated, user_id, resource_id, quota_limit, quota_used) VALUES ('2026-12-21 10:44:15.178988', '2026-12-21 10:44:15.178988', 'a7e1a6f5-78fd-4ae0-8c1a-fc0410c23ad0', '4015e597-081c-4b69-86e1-64d9eb574bfa', 0, 0);
INSERT INTO __reana.user_resource (created, updated, user_id, resource_id, quota_limit, quota_used) VALUES ('2026-12-21 10:44:15.178988', '2026-12-21 10:44:15.178988', 'a7e1a6f5-78fd-4ae0-8c1a-fc0410c23ad0', 'c4ef96c0-9321-45c7-9bbf-814ae14955da', 0, 0);
INSERT INTO __reana.user_resource (created, updated, user_id, resource_id, quota_limit, quota_used) VALUES ('2026-12-21 10:44:15.207066', '2026-12-21 10:44:15.207066', '2ea2d473-56de-4c43-882c-e8daf942e8e7', '4015e597-081c-4b69-86e1-64d9eb574bfa', 0, 0);
INSERT INTO __reana.user_resource (created, updated, user_id, resource_id, quota_limit, quota_used) VALUES ('2026-12-21 10:44:15.207066', '2026-12-21 10:44:15.207066', '2ea2d473-56de-4c43-882c-e8daf942e8e7', 'c4ef96c0-9321-45c7-9bbf-814ae14955da', 0, 0);
INSERT INTO __reana.user_resource (created, updated, user_id, resource_id, quota_limit, quota_used) VALUES ('2026-12-21 10:44:15.232842', '2026-12-21 10:44:15.232842', '3418709e-4e80-4aba-9a54-a79949b59c88', '4015e597-081c-4b69-86e1-64d9eb574bfa', 0, 0);
INSERT INTO __reana.user_resource (created, updated, user_id, resource_id, quota_limit, quota_used) VALUES ('2026-12-21 10:44:15.232842', '2026-12-21 10:44:15.232842', '3418709e-4e80-4aba-9a54-a79949b59c88', 'c4ef96c0-9321-45c7-9bbf-814ae14955da', 0, 0);
INSERT INTO __reana.user_resource (created, updated, user_id, resource_id, quota_limit, quota_used) VALUES ('2026-12-21 10:44:15.258832', '2026-12-21 10:44:15.258832', 'b4949469-a05e-437f-98ce-afa898930383', '4015e597-081c-4b69-86e1-64d9eb574bfa', 0, 0);
INSERT INTO __reana.user_resource (created, updated, user_id, resource_id, quota_limit, quota_used) VALUES ('2026-12-21 10:44:15.258832', '2026-12-21 10:44:15.258832', 'b4949469-a05e-437f-98ce-afa898930383', 'c4ef96c0-9321-45c7-9bbf-814ae14955da', 0, 0);
INSERT INTO __reana.user_resource (created, updated, user_id, resource_id, quota_limit, quota_used) VALUES ('2026-12-21 10:44:15.282906', '2026-12-21 10:44:15.282906', '94de039f-ba30-47d5-af74-041253076fb7', '4015e597-081c-4b69-86e1-64d9eb574bfa', 0, 0);
INSERT INTO __reana.user_resource (created, updated, user_id, resource_id, quota_limit, quota_used) VALUES ('2026-12-21 10:44:15.282906', '2026-12-21 10:44:15.282906', '94de039f-ba30-47d5-af74-041253076fb7', 'c4ef96c0-9321-45c7-9bbf-814ae14955da', 0, 0);
INSERT INTO __reana.user_resource (created, updated, user_id, resource_id, quota_limit, quota_used) VALUES ('2026-12-21 10:44:18.370696', '2026-12-21 10:44:18.370702', 'c98e60aa-ca5d-4e42-9e00-d9fc88c6f4d6', '4015e597-081c-4b69-86e1-64d9eb574bfa', 0, 0);
INSERT INTO __reana.user_resource (created, updated, user_id, resource_id, quota_limit, quota_used) VALUES ('2026-12-21 10:44:18.370704', '2026-12-21 10:44:18.370705', 'c98e60aa-ca5d-4e42-9e00-d9fc88c6f4d6', 'c4ef96c0-9321-45c7-9bbf-814ae14955da', 0, 0);
INSERT INTO __reana.user_resource (created, updated, user_id, resource_id, quota_limit, quota_used) VALUES ('2026-12-21 10:44:18.394962', '2026-12-21 10:44:18.394968', '7e790624-875b-4493-8d35-6c409ba1440e', '4015e597-081c-4b69-86e1-64d9eb574bfa', 0, 0);
INSERT INTO __reana.user_resource (created, updated, user_id, resource_id, quota_limit, quota_used) VALUES ('2026-12-21 10:44:18.394969', '2026-12-21 10:44:18.394971', '7e790624-875b-4493-8d35-6c409ba1440e', 'c4ef96c0-9321-45c7-9bbf-814ae14955da', 0, 0);
INSERT INTO __reana.user_token (created, updated, id_, token, status, user_id, type_) VALUES ('2026-12-21 10:44:15.080952', '2026-12-21 10:44:15.080952', '283617e3-c261-41a7-9504-cca8cab99643', '\x6657376b4e2f436f6a6a39522f56757476396d2b34456a61616359305044374d62355a3761332f50594a593d', 'active', '92e1bddf-1be9-4597-a566-410594a67d5d', 'reana');
INSERT INTO __reana.user_token (created, updated, id_, token, status, user_id, type_) VALUES ('2026-12-21 10:44:15.106489', '2026-12-21 10:44:15.106489', 'd2c67745-4ca8-4bb2-920d-bdbb328ba740', '\x7465486d6a72614e3347506c3369436b644c63316b31436d706b4e5241684d74494b4d56445275535439633d', 'active', 'ff679223-53f4-40b8-b2d9-e22972278011', 'reana');
INSERT INTO __reana.user_token (created, updated, id_, token, status, user_id, type_) VALUES ('2026-12-21 10:44:15.130823', '2026-12-21 10:44:15.130823', 'c65e3baa-1177-4313-9589-21e9bca367cf', '\x3757776636453357716342645834444a4d304134464172476e312f4965336976574e59373375792f6235383d', 'active', '890ee8dc-d244-4ad0-9fde-1184cebcb58a', 'reana');
INSERT INTO __reana.user_token (created, updated, id_, token, status, user_id, type_) VALUES ('2026-12-21 10:44:15.148998', '2026-12-21 10:44:15.148998', '9241da38-7d32-46dd-aa60-c91e8e71d03f', '\x6f3253396f39322f456b315a4a416a7a6e6b534568675950613637512f68684a68413837437471387443553d', 'active', 'c0d9d414-fd36-464a-b8e5-d95ea0b5e778', 'reana');
INSERT INTO __reana.user_token (created, updated, id_, token, status, user_id, type_) VALUES ('2026-12-21 10:44:15.183461', '2026-12-21 10:44:15.183461', 'b1771992-f7e9-4215-b9c7-ddf1a42375c8', '\x2b6b316b426142594536587542656972684b6a54346f47795871725065507770682f6e326e732b4e6b636b3d', 'active', 'a7e1a6f5-78fd-4ae0-8c1a-fc0410c23ad0', 'reana');
INSERT INTO __reana.user_token (created, updated, id_, token, status, user_id, type_) VALUES ('2026-12-21 10:44:15.209565', '2026-12-21 10:44:15.209565', 'be9307d6-ab36-4920-b310-772868c74180', '\x554a57752b6153706a6831644a54696f5659715457324e4a762b704d68443470765159666d3635592f64383d', 'active', '2ea2d473-56de-4c43-882c-e8daf942e8e7', 'reana');
INSERT INTO __reana.user_token (created, updated, id_, token, status, user_id, type_) VALUES ('2026-12-21 10:44:15.235798', '2026-12-21 10:44:15.235798', '259ecba2-b44b-4863-a8cf-5b03266f8645', '\x34336e504447596d3965546c6d6a3670736678394a646f64707653375039712f4b724e64766f58756945343d', 'active', '3418709e-4e80-4aba-9a54-a79949b59c88', 'reana');
INSERT INTO __reana.user_token (created, updated, id_, token, status, user_id, type_) VALUES ('2026-12-21 10:44:15.260909', '2026-12-21 10:44:15.260909', '976a64d6-a3c1-42c6-b6d7-d4a707a32eec', '\x54375578544b386c73333735722f7459526f3231536b6938346c342b33414b6f454a457150742b5439656b3d', 'active', 'b4949469-a05e-437f-98ce-afa898930383', 'reana');
INSERT INTO __reana.user_token (created, updated, id_, token, status, user_id, type_) VALUES ('2026-12-21 10:44:15.285884', '2026-12-21 10:44:15.285884', '49c682d6-27c5-4b04-9dd0-16d29ea308e5', '\x4d6952676f52672f45766b6d61376147354d7556736878615271334363472f365931616868416c734961673d', 'active', '94de039f-ba30-47d5-af74-041253076fb7', 'reana');
INSERT INTO __reana.user_token (created, updated, id_, token, status, user_id, type_) VALUES ('2026-12-21 10:44:18.374782', '2026-12-21 10:44:18.374789', 'f5b8f4da-f29a-483c-a93a-13092c5320b8', '\x51375a795956354a4b706b3154544275335441644b413d3d', 'active', 'c98e60aa-ca5d-4e42-9e00-d9fc88c6f4d6', 'reana');
INSERT INTO __reana.user_token (created, updated, id_, token, status, user_id, type_) VALUES ('2026-12-21 10:44:18.396844', '2026-12-21 10:44:18.396852', 'dab13e0a-3f8b-4224-a7e1-d3c0b39a154a', '\x63796c662f69414248594d3157677437327534696f513d3d', 'revoked', '7e790624-875b-4493-8d35-6c409ba1440e', 'reana');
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
INSERT INTO reana_authz.audit_events (id, at, action, actor, user_id, idp_iss, idp_sub, detail) OVERRIDING SYSTEM VALUE VALUES (1, '2026-12-21 19:44:15.032364+09', 'create', 'first-sight', '92e1bddf-1be9-4597-a566-410594a67d5d', NULL, NULL, 'provisioned@example.org');
INSERT INTO reana_authz.audit_events (id, at, action, actor, user_id, idp_iss, idp_sub, detail) OVERRIDING SYSTEM VALUE VALUES (2, '2026-12-21 19:44:15.032364+09', 'link', 'first-sight', '92e1bddf-1be9-4597-a566-410594a67d5d', 'https://iam.example.org/', 'provisioned', NULL);
INSERT INTO reana_authz.audit_events (id, at, action, actor, user_id, idp_iss, idp_sub, detail) OVERRIDING SYSTEM VALUE VALUES (3, '2026-12-21 19:44:15.100946+09', 'create', 'first-sight', 'ff679223-53f4-40b8-b2d9-e22972278011', NULL, NULL, 'added@example.org');
INSERT INTO reana_authz.audit_events (id, at, action, actor, user_id, idp_iss, idp_sub, detail) OVERRIDING SYSTEM VALUE VALUES (4, '2026-12-21 19:44:15.100946+09', 'link', 'first-sight', 'ff679223-53f4-40b8-b2d9-e22972278011', 'https://iam.example.org/', 'added', NULL);
INSERT INTO reana_authz.audit_events (id, at, action, actor, user_id, idp_iss, idp_sub, detail) OVERRIDING SYSTEM VALUE VALUES (5, '2026-12-21 19:44:15.125746+09', 'create', 'first-sight', '890ee8dc-d244-4ad0-9fde-1184cebcb58a', NULL, NULL, 'imported@example.org');
INSERT INTO reana_authz.audit_events (id, at, action, actor, user_id, idp_iss, idp_sub, detail) OVERRIDING SYSTEM VALUE VALUES (6, '2026-12-21 19:44:15.125746+09', 'link', 'first-sight', '890ee8dc-d244-4ad0-9fde-1184cebcb58a', 'https://iam.example.org/', 'imported', NULL);
INSERT INTO reana_authz.audit_events (id, at, action, actor, user_id, idp_iss, idp_sub, detail) OVERRIDING SYSTEM VALUE VALUES (7, '2026-12-21 19:44:15.143529+09', 'create', 'first-sight', 'c0d9d414-fd36-464a-b8e5-d95ea0b5e778', NULL, NULL, 'linker@example.org');
INSERT INTO reana_authz.audit_events (id, at, action, actor, user_id, idp_iss, idp_sub, detail) OVERRIDING SYSTEM VALUE VALUES (8, '2026-12-21 19:44:15.143529+09', 'link', 'first-sight', 'c0d9d414-fd36-464a-b8e5-d95ea0b5e778', 'https://iam.example.org/', 'linker', NULL);
INSERT INTO reana_authz.audit_events (id, at, action, actor, user_id, idp_iss, idp_sub, detail) OVERRIDING SYSTEM VALUE VALUES (9, '2026-12-21 19:44:15.172914+09', 'create', 'first-sight', 'a7e1a6f5-78fd-4ae0-8c1a-fc0410c23ad0', NULL, NULL, 'blocked@example.org');
INSERT INTO reana_authz.audit_events (id, at, action, actor, user_id, idp_iss, idp_sub, detail) OVERRIDING SYSTEM VALUE VALUES (10, '2026-12-21 19:44:15.172914+09', 'link', 'first-sight', 'a7e1a6f5-78fd-4ae0-8c1a-fc0410c23ad0', 'https://iam.example.org/', 'blocked', NULL);
INSERT INTO reana_authz.audit_events (id, at, action, actor, user_id, idp_iss, idp_sub, detail) OVERRIDING SYSTEM VALUE VALUES (11, '2026-12-21 19:44:15.203459+09', 'create', 'first-sight', '2ea2d473-56de-4c43-882c-e8daf942e8e7', NULL, NULL, 'unblocked@example.org');
INSERT INTO reana_authz.audit_events (id, at, action, actor, user_id, idp_iss, idp_sub, detail) OVERRIDING SYSTEM VALUE VALUES (12, '2026-12-21 19:44:15.203459+09', 'link', 'first-sight', '2ea2d473-56de-4c43-882c-e8daf942e8e7', 'https://iam.example.org/', 'unblocked', NULL);
INSERT INTO reana_authz.audit_events (id, at, action, actor, user_id, idp_iss, idp_sub, detail) OVERRIDING SYSTEM VALUE VALUES (13, '2026-12-21 19:44:15.22903+09', 'create', 'first-sight', '3418709e-4e80-4aba-9a54-a79949b59c88', NULL, NULL, 'leaked@example.org');
INSERT INTO reana_authz.audit_events (id, at, action, actor, user_id, idp_iss, idp_sub, detail) OVERRIDING SYSTEM VALUE VALUES (14, '2026-12-21 19:44:15.22903+09', 'link', 'first-sight', '3418709e-4e80-4aba-9a54-a79949b59c88', 'https://iam.example.org/', 'leaked', NULL);
INSERT INTO reana_authz.audit_events (id, at, action, actor, user_id, idp_iss, idp_sub, detail) OVERRIDING SYSTEM VALUE VALUES (15, '2026-12-21 19:44:15.255396+09', 'create', 'first-sight', 'b4949469-a05e-437f-98ce-afa898930383', NULL, NULL, 'revoked@example.org');
INSERT INTO reana_authz.audit_events (id, at, action, actor, user_id, idp_iss, idp_sub, detail) OVERRIDING SYSTEM VALUE VALUES (16, '2026-12-21 19:44:15.255396+09', 'link', 'first-sight', 'b4949469-a05e-437f-98ce-afa898930383', 'https://iam.example.org/', 'revoked', NULL);
INSERT INTO reana_authz.audit_events (id, at, action, actor, user_id, idp_iss, idp_sub, detail) OVERRIDING SYSTEM VALUE VALUES (17, '2026-12-21 19:44:15.279701+09', 'create', 'first-sight', '94de039f-ba30-47d5-af74-041253076fb7', NULL, NULL, 'removed@example.org');
INSERT INTO reana_authz.audit_events (id, at, action, actor, user_id, idp_iss, idp_sub, detail) OVERRIDING SYSTEM VALUE VALUES (18, '2026-12-21 19:44:15.279701+09', 'link', 'first-sight', '94de039f-ba30-47d5-af74-041253076fb7', 'https://iam.example.org/', 'removed', NULL);
INSERT INTO reana_authz.audit_events (id, at, action, actor, user_id, idp_iss, idp_sub, detail) OVERRIDING SYSTEM VALUE VALUES (19, '2026-12-21 19:44:15.42697+09', 'link', 'cli', 'ff679223-53f4-40b8-b2d9-e22972278011', 'https://sso.example.org/', 'added-2', NULL);
INSERT INTO reana_authz.audit_events (id, at, action, actor, user_id, idp_iss, idp_sub, detail) OVERRIDING SYSTEM VALUE VALUES (20, '2026-12-21 19:44:15.576901+09', 'link', 'cli', 'a7e1a6f5-78fd-4ae0-8c1a-fc0410c23ad0', 'https://sso.example.org/', 'blocked-2', NULL);
INSERT INTO reana_authz.audit_events (id, at, action, actor, user_id, idp_iss, idp_sub, detail) OVERRIDING SYSTEM VALUE VALUES (21, '2026-12-21 19:44:15.734498+09', 'link', 'cli', '94de039f-ba30-47d5-af74-041253076fb7', 'https://sso.example.org/', 'removed-2', NULL);
INSERT INTO reana_authz.audit_events (id, at, action, actor, user_id, idp_iss, idp_sub, detail) OVERRIDING SYSTEM VALUE VALUES (22, '2026-12-21 19:44:15.884137+09', 'link', 'cli', '890ee8dc-d244-4ad0-9fde-1184cebcb58a', 'https://sso.example.org/', 'imported-2', NULL);
INSERT INTO reana_authz.audit_events (id, at, action, actor, user_id, idp_iss, idp_sub, detail) OVERRIDING SYSTEM VALUE VALUES (23, '2026-12-21 19:44:15.903965+09', 'link', 'self-service', 'c0d9d414-fd36-464a-b8e5-d95ea0b5e778', 'https://sso.example.org/', 'linker-2', NULL);
INSERT INTO reana_authz.audit_events (id, at, action, actor, user_id, idp_iss, idp_sub, detail) OVERRIDING SYSTEM VALUE VALUES (24, '2026-12-21 19:44:16.653798+09', 'block', 'cli', 'a7e1a6f5-78fd-4ae0-8c1a-fc0410c23ad0', NULL, NULL, 'misuse');
INSERT INTO reana_authz.audit_events (id, at, action, actor, user_id, idp_iss, idp_sub, detail) OVERRIDING SYSTEM VALUE VALUES (25, '2026-12-21 19:44:16.823597+09', 'block', 'cli', '2ea2d473-56de-4c43-882c-e8daf942e8e7', NULL, NULL, NULL);
INSERT INTO reana_authz.audit_events (id, at, action, actor, user_id, idp_iss, idp_sub, detail) OVERRIDING SYSTEM VALUE VALUES (26, '2026-12-21 19:44:16.967515+09', 'unblock', 'cli', '2ea2d473-56de-4c43-882c-e8daf942e8e7', NULL, NULL, NULL);
INSERT INTO reana_authz.audit_events (id, at, action, actor, user_id, idp_iss, idp_sub, detail) OVERRIDING SYSTEM VALUE VALUES (27, '2026-12-21 19:44:17.116301+09', 'revoke_token', 'cli', NULL, NULL, NULL, 'leaked-jti of https://iam.example.org/');
INSERT INTO reana_authz.audit_events (id, at, action, actor, user_id, idp_iss, idp_sub, detail) OVERRIDING SYSTEM VALUE VALUES (28, '2026-12-21 19:44:17.263805+09', 'revoke_user', 'cli', 'b4949469-a05e-437f-98ce-afa898930383', NULL, NULL, NULL);
INSERT INTO reana_authz.audit_events (id, at, action, actor, user_id, idp_iss, idp_sub, detail) OVERRIDING SYSTEM VALUE VALUES (29, '2026-12-21 19:44:17.441073+09', 'unlink', 'cli', '94de039f-ba30-47d5-af74-041253076fb7', 'https://iam.example.org/', 'removed', NULL);
INSERT INTO reana_authz.audit_events (id, at, action, actor, user_id, idp_iss, idp_sub, detail) OVERRIDING SYSTEM VALUE VALUES (30, '2026-12-21 19:44:18.825054+09', 'block', 'cli', '7e790624-875b-4493-8d35-6c409ba1440e', NULL, NULL, 'token revoked in REANA');
INSERT INTO reana_authz.legacy_use (user_id, auth, requests, last_used) VALUES ('c98e60aa-ca5d-4e42-9e00-d9fc88c6f4d6', 'legacy', 1, 1797849859);
INSERT INTO reana_authz.legacy_use (user_id, auth, requests, last_used) VALUES ('c98e60aa-ca5d-4e42-9e00-d9fc88c6f4d6', 'gitlab', 1, 1797849859);
INSERT INTO reana_authz.migrations (version, applied) VALUES (1, '2026-12-21 19:44:14.981976+09');
INSERT INTO reana_authz.migrations (version, applied) VALUES (2, '2026-12-21 19:44:14.981976+09');
INSERT INTO reana_authz.revoked_tokens (idp_iss, jti) VALUES ('https://iam.example.org/', 'leaked-jti');
INSERT INTO reana_authz.user_cutoffs (user_id, blocked, reason, revoked_until) VALUES ('a7e1a6f5-78fd-4ae0-8c1a-fc0410c23ad0', true, 'misuse', NULL);
INSERT INTO reana_authz.user_cutoffs (user_id, blocked, reason, revoked_until) VALUES ('2ea2d473-56de-4c43-882c-e8daf942e8e7', false, NULL, NULL);
INSERT INTO reana_authz.user_cutoffs (user_id, blocked, reason, revoked_until) VALUES ('b4949469-a05e-437f-98ce-afa898930383', false, NULL, 1797849857);
INSERT INTO reana_authz.user_cutoffs (user_id, blocked, reason, revoked_until) VALUES ('7e790624-875b-4493-8d35-6c409ba1440e', true, 'token revoked in REANA', NULL);
INSERT INTO reana_authz.user_identities (id, user_id, idp_iss, idp_sub, created) VALUES ('cb703ef9-5512-4d73-9f14-a55e6517195b', '92e1bddf-1be9-4597-a566-410594a67d5d', 'https://iam.example.org/', 'provisioned', '2026-12-21 19:44:15.032364+09');
INSERT INTO reana_authz.user_identities (id, user_id, idp_iss, idp_sub, created) VALUES ('3819ae60-9425-46d4-8ec0-6601d1d58c56', 'ff679223-53f4-40b8-b2d9-e22972278011', 'https://iam.example.org/', 'added', '2026-12-21 19:44:15.100946+09');
INSERT INTO reana_authz.user_identities (id, user_id, idp_iss, idp_sub, created) VALUES ('00a34d38-f380-499b-8fa1-6fd54a1d0e5d', '890ee8dc-d244-4ad0-9fde-1184cebcb58a', 'https://iam.example.org/', 'imported', '2026-12-21 19:44:15.125746+09');
INSERT INTO reana_authz.user_identities (id, user_id, idp_iss, idp_sub, created) VALUES ('0ab72d3b-b1ec-4f09-a570-fc9b847b84af', 'c0d9d414-fd36-464a-b8e5-d95ea0b5e778', 'https://iam.example.org/', 'linker', '2026-12-21 19:44:15.143529+09');
INSERT INTO reana_authz.user_identities (id, user_id, idp_iss, idp_sub, created) VALUES ('c4c07000-3af3-4a79-916a-e5b6937795e8', 'a7e1a6f5-78fd-4ae0-8c1a-fc0410c23ad0', 'https://iam.example.org/', 'blocked', '2026-12-21 19:44:15.172914+09');
INSERT INTO reana_authz.user_identities (id, user_id, idp_iss, idp_sub, created) VALUES ('12805309-284d-4306-b029-d5573d209ee7', '2ea2d473-56de-4c43-882c-e8daf942e8e7', 'https://iam.example.org/', 'unblocked', '2026-12-21 19:44:15.203459+09');
INSERT INTO reana_authz.user_identities (id, user_id, idp_iss, idp_sub, created) VALUES ('fc30c513-1837-4a36-bae1-4ca9a8ecd9c3', '3418709e-4e80-4aba-9a54-a79949b59c88', 'https://iam.example.org/', 'leaked', '2026-12-21 19:44:15.22903+09');
INSERT INTO reana_authz.user_identities (id, user_id, idp_iss, idp_sub, created) VALUES ('18a9c031-041d-46ff-bee6-26d9f6e54647', 'b4949469-a05e-437f-98ce-afa898930383', 'https://iam.example.org/', 'revoked', '2026-12-21 19:44:15.255396+09');
INSERT INTO reana_authz.user_identities (id, user_id, idp_iss, idp_sub, created) VALUES ('a25e4b5d-0662-4206-9270-14a145edba98', 'ff679223-53f4-40b8-b2d9-e22972278011', 'https://sso.example.org/', 'added-2', '2026-12-21 19:44:15.42697+09');
INSERT INTO reana_authz.user_identities (id, user_id, idp_iss, idp_sub, created) VALUES ('5dd30bc7-781e-48e7-bdae-e7fa93dc7fcb', 'a7e1a6f5-78fd-4ae0-8c1a-fc0410c23ad0', 'https://sso.example.org/', 'blocked-2', '2026-12-21 19:44:15.576901+09');
INSERT INTO reana_authz.user_identities (id, user_id, idp_iss, idp_sub, created) VALUES ('71024176-c8fb-4f26-b5cb-105b7bd72ec3', '94de039f-ba30-47d5-af74-041253076fb7', 'https://sso.example.org/', 'removed-2', '2026-12-21 19:44:15.734498+09');
INSERT INTO reana_authz.user_identities (id, user_id, idp_iss, idp_sub, created) VALUES ('069a8c1d-0dfa-4844-8683-0c939408bc87', '890ee8dc-d244-4ad0-9fde-1184cebcb58a', 'https://sso.example.org/', 'imported-2', '2026-12-21 19:44:15.884137+09');
INSERT INTO reana_authz.user_identities (id, user_id, idp_iss, idp_sub, created) VALUES ('bd0c8815-8063-4d5a-a2c4-975a0e64fd15', 'c0d9d414-fd36-464a-b8e5-d95ea0b5e778', 'https://sso.example.org/', 'linker-2', '2026-12-21 19:44:15.903965+09');
SELECT pg_catalog.setval('reana_authz.audit_events_id_seq', 30, true);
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
