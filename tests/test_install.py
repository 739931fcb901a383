"""Both ways to `cargo install` give a binary that does the job."""

import os
import shutil
import subprocess
import tarfile

import pytest

from devkit import tools
from support import trusting

NOT_SOURCE = (".git", ".tools", "target", "node_modules", "__pycache__", ".*_cache")

# A profile of its own keeps this build of the crate apart from the working
# tree's in the shared target directory, while the dependencies are reused.
OWN_PROFILE = (
    "--config=profile.dev.package.reana-authz.codegen-units=15",
    "--config=profile.dev.package.reana-authz.incremental=false",
)


def run(*command, cwd=tools.ROOT):
    done = subprocess.run(command, cwd=cwd, capture_output=True, text=True, check=False)
    assert done.returncode == 0, done.stderr


def from_git(_):
    """Commit the working tree, at a fixed URL so that cargo's caches do not grow."""
    repository = tools.TARGET / "tmp" / "install-from-git"
    shutil.rmtree(repository, ignore_errors=True)
    shutil.copytree(tools.ROOT, repository, ignore=shutil.ignore_patterns(*NOT_SOURCE))
    settings = ("user.name=test", "user.email=test@example.org", "commit.gpgsign=false")
    git = ["git", *(word for setting in settings for word in ("-c", setting))]
    for command in (["init"], ["add", "."], ["commit", "--no-verify", "-m", "Test"]):
        run(*git, *command, cwd=repository)
    return "--git", repository.as_uri()


def from_package(directory):
    options = ("--locked", "--no-verify", "--allow-dirty")
    run("cargo", "package", *options, "--target-dir", directory)
    (crate,) = (directory / "package").glob("*.crate")
    with tarfile.open(crate) as archive:
        for member in filter(tarfile.TarInfo.isfile, archive):
            # Written anew: with the archive's fixed dates, cargo would take an
            # earlier run's build for current.
            path = directory / member.name
            path.parent.mkdir(parents=True, exist_ok=True)
            path.write_bytes(archive.extractfile(member).read())
    return "--path", directory / crate.stem


@pytest.fixture
def shared_target():
    """The usual target directory, whose binary is put back afterwards."""
    built = tools.TARGET / "debug" / "reana-authz"
    kept = built.with_suffix(".kept")
    if built.exists():
        os.replace(built, kept)
    yield tools.TARGET
    if kept.exists():
        os.replace(kept, built)
    else:
        built.unlink(missing_ok=True)


@pytest.mark.parametrize("source", [from_git, from_package])
def test_installed_binary_lets_a_user_in(
    source, shared_target, tmp_path, monkeypatch, issuer, start_stack
):
    root = tmp_path / "root"
    run(
        *("cargo", "install", "--debug", "--locked", *OWN_PROFILE),
        *("--root", root, "--target-dir", shared_target),
        *source(tmp_path),
    )
    monkeypatch.setenv("REANA_AUTHZ_BIN", str(root / "bin" / "reana-authz"))

    stack = start_stack({"issuers": [trusting(issuer)]})

    assert stack.get(token=issuer.token()).user_id
    assert stack.get().refusal == (401, "missing_credentials")
