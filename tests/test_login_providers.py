"""Logging in and out at providers that bend the standards."""

import json
import re
from urllib.parse import urlencode

import jwt
import pytest
import requests

from devkit.directory import Directory, scim_user
from devkit.grants import DEVICE_GRANT, Grants, error
from devkit.indigo import PROFILES, IndigoIam
from devkit.issuer import Issuer, email_of
from devkit.process import LOOPBACK
from devkit.service import Service
from support import Stack
from terminal import Terminal, offering

#: Longer than any token lives, so that each call renews.
RENEW = ("--min-validity", "2h")
SECRET = "c2Vj+cmV0/Ng== 100%:"
PORT = 8765
#: How a provider looks for a client's secret.
AUTHENTICATION = {
    "decoded basic": {"auth_methods": {"basic"}},
    "undecoded basic": {"auth_methods": {"basic"}, "decodes_basic": False},
    "form": {"auth_methods": {"post"}},
}
each_authentication = pytest.mark.parametrize(
    "habits", AUTHENTICATION.values(), ids=AUTHENTICATION
)


@pytest.fixture(scope="module")
def home():
    with Issuer(["ES256"]) as issuer:
        yield issuer


@pytest.fixture(scope="module")
def iam():
    with IndigoIam() as iam:
        iam.grants.device_answer = {}  # For a poll each second.
        yield iam


@pytest.fixture(scope="module")
def stack(home, iam, tmp_path_factory):
    entries = [
        offering(home, name="home"),
        offering(iam, name="iam", login_loopback_port=PORT) | iam.settings,
    ]
    with Stack(tmp_path_factory.mktemp("providers"), {"issuers": entries}) as stack:
        yield stack


@pytest.fixture(scope="module")
def plain(home, iam, tmp_path_factory):
    entries = [offering(home, name="home"), offering(iam, name="iam") | iam.settings]
    with Stack(tmp_path_factory.mktemp("plain"), {"issuers": entries}) as stack:
        yield stack


@pytest.fixture
def issuer(home, subject):
    """An issuer that behaves, where `subject` approves any login."""
    home.rewrites.clear()
    home.discovery.clear()
    home.grants = Grants(home.url, home.token)
    home.grants.user = {"sub": subject}
    return home


@pytest.fixture
def terminal(tmp_path):
    return Terminal(tmp_path)


@pytest.fixture
def log_in(terminal, plain):
    def log_in(*arguments, at="home", **options):
        return terminal.login(plain, "--issuer", at, *arguments, **options)

    return log_in


def claims_of(token):
    return jwt.decode(token, options={"verify_signature": False})


def changed(**members):
    """Changes a successful answer. None is sent as null."""
    return lambda status, answer: (
        status,
        json.dumps({**answer, **members} if status == 200 else answer).encode(),
    )


def errors_under(code):
    return lambda status, answer: (
        code if "error" in answer else status,
        json.dumps(answer).encode(),
    )


def encoded(encode):
    return lambda status, answer: (status, encode(answer))


def constant(status, body=b""):
    return lambda *_: (status, body)


AS_FORM = encoded(lambda answer: urlencode(answer).encode() + b"\n")
WITH_BOM = encoded(lambda answer: json.dumps(answer).encode("utf-8-sig"))


@pytest.mark.parametrize("profile", PROFILES)
def test_logout_at_indigo_ends_both_tokens(log_in, terminal, iam, subject, profile):
    iam.register(profile, profile=profile)
    iam.grants.user = {"sub": subject}
    log_in("--client-id", profile, at="iam")
    token = terminal.token(*RENEW)
    assert terminal.whoami()["subject"] == subject
    (path,) = terminal.credential_files()
    kept = path.read_bytes()

    assert not terminal.run("logout").stderr

    assert not path.exists()
    assert not iam.known(token)
    path.write_bytes(kept)
    assert "invalid_token" in terminal.fail("token", *RENEW)


@pytest.mark.parametrize(
    "answer",
    [constant(302), constant(307), constant(200, b'{"error": "invalid_request"}')],
    ids=["a login page", "moved", "an error under 200"],
)
def test_logout_wants_proof_of_the_revocation(log_in, terminal, issuer, answer):
    log_in()
    issuer.rewrites["revocation"] = answer
    assert "--force" in terminal.fail("logout")
    assert terminal.credential_files()


@pytest.mark.parametrize("scope", ["openid", "openid offline_access"])
def test_logout_warns_of_a_token_that_lives_on(log_in, terminal, issuer, scope):
    log_in("--scope", scope)
    issuer.rewrites["revocation"] = constant(400, b'{"error":"unsupported_token_type"}')
    assert "until they expire" in terminal.run("logout").stderr
    assert not terminal.credential_files()


@each_authentication
def test_any_secret_logs_in_renews_and_logs_out(log_in, terminal, issuer, habits):
    vars(issuer.grants).update(habits, clients={"robot": SECRET})
    wrong = {"REANA_AUTHZ_CLIENT_SECRET": f"{SECRET}x"}
    refused = log_in("--client-id", "robot", status=1, **wrong).stderr
    assert "invalid_client" in refused
    assert SECRET not in refused

    log_in("--client-id", "robot", REANA_AUTHZ_CLIENT_SECRET=SECRET)

    tokens = {terminal.token(), terminal.token(*RENEW)}
    assert tokens == set(issuer.grants.granted)
    assert len(tokens) == 2
    terminal.run("logout")


