"""Running the service: command line, configuration, probes, metrics, shutdown."""

import json
import re
import signal
import socket
from concurrent.futures import ThreadPoolExecutor

import pytest

from devkit.issuer import Issuer
from devkit.process import LOOPBACK, free_port, listening, wait_until
from devkit.service import Service, run
from support import PUBLIC, grpc_health, trusting


@pytest.fixture
def minimal(issuer):
    return f'[[issuers]]\nissuer = "{issuer.url}"\naudiences = ["reana"]\n'


@pytest.fixture
def check(tmp_path):
    """Runs `check` on a file's contents; gives the exit status and all it printed."""

    def check(contents, env=None):
        file = tmp_path / "config.toml"
        file.write_bytes(contents.encode() if isinstance(contents, str) else contents)
        done = run("--config", file, "check", env=env)
        return done.returncode, done.stdout + done.stderr

    return check


def unreachable_postgres(password=""):
    return (
        f"postgres://reana{password and ':'}{password}@{LOOPBACK}:{free_port()}/reana"
    )


# The command line


@pytest.mark.parametrize(
    ("arguments", "status"),
    [
        ("--help", 0),
        ("--version", 0),
        ("", 2),
        ("no-such-command", 2),
        ("serve --no-such-option", 2),
        ("identities add --email researcher@example.org", 2),
        ("--config no-such-file.toml serve", 1),
    ],
)
def test_exit_status_tells_failure_from_bad_usage(arguments, status):
    done = run(*arguments.split())
    assert done.returncode == status
    assert done.stderr if status else done.stdout


def test_configuration_file_can_be_named_in_the_environment(tmp_path, minimal):
    file = tmp_path / "config.toml"
    file.write_text(minimal)
    assert run("check", env={"REANA_AUTHZ_CONFIG": str(file)}).returncode == 0


def test_migrating_twice_leaves_a_store_beside_the_configuration(tmp_path, issuer):
    config = {"issuers": [trusting(issuer)], "store": {"url": "sqlite://users.db"}}
    service = Service(tmp_path, config)

    assert [service.cli("db", "migrate").returncode for _ in range(2)] == [0, 0]

    assert (tmp_path / "users.db").exists()
    assert json.loads(service.cli("identities", "list", "--json").stdout) == []


def test_serve_names_the_address_that_is_taken(tmp_path, issuer):
    with socket.create_server((LOOPBACK, 0)) as occupant:
        address = f"{LOOPBACK}:{occupant.getsockname()[1]}"
        config = {"issuers": [trusting(issuer)], "listen": {"grpc": address}}
        done = Service(tmp_path, config).cli("serve")
    assert done.returncode == 1
    assert address in done.stderr


def test_check_passes_one_issuer_and_its_audience(check, minimal, issuer):
    status, output = check(minimal)
    assert status == 0, output
    assert issuer.url in output


def test_check_reports_a_dead_issuer_and_a_dead_database_at_once(check):
    issuer_url = f"http://{LOOPBACK}:{free_port()}"
    status, output = check(
        f'[store]\nurl = "{unreachable_postgres("database-password")}"\n'
        f'[[issuers]]\nissuer = "{issuer_url}"\naudiences = ["reana"]\n'
    )
    assert status == 1
    assert issuer_url in output
    assert re.search("store|database", output)
    assert "database-password" not in output


# The configuration


def test_all_errors_come_at_once_with_their_line_and_the_nearest_key(check, issuer):
    status, output = check(
        f"""[listen]
        grpc = "not an address"
        [upstraem]
        [cache]
        tokens = "plenty"
        [[issuers]]
        issuer = "{issuer.url}"
        audiences = ["reana"]
        provison = true
        profile = "keycloack"
        leeway = "soon"
        """
    )
    assert status == 1
    for line, word in [
        (2, "grpc"),
        (3, "upstream"),
        (5, "tokens"),
        (9, "provision"),
        (10, "keycloak"),
        (11, "leeway"),
    ]:
        assert re.search(rf"(line |:){line}\b.*{word}", output), output


