"""`login`, `token`, `whoami` and `logout`, through Envoy."""

import re
import stat
from concurrent.futures import ThreadPoolExecutor
from itertools import pairwise

import pytest

from devkit import tools
from devkit.certificates import Authority
from devkit.grants import DEVICE_GRANT, Grants, error
from devkit.issuer import Issuer, email_of
from devkit.process import Process, free_port
from devkit.service import environment
from support import Stack
from terminal import Terminal, offering

#: Longer than is left of a token that lives for `SHORT`, so it forces a refresh.
REFRESH = ("--min-validity", "30m")
SHORT = 600
RESOURCE = "https://reana.example.org"
AUTHORITY = Authority()


@pytest.fixture(scope="module")
def issuers():
    with (
        Issuer(["ES256"]) as home,
        Issuer(["ES256"]) as indigo,
        Issuer(["ES256"], authority=AUTHORITY) as private,
    ):
        yield {"home": home, "indigo": indigo, "private": private}


@pytest.fixture(autouse=True)
def _fresh_grants(issuers, subject):
    """Each test finds issuers that behave, where `subject` approves any login."""
    for issuer in issuers.values():
        issuer.faults.clear()
        issuer.delays.clear()
        issuer.discovery.clear()
        issuer.grants = Grants(issuer.url, issuer.token)
        issuer.grants.user = {"sub": subject}
    issuers["indigo"].grants.default_audience = None


@pytest.fixture
def issuer(issuers):
    return issuers["home"]


@pytest.fixture(scope="module")
def stack(issuers, tmp_path_factory):
    config = {"issuers": [offering(issuers["home"])]}
    with Stack(tmp_path_factory.mktemp("one"), config) as stack:
        yield stack


@pytest.fixture(scope="module")
def several(issuers, tmp_path_factory):
    directory = tmp_path_factory.mktemp("several")
    entries = [
        offering(
            issuers["home"],
            name="home",
            audiences=[RESOURCE],
            login_resource=RESOURCE,
            require={"groups": ["cms"]},
        ),
        offering(issuers["indigo"], name="indigo", profile="indigo"),
        offering(
            issuers["private"],
            name="private",
            ca_file=str(AUTHORITY.write(directory / "ca.pem")),
        ),
    ]
    with Stack(directory, {"issuers": entries}) as stack:
        yield stack


@pytest.fixture
def terminal(tmp_path):
    return Terminal(tmp_path)


@pytest.fixture
def logged_in(terminal, stack, issuer):
    """A terminal whose token `REFRESH` finds too old. The next one will do."""
    issuer.grants.lifetime = SHORT
    terminal.login(stack)
    issuer.grants.lifetime = 3600
    return terminal


def subject_of(stack, token):
    return stack.get(token=token).received.header("x-reana-user-subject")


def refreshes(issuer):
    return len(issuer.grants.forms("token", "refresh_token"))


def pauses(issuer):
    """The seconds between one request of a login and the next."""
    return [b.at - a.at for a, b in pairwise(issuer.grants.calls)]


def test_login_waits_for_the_user_to_enter_the_code(
    terminal, stack, issuer, subject, running, tmp_path
):
    issuer.grants.user = None
    command = [tools.binary(), "login", "--server", stack.envoy.url]
    login = running(Process(command, tmp_path / "log", env=environment(terminal.env)))
    login.wait_for(lambda: issuer.grants.forms("token"), "the first poll")
    (code,) = re.findall(r"Code: (\S+)", login.log)
    assert f"Open this link: {issuer.url}/verify?user_code={code}" in login.log
    assert not terminal.credential_files()

    issuer.grants.approve(code, sub=subject)

    assert login.wait() == 0
    assert email_of(subject) in login.log
    token = terminal.token()
    assert subject_of(stack, token) == subject
    assert terminal.whoami()["user_id"] == stack.get(token=token).user_id
    assert email_of(subject) in terminal.run("whoami").stdout
    assert refreshes(issuer) == 0
    for secret in (token, *issuer.grants.refresh_tokens()):
        assert secret not in login.log + stack.service.output() + stack.envoy.log


def test_the_qr_code_is_for_terminals_that_want_it(terminal, stack):
    login = ("login", "--server", stack.envoy.url)
    blocks = re.compile("[▀▄█]")
    rows = [row for row in terminal.on_a_pty(*login).split("\n") if blocks.search(row)]
    assert len(rows) >= 11  # The smallest code has 21 modules, at two to a row.
    assert not blocks.search(terminal.on_a_pty(*login, "--no-qr"))
    assert not blocks.search(terminal.run(*login).stderr)


