BEGIN TRANSACTION;
CREATE TABLE audit_events (
    id INTEGER PRIMARY KEY AUTOINCREMENT,
    at TEXT NOT NULL DEFAULT CURRENT_TIMESTAMP,
    action TEXT NOT NULL,
    actor TEXT NOT NULL,
    user_id TEXT,
    idp_iss TEXT,
    idp_sub TEXT,
    detail TEXT
);
INSERT INTO "audit_events" VALUES(1,'2026-12-21 10:44:09','create','first-sight','e04da8b4-bbf6-4680-adb2-f29662357fae',NULL,NULL,'provisioned@example.org');
INSERT INTO "audit_events" VALUES(2,'2026-12-21 10:44:09','link','first-sight','e04da8b4-bbf6-4680-adb2-f29662357fae','https://iam.example.org/','provisioned',NULL);
INSERT INTO "audit_events" VALUES(3,'2026-12-21 10:44:09','create','first-sight','2c6a172f-9591-4ea0-bdf3-72087e1eee80',NULL,NULL,'added@example.org');
INSERT INTO "audit_events" VALUES(4,'2026-12-21 10:44:09','link','first-sight','2c6a172f-9591-4ea0-bdf3-72087e1eee80','https://iam.example.org/','added',NULL);
INSERT INTO "audit_events" VALUES(5,'2026-12-21 10:44:09','create','first-sight','e551b9e7-bd58-4588-8511-76a2ddccbfa9',NULL,NULL,'imported@example.org');
INSERT INTO "audit_events" VALUES(6,'2026-12-21 10:44:09','link','first-sight','e551b9e7-bd58-4588-8511-76a2ddccbfa9','https://iam.example.org/','imported',NULL);
INSERT INTO "audit_events" VALUES(7,'2026-12-21 10:44:09','create','first-sight','80527952-bba9-4332-8bbb-9b82e5a75132',NULL,NULL,'linker@example.org');
INSERT INTO "audit_events" VALUES(8,'2026-12-21 10:44:09','link','first-sight','80527952-bba9-4332-8bbb-9b82e5a75132','https://iam.example.org/','linker',NULL);
INSERT INTO "audit_events" VALUES(9,'2026-12-21 10:44:09','create','first-sight','e95ee96a-bb5a-4339-bf07-9dec893f08b0',NULL,NULL,'blocked@example.org');
INSERT INTO "audit_events" VALUES(10,'2026-12-21 10:44:09','link','first-sight','e95ee96a-bb5a-4339-bf07-9dec893f08b0','https://iam.example.org/','blocked',NULL);
INSERT INTO "audit_events" VALUES(11,'2026-12-21 10:44:09','create','first-sight','a0d25529-e338-4436-8f9a-0be4c1201e7e',NULL,NULL,'unblocked@example.org');
INSERT INTO "audit_events" VALUES(12,'2026-12-21 10:44:09','link','first-sight','a0d25529-e338-4436-8f9a-0be4c1201e7e','https://iam.example.org/','unblocked',NULL);
INSERT INTO "audit_events" VALUES(13,'2026-12-21 10:44:09','create','first-sight','7bde9680-323f-4c68-a8bf-a0d23071bf1f',NULL,NULL,'leaked@example.org');
INSERT INTO "audit_events" VALUES(14,'2026-12-21 10:44:09','link','first-sight','7bde9680-323f-4c68-a8bf-a0d23071bf1f','https://iam.example.org/','leaked',NULL);
INSERT INTO "audit_events" VALUES(15,'2026-12-21 10:44:09','create','first-sight','172888ba-1bf1-4297-823c-2b57e37d68c4',NULL,NULL,'revoked@example.org');
INSERT INTO "audit_events" VALUES(16,'2026-12-21 10:44:09','link','first-sight','172888ba-1bf1-4297-823c-2b57e37d68c4','https://iam.example.org/','revoked',NULL);
INSERT INTO "audit_events" VALUES(17,'2026-12-21 10:44:09','create','first-sight','64ad38d9-b7de-4c49-a093-7385e7888fd6',NULL,NULL,'removed@example.org');
INSERT INTO "audit_events" VALUES(18,'2026-12-21 10:44:09','link','first-sight','64ad38d9-b7de-4c49-a093-7385e7888fd6','https://iam.example.org/','removed',NULL);
INSERT INTO "audit_events" VALUES(19,'2026-12-21 10:44:09','link','cli','2c6a172f-9591-4ea0-bdf3-72087e1eee80','https://sso.example.org/','added-2',NULL);
INSERT INTO "audit_events" VALUES(20,'2026-12-21 10:44:09','link','cli','e95ee96a-bb5a-4339-bf07-9dec893f08b0','https://sso.example.org/','blocked-2',NULL);
INSERT INTO "audit_events" VALUES(21,'2026-12-21 10:44:10','link','cli','64ad38d9-b7de-4c49-a093-7385e7888fd6','https://sso.example.org/','removed-2',NULL);
INSERT INTO "audit_events" VALUES(22,'2026-12-21 10:44:10','link','cli','e551b9e7-bd58-4588-8511-76a2ddccbfa9','https://sso.example.org/','imported-2',NULL);
INSERT INTO "audit_events" VALUES(23,'2026-12-21 10:44:10','link','self-service','80527952-bba9-4332-8bbb-9b82e5a75132','https://sso.example.org/','linker-2',NULL);
INSERT INTO "audit_events" VALUES(24,'2026-12-21 10:44:10','block','cli','e95ee96a-bb5a-4339-bf07-9dec893f08b0',NULL,NULL,'misuse');
INSERT INTO "audit_events" VALUES(25,'2026-12-21 10:44:10','block','cli','a0d25529-e338-4436-8f9a-0be4c1201e7e',NULL,NULL,NULL);
INSERT INTO "audit_events" VALUES(26,'2026-12-21 10:44:10','unblock','cli','a0d25529-e338-4436-8f9a-0be4c1201e7e',NULL,NULL,NULL);
INSERT INTO "audit_events" VALUES(27,'2026-12-21 10:44:10','revoke_token','cli',NULL,NULL,NULL,'leaked-jti of https://iam.example.org/');
INSERT INTO "audit_events" VALUES(28,'2026-12-21 10:44:10','revoke_user','cli','172888ba-1bf1-4297-823c-2b57e37d68c4',NULL,NULL,NULL);
INSERT INTO "audit_events" VALUES(29,'2026-12-21 10:44:10','unlink','cli','64ad38d9-b7de-4c49-a093-7385e7888fd6','https://iam.example.org/','removed',NULL);
CREATE TABLE edits (removals INTEGER NOT NULL);
INSERT INTO "edits" VALUES(1);
CREATE TABLE legacy_use (
    user_id TEXT NOT NULL REFERENCES user_ (id_) ON DELETE CASCADE,
    auth TEXT NOT NULL,
    requests INTEGER NOT NULL,
    -- In seconds from 1970.
    last_used INTEGER NOT NULL,
    PRIMARY KEY (user_id, auth)
);
CREATE TABLE migrations (version bigint PRIMARY KEY,
                         applied timestamptz NOT NULL DEFAULT CURRENT_TIMESTAMP);
