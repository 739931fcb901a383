"""The configuration changes under a running service."""

import pytest

from devkit.certificates import Authority
from devkit.issuer import Issuer
from devkit.process import wait_until
from support import PROTECTED, Stack, trusting

CLOSED = [{"path": PROTECTED, "access": "deny"}]


@pytest.fixture(scope="module")
def shared(issuer, tmp_path_factory):
    config = {"issuers": [trusting(issuer)]}
    with Stack(tmp_path_factory.mktemp("reload"), config) as stack:
        yield stack


@pytest.fixture
def front(shared, issuer):
    assert change(shared, trusting(issuer))
    return shared


def change(stack, *issuers, **sections):
    stack.service.configure({"issuers": list(issuers), **sections})
    return stack.service.reload()


@pytest.mark.parametrize(
    ("stricter", "status"),
    [
        ({"audiences": ["another"]}, 401),
        ({"clients": ["another"]}, 401),
        ({"require": {"groups": ["escape"]}}, 403),
    ],
)
def test_cached_token_meets_the_new_rules(front, issuer, stricter, status):
    token = issuer.token(groups=["cms"])
    assert front.get(token=token).user_id == front.get(token=token).user_id

    assert change(front, trusting(issuer, **stricter))

    assert front.get(token=token).status == status


def test_issuers_come_and_go(front, issuer, running, subject):
    other = running(Issuer())
    old, new = issuer.token(), other.token(sub=subject)
    assert [front.get(token=token).status for token in (old, new)] == [200, 401]

    assert change(front, trusting(other))

    assert [front.get(token=token).status for token in (old, new)] == [401, 200]


def test_keys_outlive_a_reload_while_the_issuer_is_down(front, running, subject):
    own = running(Issuer())
    assert change(front, trusting(own))
    user_id = front.get(token=own.token(sub=subject)).user_id
    own.stop()

    assert change(front, trusting(own), routes=CLOSED)

    assert front.get("/api/you", token=own.token(sub=subject)).user_id == user_id
    assert front.get(token=own.token(sub=subject)).refusal == (403, "route_denied")


@pytest.mark.parametrize(
    "spoil",
    [
        lambda file: file.write_text("[[issuers"),
        lambda file: file.write_text(""),
        lambda file: file.write_text(file.read_text().replace("audiences", "audience")),
        lambda file: file.unlink(),
    ],
    ids=["syntax", "empty", "unknown key", "missing"],
)
def test_bad_file_leaves_the_old_one_in_force(front, issuer, spoil):
    errors = front.metric("config_reloads_total", result="error")
    logged = len(front.service.log)
    spoil(front.service.config_file)

    assert not front.service.reload()

    assert front.metric("config_reloads_total", result="error") > errors
    assert front.service.ready()
    assert front.get(token=issuer.token()).user_id
    wait_until(lambda: "configuration stays" in front.service.log[logged:], "the error")


def test_setting_that_takes_a_restart_is_flagged(front, issuer):
    assert change(front, trusting(issuer), routes=CLOSED, log={"format": "text"})
    assert front.metric("config_restart_needed") == 1
    assert front.get(token=issuer.token()).refusal == (403, "route_denied")

    assert change(front, trusting(issuer))
    assert front.metric("config_restart_needed") == 0


def test_configmap_swap_needs_no_signal(tmp_path, issuer, running):
    stack = Stack(tmp_path, {"issuers": [trusting(issuer)]})
    file, token = stack.service.config_file, issuer.token()
    usual = file.read_text()

    def publish(version, text):
        """As the kubelet does: a new folder, then one rename of a link."""
        (tmp_path / version).mkdir()
        (tmp_path / version / file.name).write_text(text)
        (tmp_path / "..data_tmp").symlink_to(version)
        (tmp_path / "..data_tmp").replace(tmp_path / "..data")

    publish("..1", usual)
    file.unlink()
    file.symlink_to(f"..data/{file.name}")
    assert running(stack).get(token=token).user_id

    publish("..2", "[[issuers")
    wait_until(lambda: stack.metric("config_reloads_total", result="error"), "an error")
    assert stack.metric("config_last_reload_successful") == 0
    assert stack.get(token=token).user_id

    publish("..3", f'{usual}\n[[routes]]\npath = "{PROTECTED}"\naccess = "deny"\n')
    wait_until(lambda: stack.metric("config_last_reload_successful"), "the reload")
    assert stack.get(token=token).refusal == (403, "route_denied")


def test_changed_ca_file_needs_no_signal(front, running, tmp_path, subject):
    authority = Authority()
    private = running(Issuer(authority=authority))
    ca_file, token = Authority().write(tmp_path / "ca.pem"), private.token(sub=subject)
    assert change(front, trusting(private, ca_file=str(ca_file)))
    assert front.get(token=token).refusal == (503, "issuer_unavailable")

    authority.write(ca_file)

    wait_until(lambda: front.get(token=token).status == 200, "the new CA")
