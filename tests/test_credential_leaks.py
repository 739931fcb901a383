"""A credential reaches REANA's server alone, and only the one that was judged."""

import pytest
from envoy.service.auth.v3.external_auth_pb2_grpc import AuthorizationStub

from reana_server import KEY
from support import PROTECTED, PUBLIC, Stack, grpc_channel, trusting
from test_envoy_grpc import http_request, refusal
from test_ingresses import ANONYMOUS, UNSAFE, ForwardAuthStack

PROXIES = ["envoy", "envoy-raw-headers", "traefik-3.2", "traefik-3.7", "nginx"]
WORKFLOW = "/0b7d2c1e-6f0a-4d53-9a57-3c1f6f6d2a10"
NOTEBOOK = f"{WORKFLOW}/lab"
DISGUISED = f"{WORKFLOW}/..%2Fapi/you"
ELSEWHERE = ["/", "/details/w", NOTEBOOK, f"{WORKFLOW}/dashboard/status"]
ELSEWHERE += ["/apiary", "/API/you", DISGUISED]
SECRET = "not-for-the-upstream"
# As Latin-1, in which the client sends them: lone bytes, and spaces in UTF-8.
PADDING = [*"\xa0\x85\xc2\xff\t ", "\xc2\xa0", "\xc2\x85", "\xe2\x80\x83"]
EVERYTHING_NEEDS_A_USER = {"routes": [{"path": "/**", "access": "user"}]}


def encode_raw_headers(config):
    (listener,) = config["static_resources"]["listeners"]
    manager = listener["filter_chains"][0]["filters"][0]["typed_config"]
    (authz,) = (f for f in manager["http_filters"] if f["name"].endswith("ext_authz"))
    authz["typed_config"]["encode_raw_headers"] = True


@pytest.fixture(scope="module", params=PROXIES)
def proxy(request):
    return request.param


@pytest.fixture(scope="module")
def behind(proxy, issuer, tmp_path_factory):
    def make(**sections):
        directory = tmp_path_factory.mktemp(proxy)
        config = {"issuers": [trusting(issuer)], "cookie": {"name": "jwt"}, **sections}
        if not proxy.startswith("envoy"):
            return ForwardAuthStack(proxy, directory, config)
        edit = encode_raw_headers if proxy == "envoy-raw-headers" else None
        return Stack(directory, config, edit=edit)

    return make


@pytest.fixture(scope="module")
def front(behind):
    with behind() as stack:
        yield stack


@pytest.fixture(scope="module")
def guarded(behind):
    sections = {"legacy": {"sessions": "pass"}, "upstream": {"mode": "bearer"}}
    with behind(**sections, **EVERYTHING_NEEDS_A_USER) as stack:
        yield stack


@pytest.fixture(scope="module")
def token(issuer):
    return issuer.token(sub="visitor")


def cookies(token):
    others = "; ".join(f"{name}={SECRET}" for name in ["session", "reana_sid"])
    return {"Cookie": f"jwt={token}; {others}; _xsrf=1"}


@pytest.mark.parametrize(
    ("path", "query"), [(PROTECTED, "?x=1#&"), (PUBLIC, "?#"), ("/", "?x=#;")]
)
def test_a_target_with_a_fragment_is_refused(front, token, path, query):
    reply = front.get(f"{path}{query}access_token={SECRET}", token=token)
    assert reply.status == 400
    assert SECRET not in str(front.echo.targets + front.ui.targets)


def test_an_encoded_number_sign_passes(front, token):
    target = f"{PROTECTED}/w/workspace/%231?x=%23"
    assert front.get(target, token=token).received.target == target


def test_a_fragment_is_refused_should_envoy_let_it_through(stack):
    target = "/api/ping?a#&access_token=b"
    with grpc_channel(stack.service) as channel:
        response = AuthorizationStub(channel).Check(http_request(target), timeout=10)
    assert refusal(response) == (400, "invalid_request")