@pytest.mark.parametrize(
    ("contents", "word"),
    [
        ("", "issuers"),
        ("[[issuers]\n", "line 1"),
        ('[[issuers]]\nissuer = "{url}"', "audiences"),
        ('[[issuers]]\nissuer = "{url}"\naudiences = []', "audiences"),
        ('[[issuers]]\nissuer = "http://iam.invalid"\naudiences = ["reana"]', "https"),
        ("{minimal}{minimal}", "{url}"),
        ("{minimal}allow_missing_audience = true", "clients"),
        ("{minimal}allow_wildcard_audience = true", "clients"),
        ('{minimal}algorithms = ["HS256"]', "HS256"),
        ('{minimal}algorithms = ["none"]', "none"),
        ('{minimal}ca_file = "absent.pem"', "absent.pem"),
        ('{minimal}keys_refresh = "10ms"', "keys_refresh"),
        ("{minimal}provision = 3", "provision"),
        ('{minimal}require = {{ group = ["atlas"] }}', "groups"),
        ('{minimal}[store]\nurl = "mysql://127.0.0.1/reana"', "postgres"),
        ('{minimal}[store]\nurl_file = "absent.txt"', "absent.txt"),
        ('{minimal}[upstream]\nmode = "cookies"', "bearer"),
    ],
)
def test_bad_configuration_is_refused_by_name(
    tmp_path, minimal, issuer, contents, word
):
    file = tmp_path / "config.toml"
    file.write_text(contents.format(minimal=minimal, url=issuer.url))

    done = run("--config", file, "db", "migrate")

    assert done.returncode == 1
    assert word.format(url=issuer.url) in done.stderr.replace(str(tmp_path), "")


@pytest.mark.parametrize(
    "store",
    ['password = "s3cret', "password = s3cret", 'pasword = "s3cret"', 'url = "s3cret"'],
)
def test_configuration_error_does_not_quote_a_secret(check, minimal, store):
    status, output = check(f"{minimal}[store]\n{store}\n")
    assert status == 1
    assert "s3cret" not in output


@pytest.mark.parametrize("encoding", ["utf-8", "utf-16-le", "utf-16-be"])
def test_file_from_a_windows_editor_is_read(check, minimal, encoding):
    text = f"\N{BYTE ORDER MARK}# Gen\xe8ve\n{minimal}".replace("\n", "\r\n")
    status, output = check(text.encode(encoding))
    assert status == 0, output


def test_keys_and_choices_ignore_letter_case(check, minimal):
    status, output = check(f'{minimal}Profile = "Indigo"\n[UPSTREAM]\nMode = "BEARER"')
    assert status == 0, output


def test_environment_overrides_the_file(start_stack, issuer):
    env = {
        "REANA_AUTHZ_ISSUERS__0__PROVISION": "true",
        "REANA_AUTHZ_UPSTREAM__MODE": "bearer",
        "REANA_AUTHZ_STORE__URL": "sqlite://overridden.db",
        "REANA_AUTHZ_STORE__MAX_CONNECTIONS": "5",
        # Kubernetes sets these for a Service called reana-authz.
        "REANA_AUTHZ_PORT": "tcp://127.0.0.1:9001",
        "REANA_AUTHZ_SERVICE_HOST": "127.0.0.1",
    }
    stack = start_stack({"issuers": [trusting(issuer, provision=False)]}, env=env)

    assert stack.get(token=issuer.token()).received.header("authorization")
    assert (stack.directory / "overridden.db").exists()


@pytest.mark.parametrize(
    ("name", "value"),
    [("REANA_AUTHZ_STORE__ULR", "x"), ("REANA_AUTHZ_STORE__MAX_CONNECTIONS", "many")],
)
def test_bad_override_is_refused_by_its_variable(check, minimal, name, value):
    status, output = check(minimal, env={name: value})
    assert status == 1
    assert name in output


def test_secret_is_read_from_a_file_without_its_newline(tmp_path, issuer):
    (tmp_path / "url").write_text("sqlite://from-file.db\n")
    config = {"issuers": [trusting(issuer)], "store": {"url_file": "url"}}

    assert Service(tmp_path, config).cli("db", "migrate").returncode == 0

    assert (tmp_path / "from-file.db").exists()


# Probes, metrics and logs


def test_probes_pass_on_a_working_service(stack):
    assert stack.service.admin("/healthz").status_code == 200
    assert stack.service.admin("/readyz").json() == {"ready": True, "waiting_for": []}


