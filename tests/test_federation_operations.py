"""Running a federation: direct trust, keys and their rotation, and outages."""

import stat
import threading
from concurrent.futures import ThreadPoolExecutor

import jwt
import pytest
from cryptography.hazmat.primitives.serialization import load_pem_private_key

from devkit.process import wait_until
from devkit.service import Service, run
from federation import ALLOWED, INVALID, UNKNOWN, Member, Researcher, eventually, link
from load import carry_on


@pytest.fixture
def r1(tmp_path, running):
    return Member("r1", tmp_path, running)


@pytest.fixture
def r2(tmp_path, running):
    return Member("r2", tmp_path, running)


def key_id(token):
    return jwt.get_unverified_header(token)["kid"]


def check_health_ten_times_as_often(envoy):
    """To go with a tenth of the default `listen.drain`."""
    for cluster in envoy["static_resources"]["clusters"]:
        for check in cluster.get("health_checks", []):
            check |= {"interval": "0.1s", "no_traffic_interval": "0.1s"}


def test_one_link_serves_direct_and_brokered_trust(r1, r2):
    ways = ((r1, r2), (r2, r1))
    for own, other in ways:
        config = own.config(other.as_peer())
        config["issuers"].append({"issuer": other.provider.url, "audiences": ["reana"]})
        own.start(config, other.gateway())
    for home, away in ways:
        home.wait_to_be_known_at(away)
        first, second = Researcher(home, away), Researcher(home, away)
        assert away.stack.get(token=first.token).refusal == UNKNOWN

        assert link(away.stack, first.token, first.away_token).status == 200
        second.link()

        for user in (first, second):
            direct = away.stack.get(token=user.token)
            assert direct.user_id == user.visit().user_id == user.away_id
            assert direct.received.header("x-reana-user-auth") == "jwt"


def test_direct_trust_needs_no_federation_settings(r1, r2, subject):
    second = {"issuer": r1.provider.url, "audiences": ["reana-r2"]}
    r2.start({"issuers": [*r2.config()["issuers"], second]})
    token, proof = r1.token(subject, aud="reana-r2"), r2.token(subject)
    user_id = r2.stack.get(token=proof).user_id

    assert link(r2.stack, token, proof).status == 200

    assert r2.stack.get(token=token).user_id == user_id
    assert r2.stack.get(token=r1.token(subject)).refusal == INVALID
    for path in ("jwks", ".well-known/openid-configuration"):
        assert r2.stack.get(f"/api/authz/{path}").status == 404


def test_keys_generate_makes_a_private_key_and_never_overwrites(tmp_path):
    path = tmp_path / "key.pem"

    done = run("keys", "generate", path)

    assert done.returncode == 0, done.stderr
    key = path.read_bytes()
    assert load_pem_private_key(key, None).curve.name == "secp256r1"
    assert stat.S_IMODE(path.stat().st_mode) == 0o600
    assert "PRIVATE" not in done.stdout + done.stderr
    assert run("keys", "generate", path).returncode == 1
    assert path.read_bytes() == key


