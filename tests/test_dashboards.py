"""The dashboard, the alerts and the metrics reference, against real Prometheus."""

import contextlib
import json
import math
import re
import time
import uuid
from types import SimpleNamespace

import pytest
import yaml

from databases import PostgresStore
from devkit import tools
from devkit.issuer import Issuer
from devkit.process import wait_until
from devkit.prometheus import ALERTS, DASHBOARDS, JOB, Prometheus, promtool
from devkit.service import Service
from federation import ALLOWED, INVALID, Member, Researcher
from reana_server import KEY
from support import PROTECTED, PUBLIC, trusting
from web_login import ScriptedBrowser, web_login

ALERT_TESTS = DASHBOARDS / "alerts_test.yml"
DASHBOARD = json.loads((DASHBOARDS / "reana-authz.json").read_text())
REFERENCE = (tools.ROOT / "docs" / "metrics.md").read_text()
RULES = yaml.safe_load(ALERTS.read_text())["groups"][0]["rules"]
QUERIES = {
    f"{panel['title']}-{target['refId']}": target["expr"]
    for panel in DASHBOARD["panels"]
    if panel["type"] != "row"
    for target in panel["targets"]
}
# What Grafana puts in their place.
VARIABLES = {
    "$job": JOB,
    "$instance": ".*",
    "$__rate_interval": "1m",
    "$__range": "1h",
}
LEGACY_TOKEN = "a-token-of-reanas-own"


class Traffic:
    """Every kind of request, at an instance on PostgreSQL that has a peer."""

    def __init__(self, store, directory, enter):
        store.add_token_holders({"holder@example.org": LEGACY_TOKEN})
        here, peer = (Member(name, directory, enter) for name in ("r1", "r2"))
        self._away = Issuer(["ES256"])  # Never started.
        self._config = here.config(peer.as_peer()) | {
            "store": {"url": store.url},
            "legacy": {"tokens": "accept", "gitlab": "accept"},
            "web_login": web_login(here.port),
        }
        self._config["issuers"][0]["cli_client_id"] = "reana-cli"
        self._config["issuers"].append(trusting(self._away, name="away"))
        here.start(self._config, peer.gateway(), env=KEY)
        peer.start(peer.config(here.as_peer()), here.gateway())
        here.wait_to_be_known_at(peer)
        peer.wait_to_be_known_at(here)
        self._travellers = Researcher(here, peer).link(), Researcher(peer, here).link()
        self._here, self.service = here, here.service

    def send(self):
        here, stack = self._here, self._here.stack
        newcomer = here.token(f"user-{uuid.uuid4().hex}")
        hook = {"X-Gitlab-Token": LEGACY_TOKEN}
        for reply in (
            stack.get(PUBLIC),
            stack.get(token=newcomer),
            stack.get(token=newcomer),
            stack.get(token=LEGACY_TOKEN),
            stack.request("POST", PROTECTED, headers=hook),
            *(traveller.visit() for traveller in self._travellers),
        ):
            assert reply.refusal == ALLOWED
        assert stack.get().refusal == (401, "missing_credentials")
        assert stack.get(token=here.token("lost", aud="other")).refusal == INVALID
        assert stack.get(token=self._away.token()).status == 503

    def browse(self):
        """A web login that is renewed, and then ended."""
        provider, browser = self._here.provider, ScriptedBrowser(self._here.port)
        before = self.service.metric("web_renewals_total", result="ok")
        provider.grants.lifetime = 2
        browser.sign_in(provider, sub=self._travellers[0].subject, groups=["escape"])

        def renewed():
            assert browser.get().refusal == ALLOWED
            return self.service.metric("web_renewals_total", result="ok") > before

        wait_until(renewed, "a renewal")
        assert browser.sign_out().status == 200

    def reload(self, result, **sections):
        before = self.service.metric("config_reloads_total", result=result)
        self.service.configure(self._config | sections)
        self.service.reload()
        assert self.service.metric("config_reloads_total", result=result) > before


@pytest.fixture(scope="module")
def watched(postgres, tmp_path_factory):
    """Prometheus after mixed traffic, a good reload and then a bad one."""
    directory = tmp_path_factory.mktemp("watched")
    with contextlib.ExitStack() as parts:
        store = PostgresStore(postgres.database("0.9.5"))
        traffic = Traffic(store, directory, parts.enter_context)
        # Before the first scrape, so that polling does not skew the headline figures.
        traffic.browse()
        prometheus = parts.enter_context(Prometheus(directory, [traffic.service]))

        def send_and_scrape():
            traffic.send()
            sent = time.time()
            wait_until(lambda: prometheus.values(f"timestamp(up) > {sent}"), "a scrape")

        send_and_scrape()
        traffic.reload("ok", decision={"timeout": "3s"})
        send_and_scrape()
        traffic.reload("error", decision={"timeout": "soon"})
        send_and_scrape()
        send_and_scrape()
        yield SimpleNamespace(
            prometheus=prometheus,
            at=time.time(),
            exposed=traffic.service.admin("/metrics").text,
        )


@pytest.fixture(scope="module")
def two_instances(issuer, tmp_path_factory):
    """One Prometheus and one job, as the chart has it. Only `qa` is in shadow mode."""
    directory = tmp_path_factory.mktemp("two")
    config = {"issuers": [trusting(issuer)]}
    with (
        Service(directory / "prod", config) as prod,
        Service(directory / "qa", config | {"decision": {"shadow": True}}) as qa,
        Prometheus(directory, [prod, qa], ["prod", "qa"]) as prometheus,
    ):
        yield prometheus


def interpolated(query, namespace=""):
    """A menu without entries, as where the label is missing, gives an empty value."""
    for variable, value in (VARIABLES | {"$namespace": namespace}).items():
        query = query.replace(variable, value)
    return query


