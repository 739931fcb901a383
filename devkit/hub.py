"""Real JupyterHub with the shipped configuration, logging users in at Keycloak."""

import json
import os
import secrets
import shutil
from pathlib import Path
from typing import Any, Self

import requests

from devkit import tools
from devkit.keycloak import Keycloak
from devkit.process import LOOPBACK, Process, free_port
from devkit.service import environment

CONFIG = tools.ROOT / "deploy" / "jupyterhub" / "reana_config.py"
PACKAGE = tools.ROOT / "python"
CLIENT = tools.ROOT / "deploy" / "keycloak" / "jupyterhub-client.json"


def _moved(shipped: Path, example: str, address: str) -> str:
    """A shipped file, with the one edit that an operator makes."""
    text = shipped.read_text()
    if example not in text:
        raise ValueError(f"{shipped} no longer names {example}")
    return text.replace(example, address)


class Hub:
    """Its users' servers talk to the REANA at `reana`. Tokens last `lifetime` s."""

    process: Process

    def __init__(
        self, directory: Path, keycloak: Keycloak, reana: str, lifetime: int
    ) -> None:
        self.port = free_port()
        self.url = f"http://{LOOPBACK}:{self.port}"
        self.client_id = f"jupyterhub-{secrets.token_hex(4)}"
        self._directory, self._keycloak = directory, keycloak
        self._reana, self._lifetime = reana, lifetime
        self._admin_token = secrets.token_hex()

    def __enter__(self) -> Self:
        directory = self._directory
        shipped = directory / CONFIG.name
        shipped.write_text(_moved(CONFIG, "https://reana.example.org", self._reana))
        lines = [f"c.{name} = {value!r}" for name, value in self._settings().items()]
        lines.append(f"load_subconfig({str(shipped)!r})\n")
        (directory / "jupyterhub_config.py").write_text("\n".join(lines))
        self.process = Process(
            [tools.hub() / "jupyterhub"],
            directory / "hub.log",
            env=environment({"JUPYTERHUB_CRYPT_KEY": secrets.token_hex(32)}),
            cwd=directory,
        )
        self.process.wait_for(self._is_up, "JupyterHub to start", timeout=120)
        return self

    def __exit__(self, *_: object) -> None:
        self.process.stop()

    def home(self, username: str) -> Path:
        return self._directory / "home" / username

    def auth_state(self, username: str) -> dict[str, Any]:
        """What the hub holds for a user. Asking for it renews nothing."""
        answer = self.get(f"/hub/api/users/{username}", self._admin_token)
        answer.raise_for_status()
        return dict(answer.json()["auth_state"])

    def get(self, path: str, token: str) -> requests.Response:
        with requests.Session() as session:
            session.trust_env = False
            headers = {"Authorization": f"token {token}"}
            return session.get(self.url + path, headers=headers, timeout=60)

    def _is_up(self) -> bool:
        return "JupyterHub is now running" in self.process.log

    def _register(self) -> str:
        """Import the shipped client into Keycloak, and return its secret."""
        client = json.loads(_moved(CLIENT, "https://hub.example.org", self.url))
        client["clientId"] = self.client_id
        client["attributes"]["access.token.lifespan"] = str(self._lifetime)
        self._keycloak.admin("POST", "/clients", client)
        return str(self._keycloak.client(self.client_id)["secret"])

    def _settings(self) -> dict[str, object]:
        """A hub as it is before its operator has heard of REANA."""
        keycloak = self._keycloak
        login = {
            "client_id": self.client_id,
            "client_secret": self._register(),
            "oauth_callback_url": f"{self.url}/hub/oauth_callback",
            "authorize_url": keycloak.endpoint("auth"),
            "token_url": keycloak.endpoint("token"),
            "userdata_url": keycloak.endpoint("userinfo"),
            "scope": ["openid", "profile", "email", "offline_access"],
            "username_claim": "preferred_username",
            "http_request_kwargs": {"ca_certs": str(keycloak.ca_file)},
            "allow_all": True,
            "auto_login": True,
        }
        observer = {
            "name": "observer",
            "services": ["observer"],
            "scopes": ["read:users", "admin:auth_state"],
        }
        return {
            **{f"GenericOAuthenticator.{name}": value for name, value in login.items()},
            "JupyterHub.authenticator_class": "generic-oauth",
            "JupyterHub.spawner_class": "simple",
            "JupyterHub.bind_url": self.url,
            "JupyterHub.hub_bind_url": f"http://{LOOPBACK}:{free_port()}",
            "JupyterHub.services": [
                {"name": "observer", "api_token": self._admin_token}
            ],
            "JupyterHub.load_roles": [observer],
            "ConfigurableHTTPProxy.api_url": f"http://{LOOPBACK}:{free_port()}",
            "ConfigurableHTTPProxy.command": [
                str(tools.hub() / "configurable-http-proxy")
            ],
            "SimpleLocalProcessSpawner.home_dir_template": str(self.home("{username}")),
            "Spawner.ip": LOOPBACK,
            "Spawner.http_timeout": 120,
            "Spawner.cmd": [str(tools.hub() / "jupyterhub-singleuser")],
            "Spawner.args": [
                "--allow-root",
                # Each of these would have JupyterLab call a host on the internet.
                "--LabApp.news_url=None",
                "--LabApp.check_for_updates_class=jupyterlab.NeverCheckForUpdate",
                "--LabApp.extension_manager=readonly",
            ],
            "Spawner.environment": self._image(),
        }

    def _image(self) -> dict[str, str]:
        """The environment of a user's image that has our package and reana-client."""
        programs = self._directory / "bin"
        programs.mkdir()
        # A copy, so that a build does not take it away from a running server.
        shutil.copy(tools.binary(), programs / "reana-authz")
        (programs / "reana-client").symlink_to(tools.reana_client())
        settings = self._directory / "jupyter"
        shutil.copytree(PACKAGE / "wheel" / "data" / "etc" / "jupyter", settings)
        # A terminal's login shell would replace PATH.
        shell = {"terminado_settings": {"shell_command": ["bash", "--norc"]}}
        (settings / "jupyter_server_config.json").write_text(
            json.dumps({"ServerApp": shell})
        )
        return {
            "PATH": f"{programs}{os.pathsep}{os.defpath}",
            "PYTHONPATH": str(PACKAGE),
            "JUPYTER_CONFIG_PATH": str(settings),
            "REANA_SERVER_CA_CERTS": str(self._keycloak.ca_file),
        }