@each_authentication
def test_any_secret_introspects_and_its_method_is_remembered(issuer, tmp_path, habits):
    vars(issuer.grants).update(habits, clients={"authz": SECRET})
    client = {"client_id": "authz", "client_secret": SECRET}
    config = {"issuers": [offering(issuer, introspection=client)]}
    with Stack(tmp_path, config) as stack:
        for _ in range(3):
            issuer.grants.calls.clear()
            token = issuer.token()
            issuer.grants.active[token] = issuer.claims()
            assert stack.get(token=token).status == 200
    assert len(issuer.grants.forms("introspection")) == 1


@each_authentication
def test_any_secret_imports(running, tmp_path, subject, habits):
    issuer = running(Issuer(["ES256"]))
    vars(issuer.grants).update(habits, clients={"migration": SECRET})
    directory = running(Directory(issuer))
    directory.users = [scim_user(subject, email_of(subject))]
    env = {"REANA_AUTHZ_CLIENT_SECRET": SECRET}
    service = Service(tmp_path, {"issuers": [offering(issuer)]}, env=env)
    service.cli("db", "migrate").check_returncode()

    done = service.cli(
        *("identities", "import", "--issuer", issuer.url, "--json"),
        *("--scim", directory.scim_url, "--client-id", "migration"),
    )

    assert subject in done.stdout, done.stderr


def test_a_refused_scope_is_not_taken_for_a_refused_secret(log_in, issuer):
    issuer.rewrites["token"] = constant(400, b'{"error": "invalid_scope"}')
    done = log_in("--client-id", "robot", status=1, REANA_AUTHZ_CLIENT_SECRET=SECRET)
    assert "invalid_scope" in done.stderr
    assert len(issuer.grants.forms("token")) == 1


def test_another_token_endpoint_gets_the_audience_and_the_renewals(
    log_in, terminal, issuer, running
):
    api_access = running(Issuer([]))
    api_access.grants = Grants(api_access.url, issuer.token)
    vars(api_access.grants).update(
        clients={"robot": SECRET}, auth_methods={"post"}, default_audience=None
    )
    options = ("--client-id", "robot", "--token-url", api_access.token_url)
    assert "secret" in log_in(*options, status=1).stderr

    log_in(*options, REANA_AUTHZ_CLIENT_SECRET=SECRET)

    tokens = {terminal.token(), terminal.token(*RENEW)}
    assert [claims_of(token)["aud"] for token in tokens] == ["reana", "reana"]
    assert not issuer.grants.calls


def test_a_token_url_must_be_safe_for_a_secret(log_in):
    options = ("--client-id", "robot", "--token-url", f"ftp://{LOOPBACK}/token")
    assert "https is required" in log_in(*options, status=2).stderr


def test_a_login_stored_by_the_first_release_is_renewed(log_in, terminal, issuer):
    log_in()
    (path,) = terminal.credential_files()
    stored = {
        "provider": {
            "issuer": issuer.url,
            "token_endpoint": issuer.token_url,
            "device_authorization_endpoint": f"{issuer.url}/devicecode",
            "revocation_endpoint": f"{issuer.url}/revoke",
            "client": {"id": "reana-cli", "secret": None},
            "scope": "openid profile email offline_access",
            "parameters": {},
        },
        "ca_pem": None,
        "access_token": "expired",
        "refresh_token": issuer.grants.refresh_tokens()[-1],
        "expires_at": 1,
    }
    path.write_text(json.dumps(stored))
    assert claims_of(terminal.token())["iss"] == issuer.url


def test_a_fixed_loopback_port_is_advertised_for_its_issuer_alone(stack, iam):
    path = "/api/.well-known/openid-configuration?issuer="
    assert "reana_cli_loopback_port" not in stack.get(f"{path}home").json()
    document = stack.get(f"{path}iam").json()
    iam.registered["reana-cli"].redirect_uris = [f"http://{LOOPBACK}:{PORT}/callback"]

    def status(port):
        query = {
            "client_id": document["reana_cli_client_id"],
            "redirect_uri": f"http://{LOOPBACK}:{port!r}/callback",
        }
        url = document["authorization_endpoint"]
        return requests.get(url, query, allow_redirects=False, timeout=10).status_code

    assert status(document["reana_cli_loopback_port"]) == 302
    assert status(PORT + 1) == 400


@pytest.mark.parametrize("port", [0, 65536, "any"])
def test_a_loopback_port_is_a_port(issuer, tmp_path, port):
    config = {"issuers": [offering(issuer, login_loopback_port=port)]}
    done = Service(tmp_path, config).cli("check")
    assert done.returncode == 1
    assert "from 1 to 65535" in done.stdout + done.stderr