@pytest.mark.parametrize("by", ["reload", "restart"])
def test_keys_rotate_over_two_replicas_with_no_failed_request(r1, r2, by):
    def config(*keys):
        signing_keys = list(map(str, keys))
        return r1.config(r2.as_peer(), signing_keys=signing_keys) | {
            "listen": {"drain": "500ms"}
        }

    def all_healthy():
        stats = (
            f"cluster.{name}.membership_healthy" for name in ("authz", "authz_api")
        )
        return all(r1.stack.envoy.stat(name) == 2 for name in stats)

    def roll(*keys):
        for replica in r1.stack.replicas:
            if by == "reload":
                replica.configure(config(*keys))
                assert replica.reload()
            else:
                replica.stop()
                replica.configure(config(*keys))
                replica.start()
            wait_until(all_healthy, "Envoy to use both replicas")
            carry_on(visits, 4)

    def keep_asking(ask, outcomes):
        while not over.wait(0.02):
            reply = ask()
            outcomes.append(reply.status if reply.status == 200 else reply.body)

    old, new, over = r1.key_file, r1.new_key("second"), threading.Event()
    r1.start(
        config(old), r2.gateway(), replicas=2, edit=check_health_ten_times_as_often
    )
    r2.start(r2.config(r1.as_peer()), replicas=2)
    user = Researcher(r1, r2).link()
    before = user.peer_token()
    for _ in r2.stack.replicas:
        eventually(ALLOWED, user.visit)

    visits, exchanges = [], []
    with ThreadPoolExecutor(2) as pool:
        asking = [
            pool.submit(keep_asking, user.visit, visits),
            pool.submit(keep_asking, lambda: r1.exchange(r2, user.token), exchanges),
        ]
        try:
            roll(old, new)
            assert key_id(user.peer_token()) == key_id(before)
            roll(new, old)
            assert r2.stack.get(token=before).refusal == ALLOWED
            roll(new)
        finally:
            over.set()

    assert not any(each.exception() for each in asking)
    assert set(visits) == set(exchanges) == {200}
    (published,) = r1.stack.get("/api/authz/jwks").json()["keys"]
    assert published["kid"] == key_id(user.peer_token()) != key_id(before)
    assert "d" not in published


def test_a_key_that_is_no_longer_published_stops_working(r1, r2):
    r1.start(r1.config(r2.as_peer()), r2.gateway())
    r2.start(r2.config(r1.as_peer(keys_refresh="1s")))
    user = Researcher(r1, r2).link()
    token = user.peer_token()
    assert r2.stack.get(token=token).refusal == ALLOWED

    r1.service.stop()
    r1.service.configure(
        r1.config(r2.as_peer(), signing_keys=[str(r1.new_key("second"))])
    )
    r1.service.start()

    eventually(INVALID, lambda: r2.stack.get(token=token))
    eventually(ALLOWED, user.visit)


def test_a_peer_that_is_down_fails_only_its_own_requests(r1, r2, subject):
    r1.start(r1.config(r2.as_peer()), r2.gateway())
    token = r1.peer_token(r2, r1.token(subject))
    r1.service.stop()

    r2.start(r2.config(r1.as_peer()))

    reply = r2.stack.get(token=token)
    assert reply.refusal == (503, "issuer_unavailable")
    assert reply.headers["Retry-After"]
    assert r2.stack.get(token=r2.token(subject)).refusal == ALLOWED
    check = r2.service.cli("check")
    assert check.returncode == 1
    (failure,) = (line for line in check.stdout.splitlines() if line.startswith("FAIL"))
    assert "peer r1" in failure

    r1.service.start()
    eventually(UNKNOWN, lambda: r2.stack.get(token=token))
    user = Researcher(r1, r2).link()
    token = user.peer_token()

    r1.service.stop()
    assert r2.stack.get(token=token).user_id == user.away_id


def test_the_gateway_to_a_peer_that_is_down_answers_503(r1, r2):
    r1.start(r1.config(r2.as_peer()), r2.gateway())
    r2.start(r2.config(r1.as_peer()))
    user = Researcher(r1, r2).link()

    r2.stack.envoy.process.stop()

    assert user.visit().status == 503
    assert r1.stack.get(token=user.token).user_id == user.home_id


def test_two_peers_cannot_share_a_gateway_host(r1, r2, tmp_path):
    r3 = {"name": "r3", "issuer": f"{r2.provider.url}/r3", "hosts": ["r3.gateway.test"]}
    config = r1.config(r2.as_peer(hosts=["*.gateway.test"]), r3)

    done = Service(tmp_path, config).cli("identities", "list")

    assert done.returncode == 1
    assert "*.gateway.test is taken" in done.stderr


def test_revoking_by_jti_asks_whose_it_is_where_peers_vouch(r1, r2, tmp_path):
    service = Service(tmp_path, r2.config(r1.as_peer()))

    done = service.cli("tokens", "revoke", "--jti", "one")

    assert done.returncode == 1
    assert "--issuer" in done.stderr
