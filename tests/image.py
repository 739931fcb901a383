"""`make test-image`: buildah builds the Dockerfile and runs the image.

Nothing is pulled or compiled. Stand-ins, made of this machine's files, carry the base
images' names, and their `cargo` copies the binary under test.
"""

import json
import os
import re
import shutil
import subprocess
import uuid
from pathlib import Path

import pytest
import tomli_w

from devkit import tools
from devkit.process import LOOPBACK, Process, free_port, listening, local_get
from devkit.service import environment
from support import trusting

DOCKERFILE = tools.ROOT / "deploy" / "Dockerfile"
IMAGE = "localhost/reana-authz"
USER = 65532
# Fails as cargo would if .dockerignore left out a source.
CARGO = """#!/bin/sh -e
for source in Cargo.toml Cargo.lock build.rs proto src/main.rs benches/tool/main.rs; do
    test -e $source
done
test ! -e .git
mkdir -p target/release
cp /prebuilt target/release/reana-authz
"""


def copy_into(root, path):
    target = root / Path(path).relative_to("/")
    target.parent.mkdir(parents=True, exist_ok=True)
    shutil.copy(path, target)


def libraries(program):
    return re.findall(
        r"(/\S+) \(0x", subprocess.check_output(["ldd", program], text=True)
    )


class Buildah:
    """With a store of its own, and no need of a container engine."""

    def __init__(self, directory):
        self.directory = directory
        self.command = [
            "buildah",
            f"--root={directory / 'store'}",
            f"--runroot={directory / 'run'}",
            "--storage-driver=vfs",
        ]
        self.env = environment({"BUILDAH_ISOLATION": "chroot"})

    def __call__(self, *arguments):
        done = subprocess.run(
            [*self.command, *arguments],
            env=self.env,
            capture_output=True,
            text=True,
            check=False,
        )
        assert done.returncode == 0, done.stdout + done.stderr
        return done.stdout.strip()

    def stand_in(self, name, root):
        container = self("from", "scratch")
        self("copy", container, root, "/")
        self("config", "--env=PATH=/usr/local/bin:/bin", container)
        self("commit", "--rm", container, name)


@pytest.fixture(scope="module")
def buildah(tmp_path_factory):
    assert shutil.which("buildah"), "run `scripts/install-tools buildah`"
    assert os.geteuid() == 0, "buildah needs root to run an image as another user"
    buildah = Buildah(tmp_path_factory.mktemp("image"))
    builder, base = buildah.directory / "builder", buildah.directory / "base"
    for program in ("/bin/sh", "/bin/cp", "/bin/ln", "/bin/mkdir", "/bin/touch"):
        for path in (program, *libraries(program)):
            copy_into(builder, path)
    (builder / "bin/cargo").write_text(CARGO)
    (builder / "bin/cargo").chmod(0o755)
    for path in (*libraries(tools.binary()), "/etc/ssl/certs/ca-certificates.crt"):
        copy_into(base, path)
    (base / "var/lib").mkdir(parents=True)
    names = re.findall(r"^FROM (\S+)", DOCKERFILE.read_text(), re.MULTILINE)
    for name, root in zip(names, (builder, base), strict=True):
        buildah.stand_in(name, root)
    # The store copies the binary several times.
    stripped = buildah.directory / "reana-authz"
    subprocess.run(["strip", "-o", stripped, tools.binary()], check=True)
    buildah(
        "build",
        "--pull-never",
        f"--volume={stripped}:/prebuilt:ro",
        f"--file={DOCKERFILE}",
        f"--tag={IMAGE}",
        tools.ROOT,
    )
    yield buildah
    shutil.rmtree(buildah.directory)


class Container:
    """The image's own entry point, user and environment, but on loopback."""

    def __init__(self, buildah, config):
        self._buildah = buildah
        self._name = buildah("from", "--pull-never", IMAGE)
        inspected = json.loads(buildah("inspect", "--type=image", IMAGE))
        self.settings = inspected["OCIv1"]["config"]
        self.root = Path(buildah("mount", self._name))
        self.volume = buildah.directory / uuid.uuid4().hex
        # As an engine fills a new volume: with the image's folder and its owner.
        (self._mount,) = self.settings["Volumes"]
        subprocess.run(
            ["cp", "-a", f"{self.root}{self._mount}", self.volume], check=True
        )
        # Otherwise buildah mounts a volume of its own there too, in either order.
        buildah("config", f"--volume={self._mount}-", self._name)
        self._config = self.volume.with_suffix(".toml")
        self._config.write_text(tomli_w.dumps({**config, "listen": {"drain": "0s"}}))
        self._config.chmod(0o644)
        self._ports = {name: free_port() for name in ("GRPC", "API", "ADMIN")}

    def _run(self, *arguments):
        return [
            "run",
            f"--volume={self._config}:/etc/reana-authz/config.toml:ro",
            f"--volume={self.volume}:{self._mount}",
            *(
                f"--env=REANA_AUTHZ_LISTEN__{name}={LOOPBACK}:{port}"
                for name, port in self._ports.items()
            ),
            self._name,
            "--",
            *self.settings["Entrypoint"],
            *arguments,
        ]

    def cli(self, *arguments):
        return self._buildah(*self._run(*arguments))

    def serve(self):
        command = [*self._buildah.command, *self._run(*self.settings["Cmd"])]
        process = Process(
            command, self.volume.with_suffix(".log"), env=self._buildah.env
        )
        port = self._ports["ADMIN"]
        process.wait_for(
            lambda: listening(port) and local_get(port, "/readyz").ok, "the image"
        )
        return process


@pytest.mark.parametrize("volume", ["filled from the image", "an empty folder"])
def test_without_store_url_it_serves_and_keeps_its_users_in_the_volume(
    buildah, issuer, volume
):
    container = Container(buildah, {"issuers": [trusting(issuer)]})
    if volume == "an empty folder":
        (container.volume / "reana-authz.db").unlink()
    container.cli("check")

    with container.serve():
        identity = ("--issuer", issuer.url, "--subject", "kept")
        container.cli("identities", "add", "--email", "kept@example.org", *identity)

    assert "kept@example.org" in container.cli("identities", "list")
    assert (container.volume / "reana-authz.db").stat().st_uid == USER


def test_a_configured_store_url_wins(buildah, issuer):
    store = {"url": "sqlite:///var/lib/reana-authz/chosen.db"}
    container = Container(buildah, {"issuers": [trusting(issuer)], "store": store})

    with container.serve():
        used = [file for file in container.volume.glob("*.db") if file.stat().st_size]
        assert [file.name for file in used] == ["chosen.db"]


def test_the_service_owns_nothing_but_its_volume(buildah):
    container = Container(buildah, {})

    owned = [path for path in container.root.rglob("*") if path.lstat().st_uid == USER]

    assert container.settings["User"] == f"{USER}:{USER}"
    volume = container.root / "var/lib/reana-authz"
    assert sorted(owned) == [volume, volume / "reana-authz.db"]
