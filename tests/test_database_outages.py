"""What users get while PostgreSQL is away, and when it is back."""

import pytest

from databases import PostgresStore, accounts, on
from devkit.process import wait_until
from support import PUBLIC, trusting

UNAVAILABLE = (503, "store_unavailable")


@pytest.fixture
def store(postgres):
    return PostgresStore(postgres.database("0.9.5"))


def comes_back(stack, token):
    def allowed():
        refusal = stack.get(token=token).refusal
        assert refusal in ((200, None), UNAVAILABLE)
        return refusal != UNAVAILABLE

    wait_until(allowed, "the database's return")


@pytest.mark.parametrize("outage", ["stopped", "frozen"])
def test_known_users_go_on_and_new_ones_wait(
    postgres, store, start_stack, issuer, outage
):
    stack = start_stack(on(store, trusting(issuer), decision={"timeout": "1s"}))
    user_id = stack.get(token=issuer.token(sub="known")).user_id
    new = issuer.token(sub="new")
    with getattr(postgres, outage)():
        reply = stack.get(token=new)
        assert reply.refusal == UNAVAILABLE
        assert reply.headers["Retry-After"]
        assert stack.get(token=issuer.token(sub="known")).user_id == user_id
        assert stack.get(token=issuer.token(exp=1)).status == 401
        assert stack.get(PUBLIC).status == 200
    comes_back(stack, new)
    assert len(accounts(store, "new@example.org")) == 1


def test_the_service_may_start_before_its_database(
    postgres, store, start_stack, issuer
):
    with postgres.stopped():
        stack = start_stack(on(store, trusting(issuer)), ready=False)
        assert stack.get(token=issuer.token()).refusal == UNAVAILABLE
        assert "store" in stack.service.admin("/readyz").json()["waiting_for"]
    comes_back(stack, issuer.token())
    wait_until(stack.service.ready, "readiness")
