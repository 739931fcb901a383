"""One real Keycloak for all tests. Each test makes its own users in it.

A module gets the fixture with `pytest_plugins = ["keycloak"]`. Importing it
instead would start a Keycloak for each module.

PYTEST_DONT_REWRITE, as `realm` is imported before the plugin is registered.
"""

from dataclasses import dataclass

import pytest

from devkit.keycloak import CLIENT, Keycloak
from support import trusting


@pytest.fixture(scope="session")
def keycloak(tmp_path_factory):
    with Keycloak(tmp_path_factory.mktemp("keycloak")) as keycloak:
        yield keycloak


def realm(keycloak, **settings):
    """The `[[issuers]]` entry that goes with the shipped realm."""
    entry = {
        "name": "keycloak",
        "profile": "keycloak",
        "ca_file": str(keycloak.ca_file),
        "cli_client_id": CLIENT,
        "require": {"roles": ["reana:user"]},
    }
    return trusting(keycloak, **{**entry, **settings})


@dataclass
class ServiceAccount:
    subject: str
    options: tuple


def add_service_account(keycloak, directory):
    """A confidential client, with the command-line options that log in as it."""
    name = keycloak.add_client(
        publicClient=False, serviceAccountsEnabled=True, standardFlowEnabled=False
    )
    client = keycloak.client(name)
    secret_file = directory / f"{name}.secret"
    secret_file.write_text(client["secret"])
    account = keycloak.admin("GET", f"/clients/{client['id']}/service-account-user")
    options = ("--client-id", name, "--client-secret-file", str(secret_file))
    return ServiceAccount(account["id"], options)
