"""Tokens of real Keycloak, with the shipped realm, through real Envoy."""

import base64
import json
import secrets

import pytest

from devkit.process import wait_until
from importing import Importer, statuses
from keycloak import add_service_account, realm
from support import Stack

pytest_plugins = ["keycloak"]

INVALID = (401, "invalid_token")
NOT_GRANTED = (403, "access_not_granted")


def part(token, index):
    return json.loads(base64.urlsafe_b64decode(token.split(".")[index] + "=="))


def claims(token):
    return part(token, 1)


@pytest.fixture(scope="module")
def front(keycloak, tmp_path_factory):
    config = {
        "issuers": [realm(keycloak, keys_refresh="1s")],
        "routes": [
            {"path": f"/api/{group}", "access": "user", "require": {"groups": [group]}}
            for group in ("collaboration-499", "collaboration-500")
        ],
    }
    with Stack(tmp_path_factory.mktemp("front"), config) as stack:
        yield stack


@pytest.fixture(scope="module")
def introspecting(keycloak, tmp_path_factory):
    introspection = {
        "client_id": "reana",
        "client_secret": keycloak.client("reana")["secret"],
        "cache": "1s",
    }
    config = {"issuers": [realm(keycloak, introspection=introspection)]}
    with Stack(tmp_path_factory.mktemp("introspecting"), config) as stack:
        yield stack


@pytest.fixture
def user(keycloak):
    return keycloak.add_user()


def test_user_is_created_at_first_sight_and_known_at_the_next(keycloak, front, user):
    first, second = (
        front.get(token=keycloak.log_in(user)["access_token"]) for _ in range(2)
    )

    header = first.received.header
    assert header("x-reana-user-email") == user.email
    assert header("x-reana-user-issuer") == keycloak.url
    assert header("x-reana-user-subject") == user.id
    assert header("x-reana-user-groups") == "reana-users"
    assert "reana:user" in header("x-reana-user-roles").split(",")
    assert first.user_id
    assert second.user_id == first.user_id


def test_user_is_let_in_only_once_they_have_the_role(keycloak, front):
    user = keycloak.add_user(groups=[])
    before = keycloak.log_in(user)["access_token"]
    role = keycloak.admin("GET", "/roles/reana:user")
    keycloak.admin("POST", f"/users/{user.id}/role-mappings/realm", [role])
    after = keycloak.log_in(user)["access_token"]

    assert front.get(token=before).refusal == NOT_GRANTED
    assert front.get(token=after).user_id


def test_unverified_email_gets_no_account(keycloak, front):
    user = keycloak.add_user(emailVerified=False)

    assert front.get(token=keycloak.log_in(user)["access_token"]).status == 403
    assert user.id not in front.service.cli("identities", "list").stdout


def test_id_and_refresh_tokens_are_refused(keycloak, start_stack, user):
    tokens = keycloak.log_in(user)
    # Both are meant for an audience of this list, so only their kind is wrong.
    entry = realm(keycloak, audiences=["reana", "reana-cli", keycloak.url], require={})
    stack = start_stack({"issuers": [entry]})

    assert stack.get(token=tokens["access_token"]).user_id
    assert stack.get(token=tokens["id_token"]).refusal == INVALID
    assert stack.get(token=tokens["refresh_token"]).refusal == INVALID


@pytest.mark.parametrize(
    ("mistake", "named"),
    [
        ({"defaultClientScopes": ["profile", "email", "roles"]}, "sub"),
        ({"protocolMappers": []}, "audience"),
    ],
    ids=["no basic scope", "no audience mapper"],
)
def test_refusal_names_what_a_client_left_out(keycloak, front, user, mistake, named):
    token = keycloak.log_in(user, keycloak.add_client(**mistake))["access_token"]

    reply = front.get(token=token)

    assert reply.refusal == INVALID
    assert named in reply.message