def test_without_its_database_the_service_is_alive_but_not_ready(start_stack, issuer):
    config = {
        "issuers": [trusting(issuer)],
        "store": {"url": unreachable_postgres("database-password")},
        "log": {"level": "trace"},
    }
    stack = start_stack(config, ready=False)

    assert stack.get(token=issuer.token()).refusal == (503, "store_unavailable")
    assert stack.get(PUBLIC).status == 200
    assert stack.service.admin("/healthz").status_code == 200
    readiness = stack.service.admin("/readyz")
    assert readiness.status_code == 503
    assert readiness.json() == {"ready": False, "waiting_for": ["store"]}
    assert stack.metric("store_up") == 0
    assert "database-password" not in stack.service.output()


def test_metrics_count_what_happened(start_stack, issuer):
    stack = start_stack({"issuers": [trusting(issuer, name="iam")]})
    token = issuer.token()
    for _ in range(3):
        stack.get(token=token)
    stack.get(PUBLIC)
    stack.get()

    metric = stack.metric
    decisions = "decisions_total"
    assert metric(decisions, verdict="allow", reason="authenticated", auth="jwt") == 3
    assert metric(decisions, verdict="allow", reason="public", auth="none") == 1
    assert metric(decisions, verdict="deny", reason="missing_credentials") == 1
    assert metric("decision_duration_seconds_count") == 5
    assert metric("cache_requests_total", cache="tokens", result="miss") == 1
    assert metric("cache_requests_total", cache="tokens", result="hit") == 2
    assert metric("signature_checks_total") == 1
    assert metric("issuer_requests_total", issuer="iam", endpoint="keys") == 1
    assert metric("issuer_keys", issuer="iam") == 1
    assert metric("issuer_up", issuer="iam") == 1
    assert metric("store_operations_total", operation="provision", result="ok") == 1
    assert metric("store_operation_duration_seconds_count", operation="provision") == 1
    assert metric("users_provisioned_total") == 1
    assert metric("store_up") == 1
    assert metric("build_info", version=run("--version").stdout.split()[-1]) == 1
    wait_until(lambda: metric("cache_entries", cache="tokens") == 1, "the cache's size")
    assert metric("cache_bytes", cache="tokens") > 0


def test_nothing_from_a_request_becomes_a_metric_label(stack, issuer):
    stack.get("/api/chosen", token=issuer.token(iss="chosen"))
    stack.get("/api/chosen", token=issuer.token(sub="chosen"))

    reply = stack.service.admin("/metrics")

    assert reply.headers["content-type"].startswith("text/plain")
    assert "reana_authz_decisions_total" in reply.text
    assert "chosen" not in reply.text


@pytest.mark.parametrize(("log", "is_json"), [({}, True), ({"format": "text"}, False)])
def test_log_is_json_lines_unless_text_is_asked_for(tmp_path, issuer, log, is_json):
    with Service(tmp_path, {"issuers": [trusting(issuer)], "log": log}) as service:
        pass
    lines = service.log.splitlines()
    assert lines
    if is_json:
        assert all("level" in json.loads(line) for line in lines)
    else:
        assert not any(line.startswith("{") or "\x1b" in line for line in lines)


# Shutdown


def test_sigterm_turns_unready_and_serves_on_before_it_exits(start_stack, issuer):
    stack = start_stack({"issuers": [trusting(issuer)], "listen": {"drain": "3s"}})
    service = stack.service

    service.process.send(signal.SIGTERM)

    wait_until(lambda: not service.ready(), "/readyz to fail")
    assert service.admin("/readyz").json()["waiting_for"] == ["draining"]
    wait_until(lambda: grpc_health(service) == "NOT_SERVING", "gRPC health to fail")
    assert service.admin("/healthz").status_code == 200
    assert stack.get(token=issuer.token()).user_id
    assert service.process.wait() == 0
    assert not listening(service.grpc_port)


def test_check_in_flight_is_answered_before_the_exit(start_stack, running):
    issuer = running(Issuer())
    issuer.userinfo["researcher"] = {"email": "r@example.org", "email_verified": True}
    issuer.delays["userinfo"] = 0.7
    stack = start_stack({"issuers": [trusting(issuer)]})
    pool = running(ThreadPoolExecutor(1))
    reply = pool.submit(stack.get, token=issuer.token(email=None))
    wait_until(lambda: issuer.requests["userinfo"], "the check to be under way")

    assert stack.service.stop() == 0

    assert reply.result().user_id


def test_sigint_does_not_wait_for_the_drain(running, tmp_path, issuer):
    config = {"issuers": [trusting(issuer)], "listen": {"drain": "5m"}}
    service = running(Service(tmp_path, config))
    assert service.process.stop(signal.SIGINT) == 0
