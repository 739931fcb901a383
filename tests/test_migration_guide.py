"""The migration guide, followed from stage 1 to 7 and back with its own blocks."""

import contextlib
import copy
import json
import re
import time
import uuid

from devkit.directory import scim_user
from devkit.issuer import email_of
from devkit.process import wait_until
from guide import Site

YOU = "/api/you"
WORKFLOWS = "/api/workflows"
GROUP = "escape"
BUTTON = f"/api/oauth/login/keycloak?next={YOU}"
SAME_ORIGIN = {"Sec-Fetch-Site": "same-origin"}


def outcome(reply):
    """Whom REANA took the caller for, or else the refusal's code or status."""
    if "X-Seen" not in reply.headers:
        return reply.json()["code"]
    user = json.loads(reply.headers["X-Seen"])["user"]
    return user if reply.ok else reply.status_code


def bearer(token):
    return {"Authorization": f"Bearer {token}"}


class Migration:
    """An operator, and the users who try what the guide's table promises."""

    def __init__(self, site):
        self.site, self.guide, self.iam = site, site.guide, site.iam
        self.veteran, self.banned, self.blocked = self.accounts = [
            site.reana.account() for _ in range(3)
        ]
        for account in self.accounts:
            self.iam.add_user(account.subject, [GROUP])
        site.reana.tokens(self.banned.email, "revoke")
        #: The configuration at the end of each stage.
        self.configs = {}

    def with_jwt(self, subject):
        token = self.iam.issue(subject)
        return outcome(self.site.ask("GET", YOU, headers=bearer(token)))

    def with_legacy_token(self, **options):
        query = {"access_token": self.veteran.token}
        return self.site.ask("GET", YOU, params=query, **options)

    def with_webhook(self, secret):
        headers = {"X-Gitlab-Token": secret}
        return outcome(self.site.ask("POST", WORKFLOWS, headers=headers))

    def with_session(self):
        cookie = {"Cookie": self.site.reana.log_in(self.veteran.email)}
        return outcome(self.site.ask("GET", YOU, headers=cookie))

    def await_jwt(self, account, expected):
        wait_until(lambda: self.with_jwt(account.subject) == expected, expected)

    def sign_up(self, email):
        return self.site.ask("POST", "/api/register", json={"email": email})

    def warnings(self):
        output = self.site.run("reana-authz check")
        return re.findall(r"^warn.*", output, re.MULTILINE)

    def probe(self, heading, front=None):
        """The checks that fail in the probe that ends a stage."""
        site, ours = self.site, self.site.front
        command = self.guide.inline(heading, "reana-authz probe")
        front = front or ours
        command = command.replace(ours.url, front.url)
        (site.directory / "jwt").write_text(self.iam.issue(self.veteran.subject))
        done = site.attempt(
            f"{command} --json --ca-file {front.ca_file} --http-port {front.plain_port}"
        )
        statuses = {
            each["check"]: each["status"]
            for each in json.loads(done.stdout)["findings"]
        }
        failed = {check for check, status in statuses.items() if status == "fail"}
        assert done.returncode == bool(failed)
        assert ("redirects" in statuses) == (heading != 1), done.stdout
        return failed

    def draft(self, stage):
        """The configuration of the stage before, for this one to change."""
        self.configs[stage] = copy.deepcopy(self.configs[stage - 1])
        return self.configs[stage]

    def take(self, stage):
        """Enter a stage, go back to the one before it, and enter it again."""
        for each in (stage, stage - 1, stage):
            self.site.reconfigure(self.configs[each])
            self.check_row(each)

    def check_row(self, stage):
        jwt, legacy_token, webhook, web_login = self.guide.row(stage)
        self.check_jwt(jwt)
        self.check_legacy_token(legacy_token)
        self.check_webhook(webhook, self.configs[stage])
        self.check_web_login(web_login)

    def check_jwt(self, cell):
        member, outsider = self.site.newcomer(GROUP), self.site.newcomer()
        admitted = [self.veteran.email, email_of(member), "access_not_granted"]
        expected = {
            "nobody is mapped": ["unknown_user"] * 3,
            "existing users": [self.veteran.email, "unknown_user", "unknown_user"],
            "everyone admitted": admitted,
            "works": admitted,
        }[cell]
        self.await_jwt(self.veteran, expected[0])
        assert [self.with_jwt(member), self.with_jwt(outsider)] == expected[1:]

    def check_legacy_token(self, cell):
        reply = self.with_legacy_token()
        expected = {
            "works": self.veteran.email,
            "works until then": self.veteran.email,
            "refused": "invalid_token",
            "deleted": "invalid_token",
        }[cell]
        assert outcome(reply) == expected
        assert ("Sunset" in reply.headers) == (cell == "works until then")

    def check_webhook(self, cell, config):
        secret = self.veteran.token
        if cell == "your choice":
            denying = {**config["legacy"], "gitlab": "deny"}
            self.site.reconfigure({**config, "legacy": denying})
            assert self.with_webhook(secret) in ("invalid_token", "missing_credentials")
            self.site.reconfigure(config)
        elif cell == "new secrets":
            assert self.with_webhook(secret) == 403
            headers = bearer(self.iam.issue(self.veteran.subject))
            made = self.site.ask("POST", "/api/gitlab/webhook-token", headers=headers)
            secret = made.json()["secret"]
        else:
            assert cell == "works"
        assert self.with_webhook(secret) == self.veteran.email

    def check_web_login(self, cell):
        if cell == "REANA's new one":
            self.check_login_of_reana_0_95()
        elif cell == "the service's":
            self.check_login_of_the_service()
            assert self.with_session() == "missing_credentials"
            assert outcome(self.site.ask("POST", "/api/login")) == "sessions_disabled"
        else:
            assert (cell, self.with_session()) == ("works", self.veteran.email)

    @contextlib.contextmanager
    def logged_in(self, subject, start=f"/api/login?next={YOU}"):
        """A browser after a login, by default REANA 0.95's, and where it landed."""
        self.iam.grants.user = {"sub": subject}
        with self.site.front.browser() as browser:
            yield browser, browser.get(self.site.front.url + start)

    def check_login_of_the_service(self):
        url, email = self.site.front.url, self.veteran.email
        with self.logged_in(self.veteran.subject, BUTTON) as (browser, landing):
            assert outcome(landing) == email
            assert outcome(browser.post(url + WORKFLOWS, headers=SAME_ORIGIN)) == email
            assert browser.post(f"{url}/api/logout", headers=SAME_ORIGIN).ok
            assert outcome(browser.get(url + YOU)) == "missing_credentials"

    def check_login_of_reana_0_95(self):
        url, email = self.site.front.url, self.veteran.email
        with self.logged_in(self.veteran.subject) as (browser, landing):
            assert outcome(landing) == email

            write = dict(SAME_ORIGIN)
            assert outcome(browser.post(url + WORKFLOWS, headers=write)) == 403
            write["X-REANA-CSRF"] = browser.cookies["reana_csrf"]
            assert outcome(browser.post(url + WORKFLOWS, headers=write)) == email

            (cookie,) = (each for each in browser.cookies if each.name == "reana_at")
            cookie.value = self.expired_token(self.veteran)
            assert outcome(browser.get(url + YOU)) == "token_expired", "no groups in it"
            self.guide.inline(7, "IAM_ACCESS_TOKEN_INCLUDE_AUTHN_INFO=true")
            self.iam.include_authn_info = True
            cookie.value = expired = self.expired_token(self.veteran)
            assert outcome(browser.get(url + YOU)) == email
            assert browser.cookies["reana_at"] != expired
            assert outcome(browser.get(url + YOU)) == email

            assert browser.post(f"{url}/api/logout", headers=write).ok
            assert outcome(browser.get(url + YOU)) == "missing_credentials"

    def expired_token(self, account):
        """The web login's token as IAM makes it now, two hours later."""
        claims = self.iam.known(
            self.iam.issue(account.subject, client="reana-web")
        ).claims
        then = int(time.time()) - 7200
        return self.iam.keys[0].sign({**claims, "iat": then, "exp": then + 3600}, None)

    def check_nobody_is_let_back_in(self):
        for account in (self.banned, self.blocked):
            self.await_jwt(account, "user_blocked")

    def go_in_front(self):
        site = self.site
        backup, start = self.guide.blocks(1, "sh")
        (self.configs[1],) = self.guide.toml(1)
        site.run(backup)
        site.service.configure(self.configs[1])
        site.run(start)

        self.check_row(1)
        assert self.warnings() == []
        past_the_service = self.with_legacy_token(front=site.old_front)
        assert outcome(past_the_service) == self.veteran.email
        assert "anonymous" in self.probe(1, site.old_front)
        assert self.probe(1, site.careless_front) == {"plain-http"}

    def map_users(self):
        site, veteran = self.site, self.veteran
        self.draft(2)
        self.fill_sources()
        (block,) = self.guide.blocks(2, "sh")
        imports = re.findall(r"^reana-authz .*", block.replace("\\\n", ""), re.M)
        for command in imports:
            dry_run = json.loads(site.run(f"{command} --json"))
            assert dry_run["counts"]["matched"] == len(self.accounts), command
        self.check_row(1)
        site.run(f"{imports[0]} --apply")
        self.check_row(2)

        for command, stage in (("remove", 1), ("add", 2)):
            line = self.guide.inline(2, f"reana-authz identities {command}")
            line = line.replace(" E ", f" {veteran.email} ")
            site.run(line.replace(" S", f" {veteran.subject}"))
            self.check_row(stage)
        block_user = self.guide.inline(2, "reana-authz users block")
        site.run(block_user.replace("EMAIL", self.blocked.email))
        self.check_nobody_is_let_back_in()

        # An account that is younger than the backup, and linked by its owner.
        late = site.reana.account()
        headers, proof = bearer(self.iam.issue(late.subject)), late.token
        site.ask(
            "POST", "/api/authz/link", headers=headers, json={"account_token": proof}
        ).raise_for_status()
        self.await_jwt(late, late.email)

        # Traefik's plain entry point: REANA redirects, with the bridge's query.
        direct = self.with_legacy_token(origin=site.old_front.plain_url)
        assert veteran.token in direct.headers["Location"]
        assert veteran.token in direct.text
        headers = bearer(self.iam.issue(veteran.subject))
        plain = site.ask(
            "GET", YOU, origin=site.careless_front.plain_url, headers=headers
        )
        assert plain.status_code == 302
        assert veteran.token not in f"{plain.headers['Location']}{plain.text}"

    def fill_sources(self):
        """Give each source of the import the same users."""
        site = self.site
        self.iam.register("reana-sync", "sync-secret")
        (site.directory / "client-secret").write_text("sync-secret")
        site.database.sql("""
            CREATE TABLE accounts_user (
                id serial PRIMARY KEY, email text, active boolean DEFAULT true,
                confirmed_at timestamp DEFAULT now());
            CREATE TABLE oauthclient_useridentity (id text, method text, id_user int)
        """)
        rows = "email,sub\n"
        for number, account in enumerate(self.accounts):
            subject, email = account.subject, account.email
            rows += f"{email},{subject}\n"
            site.scim.users.append(scim_user(subject, email))
            site.keycloak.users.append(
                {"id": subject, "email": email, "enabled": True, "emailVerified": True}
            )
            site.database.sql(
                "INSERT INTO accounts_user VALUES (%s, %s)", number, email
            )
            site.database.sql(
                "INSERT INTO oauthclient_useridentity VALUES (%s, 'keycloak', %s)",
                subject,
                number,
            )
        (site.directory / "users.csv").write_text(rows)

    def let_newcomers_in(self):
        site, config = self.site, self.draft(3)
        admission, closed_sign_up = self.guide.toml(3)
        config["issuers"][0] |= admission
        site.reconfigure(config)
        exposed, protected = site.newcomer(GROUP), site.newcomer(GROUP)
        for subject in (exposed, protected):
            assert self.with_jwt(subject) == email_of(subject)

        # Half the stage leaves the hole that the guide describes.
        cookies = self.sign_up(email_of(exposed)).cookies
        assert outcome(site.ask("GET", YOU, cookies=cookies)) == email_of(exposed)
        (warning,) = self.warnings()
        assert "/api/register" in warning

        config |= closed_sign_up
        self.take(3)
        assert outcome(self.sign_up(email_of(protected))) == "route_denied"
        assert self.warnings() == []

        # An edited email takes a free address, and opens no existing account.
        free = email_of(owner := site.newcomer(GROUP))
        for email, expected in (
            (self.veteran.email, "account_link_required"),
            (free, free),
        ):
            editor = site.newcomer(GROUP)
            self.iam.users[editor].email = email
            assert self.with_jwt(editor) == expected
        assert self.with_jwt(owner) == "account_link_required"

    def announce_a_date(self):
        config = self.draft(4)
        (date,), (report,) = self.guide.toml(4), self.guide.blocks(4, "sh")
        config["legacy"] |= date
        self.take(4)
        wait_until(
            lambda: self.veteran.email in self.site.run(report), "the report", 90
        )

        passed = {**config["legacy"], "sunset": "2020-01-01"}
        self.site.reconfigure({**config, "legacy": passed})
        assert outcome(self.with_legacy_token()) == "legacy_token_retired"
        assert self.with_webhook(self.veteran.token) == self.veteran.email

    def turn_tokens_off(self):
        (legacy,) = self.guide.toml(5)
        self.draft(5).update(legacy)
        self.take(5)

    def sign_in_beside_invenio(self):
        step, config = "Sign in beside Invenio", self.draft(6)
        callback = self.guide.inline(step, self.site.front.url)
        self.iam.registered["reana-cli"].redirect_uris.append(callback)
        (web_login,) = self.guide.toml(step)
        config |= web_login
        self.site.reconfigure(config)
        self.check_login_of_the_service()
        self.check_row(5)

    def turn_sessions_off(self):
        (sessions,) = self.guide.toml("Sessions off")
        self.configs[6]["legacy"] |= sessions
        self.take(6)

    def guard_notebooks(self):
        """Envoy leads the notebook's path to the echo that stands for the UI."""
        site, workflow = self.site, uuid.uuid4()
        site.database.sql(
            "INSERT INTO __reana.workflow (id_, owner_id, created, updated)"
            " VALUES (%s, %s, now(), now())",
            workflow,
            self.veteran.id,
        )
        notebook = f"/{workflow}/lab"
        assert site.ask("GET", notebook).status_code == 200

        (guard,) = self.guide.toml("Guard the notebooks")
        self.configs[6] |= guard
        site.reconfigure(self.configs[6])
        stranger = bearer(self.iam.issue(site.newcomer(GROUP)))
        assert outcome(site.ask("GET", notebook, headers=stranger)) == "not_owner"
        self.iam.grants.user = {"sub": self.veteran.subject}
        with site.front.browser() as browser:
            url = site.front.url + notebook
            landing = browser.get(url, headers={"Accept": "text/html"})
        assert (landing.status_code, landing.url) == (200, url)
        assert landing.history, "it leads through the sign-in"
        site.database.sql("DELETE FROM __reana.workflow")

    def hide_the_token(self):
        def shown():
            with self.logged_in(self.veteran.subject, BUTTON) as (_, landing):
                return landing.json()["reana_token"]["value"]

        assert shown() == self.veteran.token
        (hide,) = self.guide.toml("Hide the token")
        self.configs[6]["upstream"] |= hide
        self.take(6)
        assert shown() == self.guide.inline("Hide the token", r"\$\(")
        assert self.warnings() == []

    def upgrade_reana(self):
        site = self.site
        keep_bans, backup, start = self.guide.blocks(7, "sh")
        (sections,), (lines,) = self.guide.toml(7), self.guide.blocks(7, "ini")
        settings = dict(line.split("=", 1) for line in lines.splitlines())
        callback = f"{site.front.url}/api/oauth/callback"
        self.iam.register("reana-web", redirect_uris=[callback])
        self.iam.grants.default_audience = settings["REANA_AUTH_AUDIENCE"]

        site.run(keep_bans)
        self.stop()
        site.run(backup)
        site.database.upgrade("0.95.0a13")
        site.reana.start(REANA_AUTH_ISSUER=settings["REANA_AUTH_ISSUER"])
        self.draft(7).update(sections)
        site.service.configure(self.configs[7])
        site.run(start)
        assert self.with_jwt(self.veteran.subject) == 403, "REANA's own role gate"

        site.reana.stop()
        site.reana.start(**settings)
        self.check_row(7)
        self.check_nobody_is_let_back_in()
        self.check_login_of_the_service()
        cookie = {"reana_at": self.expired_token(self.blocked)}
        assert outcome(site.ask("GET", YOU, cookies=cookie)) == "user_blocked"

        # With its role gate off, REANA makes an account that `require` keeps shut.
        outsider = site.newcomer()
        with self.logged_in(outsider) as (_, landing):
            assert outcome(landing.history[-1]) == email_of(outsider)
            assert outcome(landing) == "access_not_granted"

        # What the guide says of leaving out `[cookie]`, or its second key.
        config = dict(self.configs[7])
        name = config.pop("cookie")["name"]
        site.reconfigure(config)
        good = {name: self.iam.issue(self.veteran.subject)}
        assert outcome(site.ask("GET", YOU, cookies=good)) == "missing_credentials"
        site.reconfigure({**config, "cookie": {"name": name}})
        expired = {name: self.expired_token(self.veteran)}
        assert outcome(site.ask("GET", YOU, cookies=expired)) == "token_expired"

    def restore_backup_of_stage_7(self):
        site = self.site
        (restore,) = self.guide.blocks("The backup of stage 7", "sh")
        self.stop()
        assert self.blocked.email in site.run(restore)

        site.database.version = "0.9.5"
        site.reana.start()
        site.service.configure(self.configs[6])
        site.serve()
        self.check_row(6)
        self.check_nobody_is_let_back_in()

    def restore_backup_of_stage_1(self):
        site = self.site
        restore, put_back = self.guide.blocks("The backup of stage 1", "sh")
        self.stop()
        too_early = site.attempt(restore.splitlines()[-1])
        assert too_early.returncode != 0
        assert "reana_authz" in too_early.stderr
        site.run(restore)

        site.reana.start()
        emails = {
            email for (email,) in site.database.sql("SELECT email FROM __reana.user_")
        }
        assert emails == {account.email for account in self.accounts}
        reply = self.with_legacy_token(front=site.old_front)
        assert outcome(reply) == self.veteran.email

        site.run(put_back)
        site.serve()
        self.check_row(6)
        self.check_nobody_is_let_back_in()

    def stop(self):
        self.site.service.stop()
        self.site.reana.stop()


def test_guide_leads_to_reana_0_95_and_back(postgres, tmp_path, running):
    migration = Migration(Site(postgres, tmp_path, running))

    migration.go_in_front()
    assert not migration.probe(1)
    migration.map_users()
    assert not migration.probe(2)
    migration.let_newcomers_in()
    assert not migration.probe(3)
    migration.announce_a_date()
    assert not migration.probe(4)
    migration.turn_tokens_off()
    assert not migration.probe(5)
    migration.sign_in_beside_invenio()
    migration.turn_sessions_off()
    migration.guard_notebooks()
    migration.hide_the_token()
    assert not migration.probe("Hide the token")
    migration.upgrade_reana()
    assert not migration.probe(7)
    migration.restore_backup_of_stage_7()
    migration.restore_backup_of_stage_1()
