"""`explain` gives the service's own verdict, says why, and changes nothing."""

import json
import subprocess
import tomllib

import pytest

from databases import REANA_VERSIONS, PostgresStore, on
from devkit import tools
from devkit.issuer import email_of
from devkit.service import Service, run
from federation import Member
from reana_server import KEY
from support import PROTECTED, PUBLIC, Stack, trusting


@pytest.fixture(scope="module")
def front(issuer, tmp_path_factory):
    config = {
        "issuers": [trusting(issuer, clients=["reana-cli"])],
        "routes": [
            {"path": "/api/secrets/**", "require": {"groups": ["escape"]}},
            {"path": "/api/launch", "methods": ["POST"], "access": "deny"},
        ],
    }
    with Stack(tmp_path_factory.mktemp("explain"), config) as stack:
        yield stack


def explain(service, token, *arguments):
    done = service.cli("explain", "--json", *arguments, stdin=token or "")
    assert done.stdout, done.stderr
    told = json.loads(done.stdout)
    assert done.returncode == {"allow": 0, "deny": 1}[told["verdict"]]
    assert not token or token[-20:] not in done.stdout + done.stderr
    return told


def details(told, step):
    return "\n".join(each["detail"] for each in told["steps"] if each["step"] == step)


def agree(front, token, method="GET", path=PROTECTED):
    """What `explain` says, once it is known to be what Envoy then answers."""
    told = explain(front.service, token, "--method", method, "--path", path)
    reply = front.request(method, path, token=token)
    if told["verdict"] == "allow":
        assert reply.status == 200
    else:
        assert reply.refusal == (told["status"], told["reason"])
        assert reply.message == told["message"]
    return told


def first_failure(told):
    return next((step["step"] for step in told["steps"] if not step["ok"]), None)


@pytest.mark.parametrize(
    ("changes", "step", "shown"),
    [
        ({"aud": "storage"}, "claim aud", ["reana", "storage"]),
        ({"aud": None}, "claim aud", ["reana"]),
        ({"client_id": "other"}, "claim client", ["reana-cli", "other"]),
        ({"sub": None}, "claim sub", []),
        ({"iat": 1000, "exp": 2000}, "claim exp", ["2000"]),
        ({"nbf": 4000000000}, "claim nbf", ["4000000000"]),
        ({"iat": 4000000000}, "claim iat", ["4000000000"]),
        ({"iss": "https://other.example.org"}, "issuer", ["other.example.org"]),
        ({"header": {"kid": "withdrawn"}}, "key", ["withdrawn"]),
        ({"header": {"typ": "logout+jwt"}}, "type", ["logout+jwt"]),
        ({"email_verified": False}, "user", []),
    ],
)
def test_refused_token_fails_at_its_step(front, issuer, subject, changes, step, shown):
    told = agree(front, issuer.token(**{"sub": subject, **changes}))

    assert told["verdict"] == "deny"
    assert first_failure(told) == step
    assert all(text in details(told, step) for text in shown)


def test_wrong_signature_fails_at_the_key(front, issuer):
    signed, signature = issuer.token().rsplit(".", 1)[0], issuer.token().split(".")[2]

    assert first_failure(agree(front, f"{signed}.{signature}")) == "key"


@pytest.mark.parametrize(
    ("method", "path", "groups", "verdict", "step"),
    [
        ("GET", "/api/secrets/a", ["escape"], "allow", None),
        ("GET", "/api/secrets/a", ["cms"], "deny", "policy"),
        ("GET", "/api/launch", [], "allow", None),
        ("POST", "/api/launch", [], "deny", "rule"),
    ],
)
def test_routes_count(front, issuer, subject, method, path, groups, verdict, step):
    told = agree(front, issuer.token(sub=subject, groups=groups), method, path)

    assert (told["verdict"], first_failure(told)) == (verdict, step)


@pytest.mark.parametrize(
    ("token", "path", "verdict"),
    [
        (None, PUBLIC, "allow"),
        (None, PROTECTED, "deny"),
        ("an-old-reana-token-of-some-user", PROTECTED, "deny"),
    ],
)
def test_request_without_a_jwt_is_explained(front, token, path, verdict):
    assert agree(front, token, path=path)["verdict"] == verdict