INSERT INTO "migrations" VALUES(1,'2026-12-21 10:44:09');
INSERT INTO "migrations" VALUES(2,'2026-12-21 10:44:09');
CREATE TABLE revoked_tokens (
    idp_iss TEXT NOT NULL,
    jti TEXT NOT NULL,
    PRIMARY KEY (idp_iss, jti)
);
INSERT INTO "revoked_tokens" VALUES('https://iam.example.org/','leaked-jti');
CREATE TABLE user_ (
    id_ TEXT PRIMARY KEY,
    email TEXT NOT NULL UNIQUE,
    full_name TEXT,
    username TEXT,
    created TEXT NOT NULL,
    updated TEXT NOT NULL
);
INSERT INTO "user_" VALUES('e04da8b4-bbf6-4680-adb2-f29662357fae','provisioned@example.org','provisioned@example.org','provisioned@example.org','2026-12-21 10:44:09.838111343','2026-12-21 10:44:09.838111343');
INSERT INTO "user_" VALUES('2c6a172f-9591-4ea0-bdf3-72087e1eee80','added@example.org','added@example.org','added@example.org','2026-12-21 10:44:09.857375860','2026-12-21 10:44:09.857375860');
INSERT INTO "user_" VALUES('e551b9e7-bd58-4588-8511-76a2ddccbfa9','imported@example.org','imported@example.org','imported@example.org','2026-12-21 10:44:09.875227485','2026-12-21 10:44:09.875227485');
INSERT INTO "user_" VALUES('80527952-bba9-4332-8bbb-9b82e5a75132','linker@example.org','linker@example.org','linker@example.org','2026-12-21 10:44:09.891319897','2026-12-21 10:44:09.891319897');
INSERT INTO "user_" VALUES('e95ee96a-bb5a-4339-bf07-9dec893f08b0','blocked@example.org','blocked@example.org','blocked@example.org','2026-12-21 10:44:09.901933615','2026-12-21 10:44:09.901933615');
INSERT INTO "user_" VALUES('a0d25529-e338-4436-8f9a-0be4c1201e7e','unblocked@example.org','unblocked@example.org','unblocked@example.org','2026-12-21 10:44:09.916565108','2026-12-21 10:44:09.916565108');
INSERT INTO "user_" VALUES('7bde9680-323f-4c68-a8bf-a0d23071bf1f','leaked@example.org','leaked@example.org','leaked@example.org','2026-12-21 10:44:09.930795526','2026-12-21 10:44:09.930795526');
INSERT INTO "user_" VALUES('172888ba-1bf1-4297-823c-2b57e37d68c4','revoked@example.org','revoked@example.org','revoked@example.org','2026-12-21 10:44:09.945337286','2026-12-21 10:44:09.945337286');
INSERT INTO "user_" VALUES('64ad38d9-b7de-4c49-a093-7385e7888fd6','removed@example.org','removed@example.org','removed@example.org','2026-12-21 10:44:09.958626111','2026-12-21 10:44:09.958626111');
CREATE TABLE user_cutoffs (
    user_id TEXT PRIMARY KEY REFERENCES user_ (id_) ON DELETE CASCADE,
    blocked BOOLEAN NOT NULL DEFAULT false,
    reason TEXT,
    -- Tokens issued up to this second, counted from 1970, are revoked.
    revoked_until INTEGER
);
INSERT INTO "user_cutoffs" VALUES('e95ee96a-bb5a-4339-bf07-9dec893f08b0',1,'misuse',NULL);
INSERT INTO "user_cutoffs" VALUES('a0d25529-e338-4436-8f9a-0be4c1201e7e',0,NULL,NULL);
INSERT INTO "user_cutoffs" VALUES('172888ba-1bf1-4297-823c-2b57e37d68c4',0,NULL,1797849850);
CREATE TABLE user_identities (
    id TEXT PRIMARY KEY,
    user_id TEXT NOT NULL REFERENCES user_ (id_) ON DELETE CASCADE,
    idp_iss TEXT NOT NULL,
    idp_sub TEXT NOT NULL,
    created TEXT NOT NULL DEFAULT CURRENT_TIMESTAMP,
    UNIQUE (idp_iss, idp_sub)
);
INSERT INTO "user_identities" VALUES('a8caae26-b293-4302-8a5e-1c3064ced0e1','e04da8b4-bbf6-4680-adb2-f29662357fae','https://iam.example.org/','provisioned','2026-12-21 10:44:09');
INSERT INTO "user_identities" VALUES('5b324ed4-b6a0-4a78-a94b-e5cc94c0aa27','2c6a172f-9591-4ea0-bdf3-72087e1eee80','https://iam.example.org/','added','2026-12-21 10:44:09');
INSERT INTO "user_identities" VALUES('1669688f-758e-40fe-b36e-4dad546e003e','e551b9e7-bd58-4588-8511-76a2ddccbfa9','https://iam.example.org/','imported','2026-12-21 10:44:09');
INSERT INTO "user_identities" VALUES('c57f1012-e63d-4d0a-8431-c98b3d3971e6','80527952-bba9-4332-8bbb-9b82e5a75132','https://iam.example.org/','linker','2026-12-21 10:44:09');
INSERT INTO "user_identities" VALUES('87b35641-3f8e-4154-996b-5bef1729cb61','e95ee96a-bb5a-4339-bf07-9dec893f08b0','https://iam.example.org/','blocked','2026-12-21 10:44:09');
INSERT INTO "user_identities" VALUES('d8312333-14b3-4f92-861d-0be9484db99a','a0d25529-e338-4436-8f9a-0be4c1201e7e','https://iam.example.org/','unblocked','2026-12-21 10:44:09');
INSERT INTO "user_identities" VALUES('88edf61c-969f-4113-b797-31156c1219f4','7bde9680-323f-4c68-a8bf-a0d23071bf1f','https://iam.example.org/','leaked','2026-12-21 10:44:09');
INSERT INTO "user_identities" VALUES('6b6ae3f0-2508-4277-aba4-b11dbc66df75','172888ba-1bf1-4297-823c-2b57e37d68c4','https://iam.example.org/','revoked','2026-12-21 10:44:09');
INSERT INTO "user_identities" VALUES('372becf1-a114-4674-8cb9-06d095230f67','2c6a172f-9591-4ea0-bdf3-72087e1eee80','https://sso.example.org/','added-2','2026-12-21 10:44:09');
INSERT INTO "user_identities" VALUES('09f0cdbe-b1de-4929-93bf-86628ac7307d','e95ee96a-bb5a-4339-bf07-9dec893f08b0','https://sso.example.org/','blocked-2','2026-12-21 10:44:09');
INSERT INTO "user_identities" VALUES('885b8c68-2453-45bc-afcd-416ecd4c43f3','64ad38d9-b7de-4c49-a093-7385e7888fd6','https://sso.example.org/','removed-2','2026-12-21 10:44:10');
INSERT INTO "user_identities" VALUES('9538d945-90e2-4653-bd18-64fa47f41806','e551b9e7-bd58-4588-8511-76a2ddccbfa9','https://sso.example.org/','imported-2','2026-12-21 10:44:10');
INSERT INTO "user_identities" VALUES('76e787be-7497-4dfc-93f7-5b81a980d984','80527952-bba9-4332-8bbb-9b82e5a75132','https://sso.example.org/','linker-2','2026-12-21 10:44:10');
CREATE INDEX user_identities_user ON user_identities (user_id);
CREATE TRIGGER identity_deleted AFTER DELETE ON user_identities
    BEGIN UPDATE edits SET removals = removals + 1; END;
CREATE TRIGGER identity_edited AFTER UPDATE ON user_identities
    BEGIN UPDATE edits SET removals = removals + 1; END;
CREATE INDEX audit_events_unlinks ON audit_events (idp_iss, idp_sub)
    WHERE action = 'unlink';
DELETE FROM "sqlite_sequence";
INSERT INTO "sqlite_sequence" VALUES('audit_events',29);
COMMIT;