def test_the_dashboard_asks_its_questions_in_order():
    panels = sorted(DASHBOARD["panels"], key=lambda panel: panel["gridPos"]["y"])

    assert [panel["title"] for panel in panels if panel["type"] == "row"] == [
        "Are people getting in?",
        "Who is refused, and why?",
        "How fast?",
        "Are the issuers and the database well?",
        "Do browsers stay signed in?",
        "How far is the migration?",
        "What do peers do?",
        "Configuration and logs",
    ]


@pytest.mark.parametrize("name", QUERIES)
def test_every_panel_has_numbers_to_show(watched, name):
    values = watched.prometheus.values(interpolated(QUERIES[name]), time=watched.at)

    assert any(map(math.isfinite, values)), values


@pytest.mark.parametrize(
    ("name", "low", "high"),
    [
        # Of a round's 10 requests, 8 have a credential, 6 of those pass, 1 gets 503.
        ("Let in-A", 0.65, 0.85),
        ("Cannot decide-A", 0.05, 0.15),
        ("Replicas-A", 1, 1),
        ("Mode-A", 0, 0),
        ("Last reload-A", 0, 0),
        ("Database-A", 1, 1),
    ],
)
def test_the_headline_figures_are_those_of_the_traffic(watched, name, low, high):
    (value,) = watched.prometheus.values(interpolated(QUERIES[name]), time=watched.at)

    assert low <= value <= high


def menus(prometheus, namespace=""):
    entries = {}
    for menu in DASHBOARD["templating"]["list"]:
        if menu["type"] == "query":
            series, label = re.fullmatch(
                r"label_values\((.+), (\w+)\)", interpolated(menu["query"], namespace)
            ).groups()
            found = prometheus.api(f"label/{label}/values", **{"match[]": series})
            entries[menu["name"]] = found
    return entries


def test_the_menus_work_without_a_namespace_label(watched):
    entries = menus(watched.prometheus)

    assert (entries["job"], entries["namespace"]) == ([JOB], [])
    assert len(entries["instance"]) == 1


@pytest.mark.parametrize(("namespace", "shadow"), [("prod", 0), ("qa", 1)])
def test_the_dashboard_shows_one_instance_of_two(two_instances, namespace, shadow):
    def shown(name):
        return two_instances.values(interpolated(QUERIES[name], namespace))

    entries = menus(two_instances, namespace)

    assert (entries["namespace"], len(entries["instance"])) == (["prod", "qa"], 1)
    assert (shown("Replicas-A"), shown("Mode-A")) == ([1], [shadow])


def test_every_series_of_a_panel_is_chosen_by_namespace():
    for name, query in QUERIES.items():
        selectors = re.findall(r"\b(?:reana_authz|process)_\w+(\{[^}]*\})?", query)
        assert selectors, name
        assert all('namespace=~"$namespace"' in each for each in selectors), name


def test_no_alert_merges_two_instances():
    for rule in RULES:
        groupings = re.findall(
            r"\b(?:sum|min|max|avg|count|group)\b( by \([^)]*\))?", rule["expr"]
        )
        assert groupings, rule["alert"]
        assert all("namespace, job" in each for each in groupings), rule["alert"]


def test_the_alerts_pass_their_promtool_tests():
    for arguments in (("check", "rules", ALERTS), ("test", "rules", ALERT_TESTS)):
        done = promtool(*arguments)
        assert done.returncode == 0, done.stdout + done.stderr


@pytest.mark.parametrize("rule", RULES, ids=lambda rule: rule["alert"])
def test_every_alert_has_a_runbook_an_entry_and_tests_both_ways(rule):
    fires = {
        bool(case["exp_alerts"])
        for group in yaml.safe_load(ALERT_TESTS.read_text())["tests"]
        for case in group["alert_rule_test"]
        if case["alertname"] == rule["alert"]
    }

    assert fires == {True, False}
    assert rule["annotations"]["runbook"]
    assert f"| `{rule['alert']}` | {rule['labels']['severity']} |" in REFERENCE


def test_the_alerts_read_metrics_that_exist(watched):
    read = set(re.findall(r"reana_authz_\w+", ALERTS.read_text()))

    assert read - set(watched.prometheus.api("label/__name__/values")) == set()


def test_the_faults_of_the_traffic_raise_their_alerts(watched):
    def raised():
        alerts = watched.prometheus.api("alerts")["alerts"]
        return {alert["labels"]["alertname"] for alert in alerts}

    faults = {
        "ReanaAuthzIssuerDown",
        "ReanaAuthzCannotDecide",
        "ReanaAuthzReloadFailed",
    }
    wait_until(lambda: faults <= raised(), f"{faults} to be pending")
    assert not raised() & {"ReanaAuthzAbsent", "ReanaAuthzDatabaseDown"}


def test_promtool_finds_no_fault_in_the_metrics(watched):
    done = promtool("check", "metrics", stdin=watched.exposed)

    assert done.returncode == 0, done.stdout + done.stderr


def test_the_reference_lists_exactly_what_is_exposed(watched):
    rows = re.findall(
        r"^\| `(\w+)` \| (counter|gauge|histogram) \|([^|]*)\|", REFERENCE, re.MULTILINE
    )
    listed = {
        name: (kind, set(re.findall(r"`(\w+)`", labels))) for name, kind, labels in rows
    }

    exposed = {}
    for family in watched.exposed.split("# TYPE ")[1:]:
        name, kind = family.split()[:2]
        labels = set(re.findall(r'[{,](\w+)="', family)) - {"le"}
        exposed[name.removeprefix("reana_authz_")] = (kind, labels)
    assert listed == exposed