def test_new_key_is_picked_up_and_a_deleted_one_dropped(keycloak, front, user):
    def sign_with_new_key(priority):
        key = {
            "name": f"rotation-{priority}",
            "providerId": "rsa-generated",
            "providerType": "org.keycloak.keys.KeyProvider",
            "config": {"priority": [str(priority)]},
        }
        component = keycloak.admin("POST", "/components", key)
        token = keycloak.log_in(user)["access_token"]
        wait_until(lambda: front.get(token=token).status == 200, "the new key")
        return f"/components/{component}", token

    old_key, old = sign_with_new_key(200)
    new_key, new = sign_with_new_key(300)
    assert part(old, 0)["kid"] != part(new, 0)["kid"]
    assert front.get(token=old).status == 200

    keycloak.admin("DELETE", old_key)

    wait_until(lambda: front.get(token=old).refusal == INVALID, "the old key to go")
    assert front.get(token=new).status == 200
    keycloak.admin("DELETE", new_key)


def test_user_in_500_groups_is_judged_by_all_of_them(keycloak, front):
    groups = [f"collaboration-{number:03}" for number in range(500)]
    entries = [{"name": group, "path": f"/{group}"} for group in groups]
    keycloak.admin("POST", "/partialImport", {"groups": entries})
    token = keycloak.log_in(keycloak.add_user([*groups, "reana-users"]))["access_token"]
    assert len(claims(token)["groups"]) == 501

    headers = front.get("/api/collaboration-499", token=token).received.headers

    identity = [name + value for name, value in headers if name.startswith("x-reana-")]
    assert 0 < len("".join(identity)) < 4096
    assert front.get("/api/collaboration-500", token=token).refusal == NOT_GRANTED


def test_lightweight_token_works_through_introspection_alone(
    keycloak, front, introspecting, user
):
    client = keycloak.add_client(
        attributes={"client.use.lightweight.access.token.enabled": "true"}
    )
    token = keycloak.log_in(user, client)["access_token"]
    assert not {"email", "realm_access", "groups"} & claims(token).keys()

    header = introspecting.get(token=token).received.header

    assert header("x-reana-user-subject") == user.id
    assert header("x-reana-user-email") == user.email
    assert header("x-reana-user-groups") == "reana-users"
    assert front.get(token=token).refusal == INVALID


def test_disabled_users_token_ends_early_only_with_introspection(
    keycloak, front, introspecting, user
):
    token = keycloak.log_in(user)["access_token"]
    assert front.get(token=token).user_id
    assert introspecting.get(token=token).user_id

    keycloak.admin("PUT", f"/users/{user.id}", {"enabled": False})

    wait_until(lambda: introspecting.get(token=token).refusal == INVALID, "a refusal")
    assert front.get(token=token).status == 200


def test_import_maps_the_realms_enabled_and_verified_users(
    keycloak, postgres, tmp_path
):
    users = {
        "matched": keycloak.add_user(),
        "inactive": keycloak.add_user(enabled=False),
        "conflicting": keycloak.add_user(emailVerified=False),
    }
    # More than one page of the admin API, all sorted before the users above.
    names = [f"member-{secrets.token_hex(4)}" for _ in range(110)]
    members = [
        {"username": name, "email": f"{name}@example.org", "enabled": True}
        for name in names
    ]
    keycloak.admin("POST", "/partialImport", {"users": members})
    robot = add_service_account(keycloak, tmp_path)
    management = keycloak.client("realm-management")["id"]
    role = keycloak.admin("GET", f"/clients/{management}/roles/view-users")
    importer = Importer(
        postgres, tmp_path, keycloak, profile="keycloak", ca_file=str(keycloak.ca_file)
    )
    importer.add_accounts(*(user.email for user in users.values()))
    source = ("--keycloak", keycloak.url, *robot.options)

    assert "403" in importer.failure(*source)
    mappings = f"/users/{robot.subject}/role-mappings/clients/{management}"
    keycloak.admin("POST", mappings, [role])
    found = statuses(importer.report(*source, "--apply"))

    assert len(found) == keycloak.admin("GET", "/users/count")
    assert [found[user.id] for user in users.values()] == list(users)
    assert importer.mapped() == {users["matched"].id: users["matched"].email}
