"""Users who are seen for the first time, on every kind of store."""

import json
import threading
import uuid
from concurrent.futures import ThreadPoolExecutor

import pytest

from databases import accounts, mappings, on
from devkit.issuer import email_of
from devkit.process import wait_until
from support import trusting

LINK_REQUIRED = (403, "account_link_required")
STORE_UNAVAILABLE = (503, "store_unavailable")

#: Has reana-db make a user, then prints how it sees each user's quotas.
QUOTAS = """
import datetime, json
from reana_db.database import Session
from reana_db.models import User

Session.add(User(email="native@example.org"))
Session.commit()
now = datetime.datetime.utcnow()

def plain(value):
    if isinstance(value, datetime.datetime):
        return "now" if abs((now - value).total_seconds()) < 300 else str(value)
    return value

def describe(row):
    names = set(row.__table__.columns.keys()) - {"user_id", "resource_id"}
    return {name: plain(getattr(row, name)) for name in names}

print(json.dumps({
    user.email: {
        "id": str(user.id_),
        "times": [plain(user.created), plain(user.updated)],
        "rows": {row.resource.type_.name: describe(row) for row in user.resources},
        "usage": {k: use.get("limit") for k, use in user.get_quota_usage().items()},
        "exceeded": user.has_exceeded_quota(),
    }
    for user in Session.query(User)
}))
"""


def at_once(stack, tokens):
    barrier = threading.Barrier(len(tokens))

    def ask(token):
        barrier.wait(20)
        return stack.get(token=token)

    with ThreadPoolExecutor(len(tokens)) as pool:
        return list(pool.map(ask, tokens))


def made(store, subject):
    """How many accounts and mappings a subject has."""
    return len(accounts(store, email_of(subject))), len(mappings(store, subject))


def row_counts(store):
    tables = ("__reana.user_", "__reana.user_resource", "reana_authz.user_identities")
    counts = ", ".join(f"(SELECT count(*) FROM {table})" for table in tables)
    return store.sql(f"SELECT {counts}")[0]


def test_a_user_is_made_from_the_tokens_claims(site, subject):
    name = 'Ré\'searcher "研"; --'
    asked = site.open.requests["userinfo"]
    token = site.open.token(sub=subject, name=name, preferred_username="login")
    user_id = site.stack.get(token=token).user_id
    assert uuid.UUID(user_id).version == 4
    email = email_of(subject)
    assert accounts(site.store, email) == [(email, name, "login")]
    assert site.open.requests["userinfo"] == asked


def test_a_user_is_made_from_userinfo_where_the_token_is_bare(site, subject):
    email = email_of(subject)
    site.open.userinfo[subject] = {
        "email": email,
        "email_verified": True,
        "name": "Researcher",
        "preferred_username": "login",
    }
    asked = site.open.requests["userinfo"]
    for _ in range(4):
        token = site.open.token(sub=subject, email=None, email_verified=None)
        assert site.stack.get(token=token).user_id
    assert accounts(site.store, email) == [(email, "Researcher", "login")]
    assert site.open.requests["userinfo"] == asked + 1


def test_a_user_who_comes_by_an_alias_is_stored_under_the_issuer(site, subject):
    assert site.stack.get(token=site.open.token(sub=subject, iss=site.alias)).user_id
    assert mappings(site.store, subject) == [site.open.url]


def test_a_changed_email_is_still_the_same_user(site, subject):
    user_id = site.stack.get(token=site.open.token(sub=subject)).user_id
    changed = f"changed-{email_of(subject)}"
    token = site.open.token(sub=subject, email=changed, email_verified=False)
    assert site.stack.get(token=token).user_id == user_id
    assert accounts(site.store, changed) == []


def test_a_name_too_long_for_its_column_keeps_nobody_out(site, subject):
    token = site.open.token(sub=subject, name="é" * 300, preferred_username="a\0b")
    assert site.stack.get(token=token).user_id


def test_only_those_who_pass_require_are_made(site, subject):
    refused = site.stack.get(token=site.gated.token(sub=subject, groups=["other"]))
    assert refused.refusal == (403, "access_not_granted")
    assert made(site.store, subject) == (0, 0)
    site.gated.userinfo[subject] = {"groups": ["escape"]}
    assert site.stack.get(token=site.gated.token(sub=subject)).user_id
    assert made(site.store, subject) == (1, 1)


