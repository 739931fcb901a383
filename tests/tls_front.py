"""Real Traefik as REANA's chart runs it: one TLS entry point, and a plain one."""

import json

import requests

from devkit import tools
from devkit.certificates import Authority
from devkit.ingress import Proxy
from devkit.process import LOOPBACK, Process, free_port, listening


class TlsFront(Proxy):
    """Sends everything to the port `backend`, and asks nobody."""

    def __init__(self, directory, backend):
        directory.mkdir()
        self._directory, self._backend = directory, backend
        self._port, self._plain_port = free_port(), free_port()
        self.url = f"https://{LOOPBACK}:{self._port}"
        self.plain_url = f"http://{LOOPBACK}:{self._plain_port}"
        self._authority = Authority()
        self._ca_file = self._authority.write(directory / "ca.pem")

    def start(self):
        certificate, key = (pem.decode() for pem in self._authority.issue())
        pair = {"certFile": certificate, "keyFile": key}
        router = {"rule": "PathPrefix(`/`)", "service": "backend"}
        servers = [{"url": f"http://{LOOPBACK}:{self._backend}"}]
        routes = {
            "tls": {"stores": {"default": {"defaultCertificate": pair}}},
            "http": {
                "routers": {
                    "web": {**router, "entryPoints": ["web"]},
                    "websecure": {**router, "entryPoints": ["websecure"], "tls": {}},
                },
                "services": {"backend": {"loadBalancer": {"servers": servers}}},
            },
        }
        routes_file = self._directory / "routes.yaml"
        routes_file.write_text(json.dumps(routes))
        self.process = Process(
            [
                tools.traefik("3.2"),
                "--global.checkNewVersion=false",
                f"--entryPoints.web.address={LOOPBACK}:{self._plain_port}",
                f"--entryPoints.websecure.address={LOOPBACK}:{self._port}",
                f"--providers.file.filename={routes_file}",
            ],
            self._directory / "traefik.log",
            env={},
        )
        self.process.wait_for(self._has_routes, "Traefik to have its routes")

    def browser(self):
        """A client with a cookie jar of its own, which trusts this proxy."""
        session = requests.Session()
        session.trust_env = False
        session.verify = str(self._ca_file)
        return session

    def _has_routes(self):
        if not listening(self._plain_port):
            return False
        with self.browser() as browser:
            reply = browser.get(self.plain_url, allow_redirects=False, timeout=10)
        return reply.text != "404 page not found\n"