def test_a_providers_text_cannot_steer_the_terminal(terminal, stack, issuer, subject):
    issuer.grants.device_answer = {
        "user_code": "AB\x1b[2JCD",
        "verification_uri_complete": None,
    }
    issuer.grants.user = {"sub": subject, "name": "A\x1b[2JB", "groups": ["\x1b[2J"]}
    done = terminal.login(stack)
    assert f"{issuer.url}/verify" in done.stderr
    assert "\x1b" not in done.stdout + done.stderr + terminal.run("whoami").stdout


def test_several_issuers_need_a_choice(terminal, several, issuers):
    login = ("login", "--server", several.envoy.url)
    assert "--issuer" in terminal.fail(*login)
    assert "indigo" in terminal.fail(*login, "--issuer", "elsewhere")
    assert not any(issuer.grants.calls for issuer in issuers.values())

    menu = terminal.run(*login, stdin="2\n").stderr

    assert all(name in menu for name in issuers)
    assert terminal.whoami()["issuer"] == issuers["indigo"].url


def test_indigo_gets_its_audience_each_time_and_five_seconds(
    terminal, several, issuers, subject
):
    indigo = issuers["indigo"]
    indigo.grants.device_answer = {"interval": None}
    indigo.grants.lifetime = SHORT
    terminal.login(several, "--issuer", indigo.url)
    assert subject_of(several, terminal.token()) == subject
    indigo.grants.lifetime = 3600
    assert subject_of(several, terminal.token(*REFRESH)) == subject
    assert [call.form["audience"] for call in indigo.grants.calls] == ["reana"] * 3
    assert pauses(indigo)[0] >= 5


def test_a_login_that_reana_refuses_says_why(terminal, several, issuer):
    done = terminal.login(several, "--issuer", "home")
    refusal = several.get(token=terminal.token())
    assert refusal.refusal == (403, "access_not_granted")
    assert refusal.message in done.stdout + done.stderr
    assert refusal.message in terminal.fail("whoami")
    assert {call.form["resource"] for call in issuer.grants.calls} == {RESOURCE}


def test_polling_outlasts_an_error_and_slows_down_when_told(terminal, stack, issuer):
    issuer.grants.poll_answers = [error("server_error", 502), error("slow_down")]
    terminal.login(stack)
    assert len(issuer.grants.forms("token", DEVICE_GRANT)) == 3
    assert pauses(issuer)[-1] >= 6


@pytest.mark.parametrize(
    ("changes", "said"),
    [
        ({"poll_answers": [error("access_denied")]}, "denied|refused|declined"),
        ({"poll_answers": [error("expired_token")]}, "expired"),
        # INDIGO IAM reports no refusal, so only the code's end stops the wait.
        ({"user": None, "device_answer": {"expires_in": 1}}, "expired"),
        ({"public_clients": set()}, "invalid_client"),
    ],
    ids=["refused", "expired", "never answered", "unknown client"],
)
def test_a_failed_login_says_why_and_stores_nothing(
    terminal, stack, issuer, changes, said
):
    vars(issuer.grants).update(changes)
    assert re.search(said, terminal.fail("login", "--server", stack.envoy.url))
    assert not terminal.credential_files()


def test_a_provider_without_any_flow_is_named(terminal, stack, issuer):
    issuer.discovery["device_authorization_endpoint"] = None
    issuer.discovery["authorization_endpoint"] = None
    said = terminal.fail("login", "--server", stack.envoy.url)
    assert f"{issuer.url} names no https authorization endpoint" in said


def test_a_server_that_is_away_is_named(terminal):
    address = f"127.0.0.1:{free_port()}"
    assert address in terminal.fail("login", "--server", f"http://{address}")


def test_login_does_without_offline_access_if_it_must(terminal, stack, issuer, subject):
    issuer.grants.refused_scopes = {"offline_access"}
    terminal.login(stack, "--scope", "openid email offline_access")
    scopes = [form["scope"] for form in issuer.grants.forms("device")]
    assert scopes == ["openid email offline_access", "openid email"]
    assert subject_of(stack, terminal.token()) == subject


def test_a_private_ca_is_needed_once(terminal, several, issuers, subject, tmp_path):
    private = issuers["private"]
    login = ("login", "--server", several.envoy.url, "--issuer", "private")
    assert "certificate" in terminal.fail(*login).lower()
    private.grants.lifetime = SHORT
    terminal.run(*login, "--ca-file", AUTHORITY.write(tmp_path / "ca.pem"))
    private.grants.lifetime = 3600
    assert subject_of(several, terminal.token(*REFRESH)) == subject
    assert refreshes(private) == 1


def test_concurrent_calls_share_one_refresh(logged_in, stack, issuer, subject):
    issuer.delays["token"] = 0.3
    with ThreadPoolExecutor(12) as pool:
        tokens = set(pool.map(lambda _: logged_in.token(*REFRESH), range(12)))
    assert [subject_of(stack, token) for token in tokens] == [subject]
    assert refreshes(issuer) == 1


