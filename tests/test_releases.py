"""What a release wrote still opens, and what it made public is still there."""

import csv
import json
import time

import jwt
import pytest

from databases import REANA_VERSIONS, STORES
from devkit.issuer import Issuer, email_of
from devkit.service import run
from releases import FOLDERS, configuration, interface, login, read_json, stores
from releases.calls import ask, command, exchange, link, whoami

BLOCKED = (403, "user_blocked")
REVOKED = (401, "token_revoked")


def missing(then, now, where=""):
    """What a release had that is gone or different. Additions are welcome."""
    if isinstance(then, dict) and isinstance(now, dict):
        return [
            loss
            for key, value in then.items()
            for loss in (
                missing(value, now[key], f"{where}/{key}")
                if key in now
                else [f"{where}/{key} is gone"]
            )
        ]
    if isinstance(then, list) and isinstance(now, list):
        return [
            f"{where} lacks {entry}"
            for entry in then
            if all(missing(entry, other) for other in now)
        ]
    return [] if then == now else [f"{where} was {then!r} and is {now!r}"]


def refusal(reply):
    return reply.status_code, reply.json().get("code")


def rows(text):
    return list(csv.DictReader(text.splitlines()))


@pytest.fixture(scope="module", params=FOLDERS, ids=lambda folder: folder.name)
def release(request):
    return request.param


@pytest.fixture(scope="module")
def provider():
    with Issuer(["ES256"]) as provider:
        yield provider


class Opened(stores.Site):
    """Today's binary on a store that a release wrote."""

    def __init__(self, folder, directory, database, provider):
        super().__init__(directory, database, provider)
        self.folder = folder
        self.facts = read_json(folder / "facts.json")
        self.ids = self.facts["user_ids"]
        self.load(folder / "dump.sql")

    def ask(self, *arguments, **claims):
        return whoami(self.service, self.token(*arguments, **claims))

    def user_id(self, *arguments, **claims):
        reply = self.ask(*arguments, **claims)
        assert reply.ok, reply.text
        return reply.json()["user_id"]


@pytest.fixture(scope="module")
def opened_stores(release, postgres, provider, tmp_path_factory):
    """Opens each of the release's stores when it is first asked for."""
    opened = {}

    def get(kind):
        if kind not in opened:
            database = None if kind == "sqlite" else postgres.database(kind)
            directory = tmp_path_factory.mktemp("release")
            site = Opened(release / "stores" / kind, directory, database, provider)
            site.service.start()
            opened[kind] = site
            # Before any test adds to them.
            site.listed = site.listings()
        return opened[kind]

    yield get
    for site in opened.values():
        site.service.stop()


@pytest.fixture(params=STORES)
def old(request, opened_stores):
    return opened_stores(request.param)


def test_every_identity_leads_to_its_user(old):
    for name in ("provisioned", "added", "imported", "linker", "unblocked"):
        assert old.user_id(name) == old.ids[name]
    for name in ("added", "imported", "linker", "removed"):
        assert old.user_id(f"{name}-2", "sso") == old.ids[name]


def test_the_blocked_stay_blocked(old):
    assert refusal(old.ask("blocked")) == BLOCKED
    assert refusal(old.ask("blocked-2", "sso")) == BLOCKED


def test_a_revoked_token_stays_revoked(old):
    assert refusal(old.ask("leaked", jti=stores.REVOKED_JTI)) == REVOKED
    assert old.user_id("leaked") == old.ids["leaked"]


def test_a_users_earlier_tokens_stay_revoked(old):
    before, after = old.facts["revoked_between"]
    now = int(time.time())
    assert refusal(old.ask("revoked", iat=min(before, now))) == REVOKED
    assert refusal(old.ask("revoked", iat=None)) == REVOKED
    # On a clock that is behind the recording's, a new token is an earlier one too.
    assert old.ask("revoked").ok == (now >= after)


