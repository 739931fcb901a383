"""Real nginx on the shipped configuration."""

from devkit import tools
from devkit.ingress import Ingress
from devkit.process import Process, listening

CONFIG = tools.ROOT / "deploy" / "nginx" / "reana.conf"

# The error log is more talkative than is usual, which the shipped file must withstand.
_MAIN = """
daemon off;
master_process off;
pid nginx.pid;
error_log stderr info;
events {}
http {
    access_log off;
    client_body_temp_path temp;
    proxy_temp_path temp;
    fastcgi_temp_path temp;
    scgi_temp_path temp;
    uwsgi_temp_path temp;
    include reana.conf;
}
"""


class Nginx(Ingress):
    def start(self) -> None:
        log = self.directory / "nginx.log"
        changes = {
            "/var/log/nginx/reana.log": str(log),
            # As behind a load balancer: HTTPS, unless the request is marked as plain.
            "default $scheme;": 'default $scheme; "" https;',
        }
        self.copy(CONFIG, self.listener | self.upstreams | changes)
        main = self.directory / "nginx.conf"
        main.write_text(_MAIN)
        self.process = Process(
            [tools.nginx(), "-p", self.directory, "-c", main, "-e", "stderr"], log
        )
        self.process.wait_for(lambda: listening(self.port), "nginx to listen")
