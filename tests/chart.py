"""The Helm chart, rendered by real Helm."""

import json
import subprocess

import yaml

from devkit import tools

CHART = tools.ROOT / "deploy" / "helm" / "reana-authz"
REQUIRED = {
    "image": {"repository": "registry.example.org/reana-authz"},
    "config": '[[issuers]]\nissuer = "https://iam.example.org/"\naudiences = ["reana"]',
}
# Helm is a library in an environment of its own.
_RENDER = """
import json, sys, helm_python as helm
values = json.load(sys.stdin)
with helm.Chart.load(sys.argv[1]) as chart:
    chart.validate_schema(values)
    files = chart.render(values, name="reana-authz", namespace="reana")
report = helm.lint(sys.argv[1], values, strict=True, kube_version="v1.30.0")
assert not report["errors"], report
json.dump(files, sys.stdout)
"""


class RefusedError(Exception):
    pass


def render(**values):
    """The objects of a release that passes `helm lint`, by kind and name."""
    done = subprocess.run(
        [tools.kubernetes() / "python", "-c", _RENDER, CHART],
        input=json.dumps({**REQUIRED, **values}),
        capture_output=True,
        text=True,
        timeout=60,
        check=False,
    )
    if done.returncode:
        raise RefusedError(done.stderr)
    return {
        (each["kind"], each["metadata"]["name"]): each
        for text in json.loads(done.stdout).values()
        for each in yaml.safe_load_all(text)
        if each
    }