def test_an_invalid_token_makes_nobody(site, subject):
    for claims in ({"exp": 1}, {"aud": "other"}, {"typ": "ID"}):
        token = site.open.token(sub=subject, **claims)
        assert site.stack.get(token=token).status == 401
    assert made(site.store, subject) == (0, 0)


@pytest.mark.parametrize(
    ("claims", "userinfo", "code"),
    [
        ({"email_verified": False}, {}, "email_not_verified"),
        ({"email_verified": "false"}, {}, "email_not_verified"),
        ({"email_verified": None}, {}, "email_not_verified"),
        ({"email": None}, {}, "email_required"),
        ({"email": ""}, {}, "email_required"),
        ({"email": "no address"}, {}, "email_required"),
        ({"email": f"{'x' * 300}@example.org"}, {}, "email_required"),
        # The token's `email_verified` says nothing about userinfo's address.
        ({"email": None}, {"email": "elsewhere@example.org"}, "email_not_verified"),
    ],
    ids=lambda value: str(value)[:40],
)
def test_a_verified_email_is_needed(site, subject, claims, userinfo, code):
    site.open.userinfo[subject] = userinfo
    reply = site.stack.get(token=site.open.token(sub=subject, **claims))
    assert reply.refusal == (403, code)
    assert made(site.store, subject) == (0, 0)


@pytest.mark.parametrize("same_address", [True, False])
def test_userinfo_verifies_only_the_address_that_it_names(site, subject, same_address):
    email = email_of(subject) if same_address else f"other-{email_of(subject)}"
    site.open.userinfo[subject] = {"email": email, "email_verified": True}
    site.stack.get(token=site.open.token(sub=subject, email_verified=None))
    assert len(accounts(site.store, email_of(subject))) == int(same_address)


def test_userinfo_about_somebody_else_makes_nobody(site, subject):
    claims = {"sub": "other", "email": email_of(subject), "email_verified": True}
    site.open.userinfo[subject] = claims
    token = site.open.token(sub=subject, email=None, email_verified=None)
    assert site.stack.get(token=token).refusal == (403, "email_required")
    assert made(site.store, subject) == (0, 0)


@pytest.mark.parametrize("verified", [False, None])
def test_an_issuers_emails_can_be_trusted(site, subject, verified):
    token = site.trusted.token(sub=subject, email_verified=verified)
    assert site.stack.get(token=token).user_id


@pytest.mark.parametrize("provider", ["indigo", "indigo exchanged", "keycloak", "cern"])
def test_a_service_account_is_not_made_a_user(site, subject, provider):
    claims = {
        "indigo": {"client_id": subject},
        "indigo exchanged": {"email": None, "email_verified": None},
        "keycloak": {"preferred_username": "service-account-reana-cli"},
        "cern": {"sub": f"service-account-{subject}"},
    }[provider]
    claims = {"sub": subject, **claims}
    site.trusted.not_users.add(claims["sub"])
    assert site.stack.get(token=site.trusted.token(**claims)).status == 403
    assert made(site.store, claims["sub"]) == (0, 0)


@pytest.mark.parametrize(
    ("stored", "claimed"),
    [(str.lower, str.lower), (str.lower, str.upper), (str.title, str.lower)],
)
def test_an_email_that_has_an_account_needs_linking(site, subject, stored, claimed):
    email = email_of(subject)
    site.add_account(stored(email))
    for issuer in (site.open, site.trusted):
        reply = site.stack.get(token=issuer.token(sub=subject, email=claimed(email)))
        assert reply.refusal == LINK_REQUIRED
    assert made(site.store, subject) == (1, 0)


def test_letter_case_is_ignored_beyond_ascii(site, subject):
    site.add_account(f"É{email_of(subject)}")
    token = site.open.token(sub=subject, email=f"é{email_of(subject)}")
    assert site.stack.get(token=token).refusal == LINK_REQUIRED
    assert mappings(site.store, subject) == []


def test_a_hundred_first_requests_over_two_replicas_make_one_user(site, subject):
    def allowed():
        replicas = site.stack.replicas
        return [each.metric("decisions_total", verdict="allow") for each in replicas]

    before, users = allowed(), site.stack.metric("users_provisioned_total")
    replies = at_once(site.stack, [site.open.token(sub=subject) for _ in range(100)])
    assert len({reply.user_id for reply in replies}) == 1
    assert made(site.store, subject) == (1, 1)
    assert site.stack.metric("users_provisioned_total") == users + 1
    assert all(now > then for now, then in zip(allowed(), before, strict=True))


