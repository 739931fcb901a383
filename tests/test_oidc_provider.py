"""Tokens from a certified OpenID provider, obtained as its clients obtain them."""

import jwt
import pytest

from devkit.process import wait_until
from oidc_provider import CLIENT, Provider
from support import PROTECTED, Stack, trusting
from terminal import Terminal

INVALID = (401, "invalid_token")


@pytest.fixture(scope="module")
def provider(tmp_path_factory):
    with Provider(tmp_path_factory.mktemp("provider")) as provider:
        yield provider


@pytest.fixture(scope="module")
def stack(provider, tmp_path_factory):
    # With the client as an audience, `aud` alone does not keep ID tokens out.
    entry = trusting(
        provider,
        audiences=["reana", CLIENT],
        require={"scopes": ["workflows"]},
        cli_client_id=CLIENT,
    )
    with Stack(tmp_path_factory.mktemp("oidc"), {"issuers": [entry]}) as stack:
        yield stack


@pytest.mark.parametrize("algorithm", ["RS256", "PS256", "ES256", "EdDSA"])
def test_a_login_leads_to_a_user(stack, provider, subject, algorithm):
    token = provider.log_in(subject, algorithm=algorithm)["access_token"]
    assert jwt.get_unverified_header(token)["alg"] == algorithm
    reply = stack.get(token=token)
    assert reply.received.header("x-reana-user-issuer") == provider.url
    assert reply.received.header("x-reana-user-subject") == subject
    assert reply.received.header("x-reana-user-email") == f"{subject}@example.org"
    assert stack.get(f"{PROTECTED}?access_token={token}").user_id == reply.user_id


def test_a_refreshed_token_is_the_same_user(stack, provider, subject):
    first = provider.log_in(subject)
    second = provider.grant(
        "refresh_token", client_id=CLIENT, refresh_token=first["refresh_token"]
    )
    assert first["access_token"] != second["access_token"]
    users = {stack.get(token=each["access_token"]).user_id for each in (first, second)}
    assert len(users) == 1


@pytest.mark.parametrize("kind", ["id_token", "refresh_token"])
def test_the_other_tokens_of_a_login_are_refused(stack, provider, subject, kind):
    assert stack.get(token=provider.log_in(subject)[kind]).refusal == INVALID


def test_a_token_for_another_service_is_refused(stack, provider, subject):
    token = provider.log_in(subject, audience="storage")["access_token"]
    assert stack.get(token=token).refusal == INVALID


def test_a_clients_own_token_works_only_once_it_is_mapped(stack, provider):
    token = provider.grant(
        "client_credentials", auth=("robot", "robot-secret"), scope="workflows"
    )["access_token"]
    assert stack.get(token=token).status == 403
    stack.service.cli(
        *("identities", "add", "--email", "robot@example.org"),
        *("--issuer", provider.url, "--subject", "robot"),
    ).check_returncode()
    wait_until(lambda: stack.get(token=token).status == 200, "the new mapping", 4)


def test_a_secret_that_needs_encoding_logs_in_and_out(stack, tmp_path):
    terminal = Terminal(tmp_path, REANA_AUTHZ_CLIENT_SECRET="c2Vj+cmV0/Ng==")
    terminal.login(stack, "--client-id", "base64-robot")
    claims = jwt.decode(terminal.token(), options={"verify_signature": False})
    assert claims["client_id"] == "base64-robot"
    terminal.run("logout")
    assert not terminal.credential_files()