@pytest.mark.parametrize("code", ["not_allowed", "invalid_scope"])
def test_offline_access_refused_at_the_end_is_left_out_once(log_in, issuer, code):
    issuer.grants.poll_answers = [error(code)]
    assert "once more" in log_in().stderr
    scopes = [form["scope"] for form in issuer.grants.forms("device")]
    assert scopes == ["openid profile email offline_access", "openid profile email"]

    issuer.grants.poll_answers = [error(code)] * 3
    assert code in log_in(status=1).stderr
    assert len(issuer.grants.poll_answers) == 1


BENT = {
    **{f"errors under {n}": {"token": errors_under(n)} for n in (200, 401, 403, 428)},
    "forms": {"device": AS_FORM, "token": AS_FORM},
    "a byte order mark": {"device": WITH_BOM, "token": WITH_BOM},
    "numbers as strings": {
        "device": changed(interval=" 1", expires_in="600"),
        "token": changed(expires_in="3599.5"),
    },
    "a code as a number": {"device": changed(user_code=12345678)},
    "nulls": {
        "device": changed(verification_uri_complete=None, expires_in=None, error=None),
        "token": changed(expires_in=None, error=None),
    },
    "empty fields": {
        "device": changed(verification_uri_complete="", expires_in="", error=""),
        "token": changed(expires_in="", error=""),
    },
    "zeros": {
        "device": changed(interval=0, expires_in=0),
        "token": changed(expires_in=0),
    },
    "no end": {"device": changed(expires_in=-1), "token": changed(expires_in="never")},
    "milliseconds": {"device": changed(interval=5000)},
}


@pytest.mark.parametrize("rewrites", BENT.values(), ids=BENT)
def test_bent_answers_log_in_and_renew(log_in, terminal, issuer, subject, rewrites):
    issuer.rewrites.update(rewrites)
    if "device" not in rewrites:
        issuer.grants.poll_answers = [error("authorization_pending")]
    log_in()
    first = terminal.token()
    assert not issuer.grants.forms("token", "refresh_token")
    renewed = terminal.token(*RENEW)
    assert renewed != first
    assert claims_of(renewed)["sub"] == subject


@pytest.mark.parametrize(
    "answer",
    [
        (202, {}),
        (400, {"error": "temporarily_unavailable"}),
        (429, {"error": "too_many_requests"}),
        (200, {"error": "authorization_pending", "access_token": ""}),
    ],
    ids=["nothing yet", "unavailable", "rate limit", "an empty token"],
)
def test_polling_outlasts_an_answer_that_decides_nothing(log_in, issuer, answer):
    issuer.grants.poll_answers = [answer]
    log_in()
    assert len(issuer.grants.forms("token", DEVICE_GRANT)) == 2


@pytest.mark.parametrize(
    ("answer", "said"),
    [
        (error("access_denied", 200), "was denied at"),
        (error("authorization_declined"), "was denied at"),
        (error("expired_token", 200), "the code expired"),
        (error("code_expired"), "the code expired"),
        ((400, {"error": "access_denied", "error_description": [1]}), "was denied at"),
    ],
)
def test_a_bent_refusal_ends_the_login(log_in, issuer, answer, said):
    issuer.grants.poll_answers = [answer]
    assert said in log_in(status=1).stderr


@pytest.mark.parametrize(
    ("members", "link"),
    [
        ({"verification_uri": f"{LOOPBACK}/device"}, f"https://{LOOPBACK}/device"),
        ({"verification_uri": "/device"}, "{}/device"),
        ({"verification_url_complete": "/device?c=1"}, "{}/device?c=1"),
        ({"verification_uri_complete": "app://device"}, "{}/verify"),
    ],
)
def test_the_link_is_shown_whole_and_safe(log_in, issuer, members, link):
    issuer.grants.device_answer = {"verification_uri_complete": None, **members}
    (shown,) = re.findall(r"Open this link: (\S+)", log_in().stderr)
    assert shown == link.format(issuer.url)


def test_an_empty_endpoint_is_an_absent_one(log_in, terminal, issuer):
    issuer.discovery["revocation_endpoint"] = ""
    log_in()
    assert "cannot revoke" in terminal.run("logout").stderr


def test_an_empty_refresh_token_keeps_the_old_one(log_in, terminal, issuer):
    log_in()
    issuer.grants.rotate_refresh_tokens = False
    issuer.rewrites["token"] = changed(refresh_token="")
    assert terminal.token(*RENEW) != terminal.token(*RENEW)


def test_a_date_is_not_taken_for_a_lifetime(log_in, terminal, issuer):
    issuer.rewrites["token"] = changed(expires_in=issuer.claims()["exp"])
    log_in()
    assert terminal.token() != terminal.token(*RENEW)


@pytest.mark.parametrize(
    "answer", [error("temporarily_unavailable"), error("too_many_requests", 429)]
)
def test_a_valid_token_serves_while_the_provider_is_busy(
    log_in, terminal, issuer, answer
):
    log_in()
    issuer.rewrites["token"] = constant(answer[0], json.dumps(answer[1]).encode())
    assert terminal.token(*RENEW) == terminal.token()
