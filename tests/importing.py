"""What the tests of `identities import` share."""

from databases import PostgresStore, on, report, succeed
from devkit.service import Service


class Importer:
    """The command line on a migrated reana-db 0.9.5, with no service running."""

    def __init__(self, postgres, directory, issuer, **settings):
        self.issuer = issuer
        self.store = PostgresStore(postgres.database("0.9.5"))
        entry = {"issuer": issuer.url, "audiences": ["reana"], "name": "iam"}
        self.service = Service(directory, on(self.store, {**entry, **settings}))
        succeed(self.service, "db", "migrate")

    def add_accounts(self, *emails):
        self.store.sql(
            "INSERT INTO __reana.user_ (id_, email, created, updated)"
            " SELECT md5(random()::text)::uuid, unnest(%s::text[]), now(), now()",
            list(emails),
        )

    def report(self, *arguments, **options):
        command = ("identities", "import", "--issuer=iam", *arguments)
        return report(self.service, *command, **options)

    def failure(self, *arguments, **options):
        """The message of an `--apply` that has to fail and to change nothing."""
        before = self.mapped()
        command = ("identities", "import", "--issuer=iam", "--apply", *arguments)
        done = self.service.cli(*map(str, command), **options)
        assert done.returncode == 1, done.stdout + done.stderr
        assert self.mapped() == before
        return done.stderr

    def mapped(self):
        """The email of the account that each subject is mapped to."""
        return dict(
            self.store.sql(
                "SELECT idp_sub, email FROM reana_authz.user_identities"
                " JOIN __reana.user_ ON id_ = user_id"
            )
        )


def statuses(result):
    return {row["subject"]: row["status"] for row in result["rows"]}


def counts(result):
    """The counts that are not zero."""
    return {status: count for status, count in result["counts"].items() if count}
