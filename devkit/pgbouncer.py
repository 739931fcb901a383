"""Real PgBouncer in transaction mode, in front of one database."""

import contextlib
import os
import shutil
import tempfile
from collections.abc import Iterator
from pathlib import Path

from devkit import tools
from devkit.postgres import PASSWORD, USER, Database
from devkit.process import LOOPBACK, Process, free_port, listening

# Each transaction gets another server connection, wiped of its last one's state, so
# whatever relies on a session fails at once and not by chance.
_SETTINGS = """\
[databases]
{name} = host={host} port={server_port}

[pgbouncer]
listen_addr = {host}
listen_port = {port}
unix_socket_dir =
auth_type = scram-sha-256
auth_file = {users}
pool_mode = transaction
default_pool_size = 4
server_round_robin = 1
server_reset_query_always = 1
"""


@contextlib.contextmanager
def pgbouncer(database: Database) -> Iterator[str]:
    """Run PgBouncer, and give the URL that reaches `database` through it."""
    port = free_port()
    with tempfile.TemporaryDirectory(prefix="reana-authz-pgbouncer-") as name:
        home = Path(name)
        users, settings = home / "users.txt", home / "pgbouncer.ini"
        users.write_text(f'"{USER}" "{PASSWORD}"\n')
        settings.write_text(
            _SETTINGS.format(
                name=database.name,
                host=LOOPBACK,
                server_port=database.port,
                port=port,
                users=users,
            )
        )
        command = [str(tools.pgbouncer()), str(settings)]
        if os.geteuid() == 0:
            for path in (home, users, settings):
                shutil.chown(path, "nobody")
            command.insert(1, "--user=nobody")
        with Process(command, home / "pgbouncer.log") as process:
            process.wait_for(lambda: listening(port), "PgBouncer to listen")
            yield f"postgres://{USER}:{PASSWORD}@{LOOPBACK}:{port}/{database.name}"