def test_a_credential_cookie_is_removed_in_every_spelling(front, token):
    forms = ["{name}{pad}", "{pad}{name}", "{pad}{name}{pad}{pad}", "a=1{pad}{name}"]
    forms += ["a=1,{name}{pad}", "a={pad}; {name}", '"{name}"{pad}', "={name}{pad}"]
    for spelling in (
        f.format(name="session", pad=pad) for f in forms for pad in PADDING
    ):
        sent = {"Cookie": f"theme=dark; {spelling}={SECRET}; lang=en"}
        kept = front.get(token=token, headers=sent).received.header("cookie")
        assert SECRET not in kept, spelling
        assert kept.startswith("theme=dark; ")
        assert kept.endswith("; lang=en")


def test_ordinary_cookies_survive_the_rebuilding(front):
    ordinary = 'username-host-443="2|1:0|YQ==|f0"; my_session=1; _pk_id.1=a.b; e='
    got = front.get(NOTEBOOK, headers={"Cookie": f"session=x; {ordinary}"}).received
    assert got.header("cookie") == ordinary


@pytest.mark.parametrize("path", [NOTEBOOK, DISGUISED])
def test_a_session_counts_only_where_reana_checks_it(guarded, path):
    for cookie in ("session=junk", "remember_token=junk"):
        assert guarded.get(path, headers={"Cookie": cookie}).refusal == ANONYMOUS


def test_a_session_reaches_reanas_server(guarded):
    got = guarded.get(headers={"Cookie": "session=s"}).received
    assert (got.upstream, got.header("cookie")) == ("server", "session=s")


@pytest.mark.parametrize("path", ELSEWHERE)
def test_bearer_mode_gives_the_jwt_to_the_api_alone(guarded, token, path):
    for sent in ({}, {"Authorization": f"Bearer {token}"}):
        got = guarded.get(path, headers=cookies(token) | sent).received
        assert got.header("x-reana-user-subject") == "visitor"
        assert (got.header("authorization"), got.header("cookie")) == (None, "_xsrf=1")
    got = guarded.get(headers=cookies(token)).received
    assert got.header("authorization") == f"Bearer {token}"


def test_a_guarded_notebook_keeps_its_own_password(guarded, token):
    target, own = f"{NOTEBOOK}?token=own", {"Authorization": "token own"}
    got = guarded.get(target, headers=cookies(token) | own).received
    assert (got.target, got.header("authorization")) == (target, "token own")


def test_a_query_token_reaches_no_notebook(front, guarded, proxy, token):
    for stack in (front, guarded):
        reply = stack.get(f"{NOTEBOOK}?access_token={token}&a=1")
        if proxy.startswith("traefik"):
            assert reply.refusal == UNSAFE
        else:
            assert reply.received.target == f"{NOTEBOOK}?a=1"


def test_a_token_in_the_referer_is_cut_where_the_proxy_can(front, proxy, token):
    page = "https://reana.example.org/api/workflows/w/workspace/a.html"
    nested = f"?next=%2Fa%3Faccess_token%3D{token}"
    for query, kept in (("?a=1", "?a=1"), (f"?access_token={token}", ""), (nested, "")):
        got = front.get(NOTEBOOK, headers={"Referer": page + query}).received
        kept = query if proxy.startswith("traefik") else kept
        assert got.header("referer") == page + kept


def test_what_is_left_to_reana_goes_nowhere_else(start_stack, issuer, token):
    sections = {
        "cookie": {"name": "jwt"},
        "legacy": {"sessions": "pass", "gitlab": "pass"},
    }
    stack = start_stack({"issuers": [trusting(issuer)], **sections})
    sent = cookies(token) | {"X-Gitlab-Token": SECRET}
    for path in ELSEWHERE[:4]:
        got = stack.get(path, token=token, headers=sent).received
        assert got.header("cookie") == "_xsrf=1"
        assert got.header("authorization") is got.header("x-gitlab-token") is None


def test_the_bridge_gives_the_reana_token_to_the_api_alone(
    start_stack, reana, issuer, token
):
    stack = start_stack(reana.config(issuer) | EVERYTHING_NEEDS_A_USER, env=KEY)
    assert "access_token=" in stack.get(token=token).received.target
    for path in [*ELSEWHERE, "/api/authz%2F..%2F..%2Fx"]:
        got = stack.get(path, token=token).received
        assert (got.target, got.header("authorization")) == (path, None)