def test_a_race_for_one_email_has_one_winner(site, subject):
    email = email_of(subject)
    tokens = [
        site.open.token(sub=f"{subject}-{n}", email=email[:n].upper() + email[n:])
        for n in range(20)
    ]
    refusals = sorted(reply.refusal for reply in at_once(site.stack, tokens))
    assert refusals == [(200, None), *[LINK_REQUIRED] * 19]
    assert len(accounts(site.store, email)) == 1


def test_a_race_between_a_subjects_emails_makes_one_user(site, subject):
    emails = [f"{number}-{email_of(subject)}" for number in range(10)]
    tokens = [site.open.token(sub=subject, email=email) for email in emails]
    assert len({reply.user_id for reply in at_once(site.stack, tokens)}) == 1
    assert sum(len(accounts(site.store, email)) for email in emails) == 1


def test_a_cancelled_request_leaves_nothing_half_made(site, subject):
    token = site.open.token(sub=subject)
    with site.store.identities_locked():
        with pytest.raises(TimeoutError):
            site.stack.get(token=token, timeout=0.5)
        assert made(site.store, subject) == (0, 0)
    assert len({site.stack.get(token=token).user_id for _ in range(4)}) == 1
    assert made(site.store, subject) == (1, 1)
    if site.store.version:
        ((users, quotas),) = site.store.sql(
            "SELECT count(DISTINCT id_), count(user_id) FROM __reana.user_"
            " LEFT JOIN __reana.user_resource ON user_id = id_ WHERE email = %s",
            email_of(subject),
        )
        assert (users, quotas) == (1, 2)
        unfinished = (
            "SELECT pid FROM pg_stat_activity"
            " WHERE datname = current_database() AND state LIKE 'idle in trans%'"
        )
        wait_until(lambda: not site.store.sql(unfinished), "transactions to end", 5)


def test_a_failure_at_any_step_undoes_the_others(reana_store, start_stack, issuer):
    stack = start_stack(on(reana_store, trusting(issuer)))
    for table in ("__reana.user_resource", "reana_authz.user_identities"):
        reana_store.sql(f"ALTER TABLE {table} ADD CONSTRAINT broken CHECK (false)")
        reply = stack.get(token=issuer.token())
        assert reply.refusal == STORE_UNAVAILABLE
        assert "broken" not in reply.message
        assert row_counts(reana_store) == (0, 0, 0)
        reana_store.sql(f"ALTER TABLE {table} DROP CONSTRAINT broken")
    assert stack.get(token=issuer.token()).user_id
    assert row_counts(reana_store) == (1, 2, 1)


@pytest.mark.parametrize(
    ("env", "limits"),
    [
        ({}, (0, 0)),
        (
            {
                "REANA_DEFAULT_QUOTA_CPU_LIMIT": "3.6e6",
                "REANA_DEFAULT_QUOTA_DISK_LIMIT": "10737418240",
                "REANA_DEFAULT_QUOTA_CPU_PERIOD_RESET_MONTHS": "3",
            },
            (3_600_000, 10 * 2**30),
        ),
    ],
    ids=["unlimited", "limited"],
)
def test_reana_db_loads_a_new_user_like_one_of_its_own(
    reana_store, start_stack, issuer, env, limits
):
    stack = start_stack(on(reana_store, trusting(issuer)), env=env)
    user_id = stack.get(token=issuer.token(sub="ours")).user_id

    users = json.loads(reana_store.database.python(QUOTAS, env))
    ours, native = users["ours@example.org"], users["native@example.org"]
    assert ours == {**native, "id": user_id}
    assert tuple(ours["rows"][k]["quota_limit"] for k in ("cpu", "disk")) == limits


def test_configured_quotas_outrank_reanas_variables(reana_store, start_stack, issuer):
    config = on(reana_store, trusting(issuer), quota={"cpu_limit": 7})
    env = {"REANA_DEFAULT_QUOTA_CPU_LIMIT": "1", "REANA_DEFAULT_QUOTA_DISK_LIMIT": "2"}
    assert start_stack(config, env=env).get(token=issuer.token()).user_id
    assert reana_store.sql(
        "SELECT type_::text, quota_limit FROM __reana.user_resource"
        " JOIN __reana.resource ON id_ = resource_id ORDER BY 1"
    ) == [("cpu", 7), ("disk", 2)]
