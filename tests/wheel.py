"""Both ways to `pip install` give a command that logs in. Run by `make test-wheel`."""

import json
import re
import subprocess
import sys
import zipfile

import pytest

from devkit import tools
from devkit.issuer import Issuer, email_of
from terminal import Terminal, offering
from test_install import OWN_PROFILE, from_git, shared_target  # noqa: F401

OLDEST_GLIBC = (2, 17)
GLIBC_LIBRARIES = {"libc", "libdl", "libm", "libpthread", "ld-linux-x86-64"}
JUPYTER_CONFIG = "etc/jupyter/jupyter_server_config.d/reana_authz.json"
EXTENSION_POINTS = (
    "import reana_authz as r; print(r._jupyter_server_extension_points())"
)


def run(*command):
    done = subprocess.run(command, capture_output=True, text=True, check=False)
    assert done.returncode == 0, done.stdout + done.stderr
    return done.stdout


@pytest.fixture
def wheel():
    found = list((tools.ROOT / "dist").glob("reana_authz-*.whl"))
    assert len(found) == 1, "run `make wheel`"
    return found[0]


@pytest.fixture
def git_url(shared_target, monkeypatch):  # noqa: F811
    """Built without optimisation, as the dependencies are then there already."""
    monkeypatch.setenv("CARGO_TARGET_DIR", str(shared_target))
    monkeypatch.setenv("MATURIN_PEP517_ARGS", " ".join(["--profile=dev", *OWN_PROFILE]))
    _, url = from_git(None)
    return f"git+{url}"


@pytest.mark.parametrize("source", ["wheel", "git_url"])
def test_installed_package_logs_in(
    source, request, tmp_path, monkeypatch, running, start_stack, subject
):
    venv = tmp_path / "venv"
    run(sys.executable, "-m", "venv", venv)
    run(venv / "bin/pip", "install", "--no-cache-dir", request.getfixturevalue(source))
    # The installed binary is the service too.
    binary = venv / "bin/reana-authz"
    monkeypatch.setenv("REANA_AUTHZ_BIN", str(binary))
    issuer = running(Issuer(["ES256"]))
    issuer.grants.user = {"sub": subject}
    stack = start_stack({"issuers": [offering(issuer)]})
    terminal = Terminal(tmp_path)

    terminal.login(stack)

    assert terminal.whoami()["email"] == email_of(subject)
    assert stack.get(token=terminal.token()).user_id
    enabled = json.loads((venv / JUPYTER_CONFIG).read_text())
    assert enabled["ServerApp"]["jpserver_extensions"] == {"reana_authz": True}
    points = terminal.program(venv / "bin/python", "-c", EXTENSION_POINTS)
    assert "reana_authz.extension" in points


def test_the_wheels_binary_needs_only_an_old_glibc(wheel, tmp_path):
    with zipfile.ZipFile(wheel) as archive:
        (name,) = (n for n in archive.namelist() if n.endswith("/scripts/reana-authz"))
        headers = run("objdump", "--private-headers", archive.extract(name, tmp_path))

    versions = re.findall(r"GLIBC_(\d+)\.(\d+)", headers)
    assert max((int(major), int(minor)) for major, minor in versions) <= OLDEST_GLIBC
    assert set(re.findall(r"NEEDED\s+(\S+?)\.so", headers)) <= GLIBC_LIBRARIES
    assert "manylinux_{}_{}_".format(*OLDEST_GLIBC) in wheel.name
