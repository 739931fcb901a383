"""A researcher at a terminal, with a home directory of their own."""

import contextlib
import json
import os
import pty
import subprocess

from devkit import tools
from devkit.service import environment, run
from support import trusting


def offering(issuer, **settings):
    """An `[[issuers]]` entry that researchers can log in to."""
    return trusting(issuer, cli_client_id="reana-cli", **settings)


class Terminal:
    def __init__(self, home, **env):
        self.home = home
        self.env = {"HOME": str(home), "XDG_CONFIG_HOME": str(home / ".config"), **env}
        self.folder = home / ".config" / "reana-authz"

    def run(self, *arguments, status=0, stdin="", **env):
        done = run(*arguments, env={**self.env, **env}, stdin=stdin)
        assert done.returncode == status, done.stdout + done.stderr
        return done

    def program(self, *command, **env):
        """The output of another program, which has to work."""
        done = subprocess.run(
            command,
            env=environment({**self.env, **env}),
            cwd=self.home,
            stdin=subprocess.DEVNULL,
            capture_output=True,
            text=True,
            timeout=60,
            check=False,
        )
        assert done.returncode == 0, done.stdout + done.stderr
        return done.stdout

    def fail(self, *arguments, **options):
        """The message of a command that has to fail and print nothing else."""
        done = self.run(*arguments, status=1, **options)
        assert done.stdout == ""
        return done.stderr

    def login(self, stack, *arguments, **options):
        return self.run("login", "--server", stack.envoy.url, *arguments, **options)

    def token(self, *arguments, **options):
        (line,) = self.run("token", *arguments, **options).stdout.splitlines()
        return line

    def whoami(self, *arguments):
        return json.loads(self.run("whoami", "--json", *arguments).stdout)

    def credential_files(self):
        return [path for path in self.folder.glob("*.json") if self._has_token(path)]

    def on_a_pty(self, *arguments):
        """What a terminal shows of a command that has to work."""
        ours, theirs = pty.openpty()
        with subprocess.Popen(
            [tools.binary(), *arguments],
            env=environment(self.env),
            stdin=theirs,
            stdout=theirs,
            stderr=theirs,
        ) as child:
            os.close(theirs)
            shown = b""
            # Reading fails once the other side is closed.
            with contextlib.suppress(OSError), open(ours, "rb", 0) as screen:
                while chunk := screen.read(4096):
                    shown += chunk
        assert child.returncode == 0, shown
        return shown.decode()

    @staticmethod
    def _has_token(path):
        return b"access_token" in path.read_bytes()
