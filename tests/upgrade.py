"""`make test-upgrade`: a rolling upgrade from the last release and back, under load.

Two replicas share one PostgreSQL behind Envoy. Between any two restarts, each
release cuts some users off, and both replicas must refuse all cut off so far.
"""

import contextlib
import filecmp
import os

import pytest

from devkit import tools
from devkit.issuer import email_of
from devkit.postgres import SECRET_KEY
from devkit.process import wait_until
from devkit.service import Service
from faults import Deployment, caller, check
from load import ALLOWED, Caller, carry_on, outcomes
from releases.calls import command, whoami

#: The replica that is restarted, and its release from then on. The last step shows
#: that what was written during a rollback survives the next attempt.
STEPS = [(0, "new"), (1, "new"), (1, "old"), (0, "old"), (0, "new")]
BLOCKED = (403, "user_blocked")
REVOKED = (401, "token_revoked")
REMOVED = (403, "account_link_required")


class Cutoffs:
    """Makes each kind of cut-off, and knows what every token should get since."""

    def __init__(self, deployment, rounds):
        self._deployment = deployment
        self._expected = {}
        self._rounds = iter(range(rounds))
        holders = [f"holder-{number}" for number in range(rounds)]
        deployment.store.add_token_holders({email_of(name): name for name in holders})

    def make(self, by, undo_by):
        """Run the commands as `by`. One block is lifted by `undo_by`."""
        number, home = next(self._rounds), self._deployment.home
        kinds = ("blocked", "pardoned", "leaked", "revoked", "removed")
        name = {kind: f"{kind}-{number}" for kind in (*kinds, "holder")}
        token = {kind: home.token(sub=name[kind], jti=name[kind]) for kind in kinds}
        token["holder"] = name["holder"]
        # Cached first, so that a running replica has to hear of the change.
        self._expect(dict.fromkeys(token.values(), ALLOWED))

        command(by, "users", "block", email_of(name["blocked"]))
        command(by, "users", "block", email_of(name["pardoned"]))
        command(by, "tokens", "revoke", "--issuer=home", "--jti", name["leaked"])
        for kind in ("revoked", "holder"):
            command(by, "tokens", "revoke", "--user", email_of(name[kind]))
        removed = ("--issuer=home", "--subject", name["removed"])
        command(by, "identities", "remove", *removed)
        self._expect(
            {
                token["blocked"]: BLOCKED,
                token["pardoned"]: BLOCKED,
                token["leaked"]: REVOKED,
                home.token(sub=name["leaked"]): ALLOWED,
                token["revoked"]: REVOKED,
                token["holder"]: REVOKED,
                token["removed"]: REMOVED,
            }
        )
        command(undo_by, "users", "unblock", email_of(name["pardoned"]))
        self._expect({token["pardoned"]: ALLOWED})

    def assert_all_hold(self):
        for replica in self._deployment.replicas:
            for token, expected in self._expected.items():
                assert _answer(replica, token) == expected
                assert check(replica, Caller(token)) == (expected == ALLOWED)

    def _expect(self, answers):
        self._expected.update(answers)
        for replica in self._deployment.replicas:
            for token, expected in answers.items():
                wait_until(
                    lambda r=replica, t=token, e=expected: _answer(r, t) == e,
                    f"{replica.config_file.stem} to answer {expected}",
                )


def _answer(replica, token):
    reply = whoami(replica, token)
    return reply.status_code, reply.json().get("code")


@pytest.fixture(scope="module")
def binaries():
    old, new = tools.release(os.environ["OLD_RELEASE"]), tools.binary()
    assert not filecmp.cmp(old, new, shallow=False), "both releases are one binary"
    return {"old": old, "new": new}


@pytest.fixture
def deployment(binaries, postgres, tmp_path, monkeypatch):
    """Made by the old release, and running it."""
    monkeypatch.setenv("REANA_AUTHZ_BIN", str(binaries["old"]))
    with contextlib.ExitStack() as parts:
        deployment = Deployment(postgres, tmp_path, parts, only_jwts=True)
        deployment.config["legacy"] = {"tokens": "accept", "secret_key": SECRET_KEY}
        for replica in deployment.replicas:
            replica.configure(deployment.config)
            assert replica.reload()
        yield deployment


@pytest.mark.parametrize("migrated_by", ["db migrate", "serve"])
def test_an_upgrade_and_a_rollback_lose_no_request_and_no_cutoff(
    deployment, binaries, tmp_path, migrated_by
):
    old, new = (Service(tmp_path, deployment.config, name=name) for name in binaries)
    old.binary, new.binary = binaries["old"], binaries["new"]
    cutoffs = Cutoffs(deployment, rounds=1 + 2 * len(STEPS))

    def newcomer():
        return caller(deployment.home)

    with (
        deployment.under_load() as known,
        deployment.traffic.steady(newcomer, pause=0.05) as provisioned,
    ):
        cutoffs.make(old, undo_by=old)
        if migrated_by == "db migrate":
            print(command(new, "db", "migrate"))
            carry_on(known)
            cutoffs.assert_all_hold()
        for number, release in STEPS:
            replica = deployment.replicas[number]
            assert replica.stop() == 0
            replica.binary = binaries[release]
            replica.start()
            assert binaries[release].samefile(f"/proc/{replica.process.pid}/exe")
            deployment.wait_until_well()
            wait_until(lambda r=replica: r.metric("decisions_total"), "its turn")
            cutoffs.assert_all_hold()
            cutoffs.make(old, undo_by=new)
            cutoffs.make(new, undo_by=old)
        cutoffs.assert_all_hold()

    assert outcomes(known) == {ALLOWED}
    assert outcomes(provisioned) == {ALLOWED}
    print(f"{len(known)} requests of known users, {len(provisioned)} of new ones")
