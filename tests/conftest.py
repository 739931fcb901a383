import contextlib
import os
import shutil
import tempfile

import pytest

from browser import chromium
from databases import postgres, reana_store, site, store, subject  # noqa: F401
from devkit import tools
from devkit.issuer import Issuer
from reana_server import ReanaServer
from support import Stack, trusting


def pytest_configure(config):
    """Prepare the environment that parallel workers inherit."""
    if config.getoption("numprocesses", None):
        # They must agree on the tests' names, some of which spell out a set.
        os.environ.setdefault("PYTHONHASHSEED", "0")
        # They run a copy of the binary, as test_install.py replaces cargo's.
        directory = tempfile.TemporaryDirectory(prefix="reana-authz-binary-")
        config.add_cleanup(directory.cleanup)
        copy = os.path.join(directory.name, "reana-authz")
        os.environ["REANA_AUTHZ_BIN"] = shutil.copy(tools.binary(), copy)


@pytest.hookimpl(tryfirst=True)
def pytest_collection_modifyitems(config, items):
    """A file stays on one worker, and so does all that needs the one Keycloak."""
    if hasattr(config, "workerinput"):
        for item in items:
            group = "keycloak" if "keycloak" in item.fixturenames else item.path.stem
            item.add_marker(pytest.mark.xdist_group(group))


@pytest.fixture(scope="session")
def issuer():
    """Shared by all tests. One that needs faults or counts starts its own."""
    with Issuer() as issuer:
        yield issuer


@pytest.fixture(scope="session")
def stack(issuer, tmp_path_factory):
    """Shared by all tests: default settings, SQLite, the users of `issuer`."""
    config = {"issuers": [trusting(issuer)]}
    with Stack(tmp_path_factory.mktemp("stack"), config) as stack:
        yield stack


@pytest.fixture
def running():
    """Enters a context manager, and leaves it when the test ends."""
    with contextlib.ExitStack() as parts:
        yield parts.enter_context


@pytest.fixture
def start_stack(running, tmp_path_factory):
    """Starts a `Stack` that lasts for one test."""

    def start(config, **options):
        return running(Stack(tmp_path_factory.mktemp("stack"), config, **options))

    return start


@pytest.fixture(scope="module")
def browser():
    with chromium() as browser:
        yield browser


@pytest.fixture(scope="module")
def reana(postgres, tmp_path_factory):  # noqa: F811
    with ReanaServer(postgres, tmp_path_factory.mktemp("reana")) as reana:
        yield reana