def test_allow_shows_each_step_and_what_the_upstream_gets(front, issuer, subject):
    token = issuer.token(sub=subject, groups=["escape"])
    headers = front.get(token=token).received.headers
    identity = [f"{n}: {v}" for n, v in headers if n.startswith("x-reana-user-")]

    done = front.service.cli("explain", stdin=f"Bearer {token}\n")

    assert done.returncode == 0
    *lines, last = done.stdout.splitlines()
    assert last.startswith("ALLOW")
    assert all(line.startswith("ok") for line in lines)
    steps = {line.split()[1] for line in lines}
    assert steps >= {"rule", "credential", "issuer", "key", "claim", "policy", "user"}
    shown = [line.split(maxsplit=2)[2] for line in lines if "upstream" in line]
    assert identity
    assert {x for x in shown if x.startswith("x-reana-user-")} == set(identity)
    assert token[-20:] not in done.stdout + done.stderr


@pytest.mark.parametrize(
    "arguments",
    [
        ["--header", "Authorization: Bearer {}"],
        ["--header", "Cookie: theme=dark; reana_at={}"],
        ["--path", "/api/you?access_token={}&a=1"],
        ["--path", "/api/ping?access_token={}"],
    ],
)
def test_no_token_is_printed_and_no_store_is_made(tmp_path, issuer, arguments):
    config = {
        "issuers": [trusting(issuer)],
        "upstream": {"mode": "bearer"},
        "cookie": {"name": "reana_at"},
    }
    service, token = Service(tmp_path, config), issuer.token()

    done = service.cli("explain", *(each.format(token) for each in arguments))

    assert done.returncode == 0, done.stdout + done.stderr
    assert token[-20:] not in done.stdout + done.stderr
    assert list(tmp_path.iterdir()) == [service.config_file]


def test_nothing_is_written_under_the_bridge(postgres, start_stack, issuer):
    store = PostgresStore(postgres.database(REANA_VERSIONS[0]))
    store.insert_user(email_of("tokenless"))
    entry = trusting(issuer, link_by_email=["example.org"])
    stack = start_stack(on(store, entry, upstream={"mode": "legacy-token"}), env=KEY)
    target = stack.get(token=issuer.token(sub="known")).received.target
    reana_token = target.partition("access_token=")[2]
    stack.service.stop()
    tables = store.sql(
        "SELECT schemaname || '.' || tablename FROM pg_tables"
        " WHERE schemaname IN ('__reana', 'reana_authz')"
    )

    def rows():
        # xmin shows even an update that changes no value.
        query = "SELECT xmin::text, t::text FROM {} t ORDER BY 2"
        return {name: store.sql(query.format(name)) for (name,) in tables}

    before = rows()
    for subject in ("known", "newcomer", "tokenless"):
        told = explain(stack.service, issuer.token(sub=subject))
        assert told["verdict"] == "allow"
        assert "access_token=<token>" in details(told, "upstream")
        assert reana_token not in str(told)

    assert before[store.identities_table]
    assert rows() == before


def test_version_is_the_packages():
    package = tomllib.loads((tools.ROOT / "Cargo.toml").read_text())["package"]

    assert run("--version").stdout == f"reana-authz {package['version']}\n"


@pytest.mark.parametrize("shell", ["bash", "zsh", "fish", "elvish", "powershell"])
def test_completions_need_no_configuration(shell):
    done = run("completions", shell)

    assert done.returncode == 0
    assert "explain" in done.stdout


def test_bash_completes_a_command():
    script = """
        COMP_WORDS=(reana-authz expl) COMP_CWORD=1
        "$(complete -p reana-authz | sed 's/.*-F \\([^ ]*\\).*/\\1/')" reana-authz expl
        echo "${COMPREPLY[@]}"
    """
    script = run("completions", "bash").stdout + script

    assert subprocess.check_output(["bash"], input=script, text=True) == "explain\n"


@pytest.mark.parametrize("way", ["--peer=r2", "--host=gateway.example.org"])
def test_the_way_to_a_peer_is_explained(tmp_path, running, subject, way):
    r1, r2 = (Member(name, tmp_path, running) for name in ("r1", "r2"))
    peer = r2.as_peer(hosts=["gateway.example.org"], require={"groups": ["escape"]})
    service = Service(tmp_path, r1.config(peer))
    member, outsider = r1.token(subject), r1.token(subject, groups=["other"])

    allowed, refused = (explain(service, token, way) for token in (member, outsider))

    assert (allowed["reason"], first_failure(refused)) == ("gateway", "policy")
    assert r2.issuer in details(allowed, "peer")
    assert "x-reana-user-id: " not in details(allowed, "upstream")
    assert explain(service, outsider)["reason"] == "authenticated"
