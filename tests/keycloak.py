"""One real Keycloak for all tests. Each test makes its own users in it.

A module gets the fixture with `pytest_plugins = ["keycloak"]`. Importing it
instead would start a Keycloak for each module.
"""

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