def test_a_removed_link_is_not_made_again(old):
    assert refusal(old.ask("removed")) == (403, "account_link_required")
    again = link(old.service, old.token("removed"), old.token("removed-2", "sso"))
    assert refusal(again) == (403, "link_not_allowed")
    table = f"email,sub\n{email_of('removed')},removed\n"
    imported = old.run("identities import --issuer iam --csv - --json", table)
    assert [row["status"] for row in json.loads(imported)["rows"]] == ["conflicting"]


def test_the_listings_show_what_they_did(old):
    assert missing(old.facts["listings"], old.listed) == []


def test_an_export_is_read_back_and_written_alike(old):
    exported = (old.folder / "export.csv").read_text()
    assert missing(rows(exported), rows(old.run("identities export"))) == []
    for name, issuer in stores.ISSUERS.items():
        read = old.run(f"identities import --issuer {name} --csv - --json", exported)
        statuses = [row["status"] for row in json.loads(read)["rows"]]
        assert statuses == ["already_mapped"] * exported.count(issuer)


def test_the_store_takes_new_users_and_changes(old, subject):
    assert old.user_id(subject) not in old.ids.values()
    old.run(f"users block {email_of(subject)}")
    assert email_of(subject) in old.run("users blocked")


def test_reanas_own_tokens_are_as_they_were(opened_stores):
    old = opened_stores(stores.WITH_TOKENS)
    assert old.bridged(old.token("provisioned")) == old.facts["granted_token"]
    assert whoami(old.service, "legacy-veteran").json()["email"] == email_of("veteran")
    assert whoami(old.service, "legacy-banned").status_code in (401, 403)


def test_a_stored_login_is_renewed_and_ended(release, tmp_path):
    with login.logged_in(tmp_path) as (issuer, values):
        login.copy(release / "login", tmp_path / "old", values)
        home = {"REANA_AUTHZ_HOME": str(tmp_path / "old")}

        renewed = run("token", "--min-validity=100y", env=home)
        assert renewed.returncode == 0, renewed.stderr
        (form,) = issuer.grants.forms("token", "refresh_token")
        assert form["refresh_token"] == values["REFRESH_TOKEN"]
        assert form["audience"] == "reana"
        shown = json.loads(run("whoami", "--json", env=home).stdout)
        assert shown["email"] == email_of("researcher")

        assert run("logout", env=home).returncode == 0
        revoked = [form["token"] for form in issuer.grants.forms("revocation")]
        assert issuer.grants.refresh_tokens()[-1] in revoked


@pytest.mark.parametrize("secret_files", [False, True])
def test_every_key_is_taken_and_the_signing_key_signs(
    release, postgres, tmp_path, secret_files
):
    database = postgres.database(stores.WITH_TOKENS)
    with configuration.running(
        release, tmp_path, database, secret_files=secret_files
    ) as (service, iam):
        command(service, "check")
        assert refusal(whoami(service, iam.token())) == (403, "access_not_granted")
        token = iam.token(
            teams=["escape"], access={"roles": ["user"]}, mail="mapped@example.org"
        )
        assert whoami(service, token).json()["email"] == "mapped@example.org"
        quotas = database.sql("SELECT quota_limit FROM __reana.user_resource")
        assert sorted(quotas) == [(1000,), (2000,)]

        # A peer that has the release's public key goes on trusting this instance.
        known = read_json((release / configuration.KEY_FILE).with_suffix(".jwks"))
        assert missing(known, ask(service.api_port, "GET /api/authz/jwks").json()) == []
        minted = exchange(service, token).json()["access_token"]
        key = jwt.PyJWKSet.from_dict(known)[jwt.get_unverified_header(minted)["kid"]]
        claims = jwt.decode(minted, key, options={"verify_aud": False})
        assert claims["exp"] - claims["iat"] == 120


@pytest.fixture(scope="module")
def today(postgres, tmp_path_factory):
    databases = map(postgres.database, REANA_VERSIONS)
    return interface.observe(tmp_path_factory.mktemp("interface"), *databases)


@pytest.mark.parametrize(
    "part", ["commands", "routes", "headers", "errors", "metrics", "under_load"]
)
def test_public_names_are_kept(release, today, part):
    assert missing(read_json(release / "interface.json")[part], today[part]) == []
