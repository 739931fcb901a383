"""Real Traefik as REANA's chart runs it: one TLS entry point, and a plain one."""

import json

import requests

from devkit import tools
from devkit.certificates import Authority
from devkit.ingress import Proxy
from devkit.process import LOOPBACK, Process, free_port, listening


class TlsFront(Proxy):
    """Sends everything to the port `backend`, and asks nobody.

    The plain entry point may "serve" the same, "redirect" to TLS, or have no route.
    `ingresses` are path prefixes that lead to other ports, whatever the host.
    With `host`, `backend` gets only the requests for that one.
    """

    def __init__(self, directory, backend, *, plain="serve", ingresses=(), host=None):
        directory.mkdir()
        self._directory, self._plain = directory, plain
        self._host = host
        self._ingresses = {"/": backend, **dict(ingresses)}
        self._port, self.plain_port = free_port(), free_port()
        self.url = f"https://{LOOPBACK}:{self._port}"
        self.plain_url = f"http://{LOOPBACK}:{self.plain_port}"
        self._authority = Authority()
        self.ca_file = self._authority.write(directory / "ca.pem")

    def start(self):
        certificate, key = (pem.decode() for pem in self._authority.issue())
        pair = {"certFile": certificate, "keyFile": key}
        upgrade = {"redirectScheme": {"scheme": "https", "port": str(self._port)}}
        routers, services = {}, {}
        for number, (prefix, port) in enumerate(self._ingresses.items()):
            name = f"ingress-{number}"
            servers = [{"url": f"http://{LOOPBACK}:{port}"}]
            services[name] = {"loadBalancer": {"servers": servers}}
            router = {"rule": f"PathPrefix(`{prefix}`)", "service": name}
            if self._host and prefix == "/":
                router["rule"] = f"Host(`{self._host}`) && {router['rule']}"
            routers[name] = {**router, "entryPoints": ["websecure"], "tls": {}}
            if self._plain:
                routers[f"{name}-web"] = {**router, "entryPoints": ["web"]}
            if self._plain == "redirect":
                routers[f"{name}-web"]["middlewares"] = ["upgrade"]
        routes = {
            "tls": {"stores": {"default": {"defaultCertificate": pair}}},
            "http": {
                "routers": routers,
                "services": services,
                "middlewares": {"upgrade": upgrade},
            },
        }
        routes_file = self._directory / "routes.yaml"
        routes_file.write_text(json.dumps(routes))
        self.process = Process(
            [
                tools.traefik("3.2"),
                "--global.checkNewVersion=false",
                f"--entryPoints.web.address={LOOPBACK}:{self.plain_port}",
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
        session.verify = str(self.ca_file)
        return session

    def _has_routes(self):
        if not (listening(self._port) and listening(self.plain_port)):
            return False
        with self.browser() as browser:
            try:
                reply = browser.get(self.url, allow_redirects=False, timeout=10)
            except requests.exceptions.SSLError:
                return False  # It still has a certificate of its own.
        return reply.text != "404 page not found\n"