@pytest.mark.parametrize("rotating", [True, False])
def test_concurrent_refreshes_never_use_a_replaced_token(logged_in, issuer, rotating):
    issuer.grants.rotate_refresh_tokens = rotating
    issuer.grants.lifetime = SHORT
    with ThreadPoolExecutor(8) as pool:
        done = list(pool.map(lambda _: logged_in.run("token", *REFRESH), range(8)))
    assert len({each.stdout for each in done}) == refreshes(issuer) > 1
    forms = issuer.grants.forms("token", "refresh_token")
    used = {form["refresh_token"] for form in forms}
    assert len(used) == (len(forms) if rotating else 1)


@pytest.mark.parametrize("fault", ["error", "garbage"])
def test_a_valid_token_serves_while_the_provider_is_away(logged_in, issuer, fault):
    old = logged_in.token()
    issuer.faults["token"] = fault
    done = logged_in.run("token", *REFRESH)
    assert done.stdout == f"{old}\n"
    assert done.stderr
    issuer.faults.clear()
    assert logged_in.token(*REFRESH) != old


def test_an_expired_token_is_never_printed(terminal, stack, issuer):
    issuer.grants.lifetime = 0
    terminal.login(stack)
    issuer.faults["token"] = "error"
    terminal.fail("token")
    issuer.faults.clear()
    issuer.grants.end_logins()
    message = terminal.fail("token")
    assert "reana-authz login" in message
    assert not any(token in message for token in issuer.grants.refresh_tokens())


def test_credentials_are_for_their_owner_alone(logged_in):
    logged_in.token(*REFRESH)
    assert stat.S_IMODE(logged_in.folder.stat().st_mode) == 0o700
    modes = {stat.S_IMODE(path.stat().st_mode) for path in logged_in.folder.iterdir()}
    assert modes == {0o600}


def test_each_server_has_its_own_login(terminal, stack, several):
    first, second = stack.envoy.url, several.envoy.url
    terminal.login(stack)
    for_first = terminal.token()
    assert "reana-authz login" in terminal.fail("token", "--server", second)
    terminal.login(several, "--issuer", "indigo")

    assert terminal.token() == terminal.token("--server", second) != for_first
    assert terminal.token("--server", f"{first}/") == for_first
    assert terminal.token(REANA_SERVER_URL=first) == for_first
    terminal.run("logout", "--server", second)
    assert terminal.token("--server", first) == for_first


def test_the_folder_can_be_named(terminal, stack, subject, tmp_path):
    elsewhere = {"REANA_AUTHZ_HOME": str(tmp_path / "elsewhere")}
    terminal.login(stack, **elsewhere)
    assert subject_of(stack, terminal.token(**elsewhere)) == subject
    assert not terminal.folder.exists()


def test_a_damaged_file_is_named_and_a_login_replaces_it(logged_in, stack, subject):
    token = logged_in.token()
    (path,) = logged_in.credential_files()
    for damage in (path.read_bytes()[:-20], b"", b"\xff\x00", f'"{token}"'.encode()):
        path.write_bytes(damage)
        message = logged_in.fail("token", "--server", stack.envoy.url)
        assert path.name in message
        assert "login" in message
        assert token not in message
    logged_in.login(stack)
    assert subject_of(stack, logged_in.token()) == subject


def test_logout_revokes_both_tokens_and_forgets_them(logged_in, issuer):
    tokens = {logged_in.token(), *issuer.grants.refresh_tokens()}
    logged_in.run("logout")
    assert {form["token"] for form in issuer.grants.forms("revocation")} == tokens
    assert not logged_in.credential_files()
    assert "login" in logged_in.fail("token")


def test_logout_keeps_what_it_could_not_revoke_unless_forced(logged_in, issuer):
    token = logged_in.token()
    issuer.faults["revocation"] = "error"
    assert "--force" in logged_in.fail("logout")
    assert logged_in.token() == token
    logged_in.run("logout", "--force")
    assert not logged_in.credential_files()


def test_automation_logs_in_with_client_credentials(
    terminal, stack, issuer, subject, tmp_path
):
    secret = issuer.grants.clients[subject] = "a secret: with+odd&letters"
    login = ("login", "--server", stack.envoy.url, "--client-id", subject)
    assert "invalid_client" in terminal.fail(*login, REANA_AUTHZ_CLIENT_SECRET="wrong")
    stack.service.cli(
        *("identities", "add", "--email", email_of(subject)),
        *("--issuer", issuer.url, "--subject", subject),
    ).check_returncode()
    (tmp_path / "secret").write_text(f"{secret}\n")
    issuer.grants.lifetime = SHORT

    terminal.run(*login, "--client-secret-file", tmp_path / "secret")

    first = terminal.token()
    issuer.grants.lifetime = 3600
    second = terminal.token(*REFRESH)
    assert first != second
    assert subject_of(stack, first) == subject_of(stack, second) == subject
    assert not issuer.grants.forms("device")
