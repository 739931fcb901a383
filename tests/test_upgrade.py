"""The migration guide's last step: reana-db's own upgrade, with our schema in place."""

import json

from databases import PostgresStore, on, report, succeed
from devkit.issuer import email_of
from devkit.postgres import SECRET_KEY
from importing import counts
from support import PROTECTED, Stack, trusting

#: What REANA 0.95 finds when it looks for its users' identities.
IDENTITIES = """
import json
from reana_db.database import Session
from reana_db.models import User
users = Session.query(User).filter(User.idp_subject.isnot(None))
print(json.dumps({user.email: [user.idp_issuer, user.idp_subject] for user in users}))
"""


def test_nobody_is_locked_out_or_let_back_in_by_the_upgrade(postgres, tmp_path, issuer):
    store = PostgresStore(postgres.database("0.9.5"))
    names = ["veteran", "banned", "straggler"]
    store.add_token_holders({email_of(name): f"legacy-{name}" for name in names})
    store.revoke_in_reana(email_of("banned"))
    config = on(store, trusting(issuer, name="iam"))
    bridge = {"upstream": {"mode": "legacy-token"}, "legacy": {"tokens": "accept"}}
    env = {"REANA_SECRET_KEY": SECRET_KEY}
    tokens = {name: issuer.token(sub=name) for name in ["veteran", "newcomer"]}

    with Stack(tmp_path / "before", {**config, **bridge}, env=env) as stack:
        csv = "email,sub\nveteran@example.org,veteran\nbanned@example.org,banned\n"
        command = ("identities", "import", "--issuer=iam", "--csv=-", "--apply")
        succeed(stack.service, *command, stdin=csv)
        ids = {name: stack.get(token=token).user_id for name, token in tokens.items()}
        assert stack.get(f"{PROTECTED}?access_token=legacy-straggler").user_id
        succeed(stack.service, "users", "block", "--revoked-in-reana")
        blocked = report(stack.service, "users", "blocked")
        assert [entry["email"] for entry in blocked] == [email_of("banned")]

    store.database.upgrade("0.95.0a13")
    assert store.sql("SELECT to_regclass('__reana.user_token')") == [(None,)]

    stale = stack.service.cli("check")
    assert stale.returncode == 1
    assert "upstream.mode" in stale.stdout

    config["upstream"] = {"mode": "bearer"}
    with Stack(tmp_path / "after", config) as stack:
        exported = report(stack.service, "identities", "export", "--reana", "--apply")
        assert counts(exported) == {"filled": 2, "blocked": 1, "without_identity": 1}
        for name, token in tokens.items():
            received = stack.get(token=token).received
            assert received.header("x-reana-user-id") == ids[name]
            assert received.header("authorization") == f"Bearer {token}"
        banned = stack.get(token=issuer.token(sub="banned"))
        assert banned.refusal == (403, "user_blocked")
        assert stack.get(token=issuer.token(sub="late")).user_id
        users = report(stack.service, "legacy", "report")["users"]
        assert email_of("straggler") in [user["email"] for user in users]

    assert json.loads(store.database.python(IDENTITIES)) == {
        email_of(name): [issuer.url, name] for name in ["veteran", "newcomer", "late"]
    }
