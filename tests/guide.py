"""docs/migration.md as data, and a site on which to follow it."""

import datetime
import os
import re
import shutil
import subprocess
import tomllib
import uuid

from devkit import tools
from devkit.directory import Directory
from devkit.echo import Echo
from devkit.envoy import Envoy
from devkit.indigo import IndigoIam
from devkit.postgres import PASSWORD, USER
from devkit.process import LOOPBACK, wait_until
from devkit.service import Service, environment
from reana_server import KEY, ReanaServer
from tls_front import TlsFront

GUIDE = tools.ROOT / "docs" / "migration.md"
SERVE = "reana-authz serve\n"


class Guide:
    """The page, with each of its addresses replaced by one on loopback."""

    def __init__(self, addresses):
        self._text = GUIDE.read_text()
        for theirs, ours in addresses.items():
            self._text = self._text.replace(theirs, ours)
        # Its example of a future date must stay one.
        sunset = f'sunset = "{datetime.date.today().year + 2}'
        self._text = re.sub(r'sunset = "\d{4}', sunset, self._text)
        hosts = set(re.findall(r"://(?:\w+@)?([\w.-]+)", self._text))
        assert hosts == {LOOPBACK}, "the guide names an address that is not replaced"

    def row(self, stage):
        """The cells of a stage in the table, after its name."""
        (line,) = re.findall(rf"^\| \[{stage}\. .*", self._text, re.MULTILINE)
        return [cell.strip() for cell in line.split("|")[2:-1]]

    def blocks(self, heading, language):
        pattern = rf"^```{language}\n(.*?)^```"
        return re.findall(pattern, self._section(heading), re.MULTILINE | re.DOTALL)

    def toml(self, heading):
        return [tomllib.loads(block) for block in self.blocks(heading, "toml")]

    def inline(self, heading, start):
        """The one command in the running text that starts so."""
        (command,) = re.findall(rf"`({start}[^`]*)`", self._section(heading))
        return command

    def _section(self, heading):
        sections = re.split(r"^##+ ", self._text, flags=re.MULTILINE)
        (section,) = (each for each in sections if each.startswith(str(heading)))
        return section


class Site:
    """REANA 0.9 and its issuer. `front` leads through Envoy, `old_front` past it.

    `careless_front` is `front` without the annotation that keeps it to TLS.
    """

    def __init__(self, postgres, directory, running):
        self.directory = directory
        self.iam = running(IndigoIam())
        # The guide has one spelling of the issuer, in tokens and in discovery.
        self.iam.discovery["issuer"] = self.iam.url
        self.scim = running(Directory(self.iam))
        self.keycloak = running(Directory(self.iam))
        self.reana = running(ReanaServer(postgres, directory))
        self.database = self.reana.database
        self.service = Service(directory, {}, env=KEY)
        self._running = running
        ui = running(Echo("ui"))
        envoy = Envoy(directory, [self.service], server=self.reana.port, ui=ui.port)
        self.front = running(
            TlsFront(directory / "front", running(envoy).port, plain=None)
        )
        self.careless_front = running(TlsFront(directory / "careless", envoy.port))
        self.old_front = running(TlsFront(directory / "old-front", self.reana.port))
        self.guide = Guide(
            {
                "reana-db/reana": f"{LOOPBACK}:{postgres.port}/{self.database.name}",
                "https://iam.example.org/scim": self.scim.scim_url,
                "https://iam.example.org/": self.iam.url,
                "https://sso.example.org": self.keycloak.url,
                "https://docs.example.org": self.front.url,
                "https://reana.example.org": self.front.url,
            }
        )
        (directory / "database-password").write_text(PASSWORD)
        (directory / "bin").mkdir()
        (directory / "bin" / "reana-authz").symlink_to(tools.binary())

    def run(self, script):
        """Run a block of commands in a shell, and return its output."""
        done = self.attempt(script.removesuffix(SERVE))
        assert done.returncode == 0, f"{script}{done.stdout}{done.stderr}"
        if script.endswith(SERVE):
            self.serve()
        return done.stdout

    def attempt(self, script):
        path = [self.directory / "bin", tools.postgres(), os.environ["PATH"]]
        settings = {
            "PATH": os.pathsep.join(map(str, path)),
            "REANA_AUTHZ_CONFIG": str(self.service.config_file),
            "PGHOST": LOOPBACK,
            "PGPORT": str(self.database.port),
            "PGUSER": USER,
            "PGPASSWORD": PASSWORD,
            "PGDATABASE": self.database.name,
        }
        return subprocess.run(
            [shutil.which("bash"), "-euc", script],
            env=environment(KEY | settings),
            cwd=self.directory,
            capture_output=True,
            text=True,
            timeout=120,
            check=False,
        )

    def serve(self):
        self._running(self.service)
        wait_until(lambda: self.ask("GET", "/api/ping").ok, "Envoy to find the service")

    def reconfigure(self, config):
        self.service.configure(config)
        assert self.service.reload(), self.service.log

    def ask(self, method, path, *, origin=None, front=None, **options):
        """One request from outside, with no cookies but those given."""
        front = front or self.front
        with front.browser() as browser:
            url = (origin or front.url) + path
            return browser.request(
                method, url, allow_redirects=False, timeout=20, **options
            )

    def newcomer(self, *groups):
        """The subject of somebody who is known only to the issuer."""
        subject = f"new-{uuid.uuid4().hex[:12]}"
        self.iam.add_user(subject, groups)
        return subject
