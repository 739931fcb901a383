"""The recipe of docs/gitlab-ci.md, on tokens of the layout that GitLab documents."""

import re
import shlex
import subprocess
import time
import tomllib
import uuid
from types import SimpleNamespace

import pytest
import yaml

from devkit import tools
from devkit.issuer import Issuer
from devkit.service import environment
from federation import INVALID, NOT_GRANTED, UNKNOWN, link
from reana_server import seen
from test_personal_tokens import NOT_ALLOWED, order

RECIPE = (tools.ROOT / "docs" / "gitlab-ci.md").read_text()
BLOCKS = dict(re.findall(r"^```(\w+)\n(.*?)^```", RECIPE, re.MULTILINE | re.DOTALL))
(JOB,) = yaml.safe_load(BLOCKS["yaml"]).values()
((VARIABLE, ASKED),) = JOB["id_tokens"].items()


def id_token(gitlab, project="physics/analysis", ref="main", kind="branch", **changes):
    now, commit = int(time.time()), "5e" * 20
    ref_path = f"refs/{'heads' if kind == 'branch' else 'tags'}/{ref}"
    claims = {
        "iss": gitlab.url,
        "sub": f"project_path:{project}:ref_type:{kind}:ref:{ref}",
        "aud": ASKED["aud"],
        "jti": str(uuid.uuid4()),
        "iat": now,
        "nbf": now - 5,
        "exp": now + 3600,
        "namespace_id": "88",
        "namespace_path": project.rpartition("/")[0],
        "project_id": "4711",
        "project_path": project,
        "project_visibility": "private",
        "user_id": "9",
        "user_login": "maintainer",
        "user_email": "maintainer@example.org",
        "user_access_level": "maintainer",
        "groups_direct": ["physics"],
        "pipeline_id": "1200",
        "pipeline_source": "push",
        "job_id": "3400",
        "ref": ref,
        "ref_type": kind,
        "ref_path": ref_path,
        "ref_protected": "true",
        "runner_id": 3,
        "runner_environment": "self-hosted",
        "sha": commit,
        "ci_config_ref_uri": f"gitlab.example.org/{project}//.gitlab-ci.yml@{ref_path}",
        "ci_config_sha": commit,
    }
    return gitlab.keys[0].sign(claims | changes, {"typ": "JWT"})


@pytest.fixture(scope="module")
def recipe(reana, issuer, tmp_path_factory):
    user = reana.account()
    (entry,) = tomllib.loads(BLOCKS["toml"])["issuers"]
    command = (
        BLOCKS["sh"].replace("\\\n", "").replace("pipeline@example.org", user.email)
    )
    with Issuer(["RS256"]) as gitlab:
        config = reana.config(issuer) | {"personal_tokens": {"max_lifetime": "30d"}}
        config["issuers"].append(entry | {"issuer": gitlab.url})
        with reana.behind(tmp_path_factory.mktemp("gitlab"), config) as stack:
            stack.service.cli(*shlex.split(command)[1:]).check_returncode()
            yield SimpleNamespace(stack=stack, gitlab=gitlab, user=user)


def test_the_job_reaches_reana_as_the_mapped_user(recipe, tmp_path):
    variables = dict.fromkeys(JOB["variables"], recipe.stack.envoy.url)
    variables |= {VARIABLE: id_token(recipe.gitlab), "HOME": str(tmp_path)}

    done = subprocess.run(
        [tools.reana_client(), "ping"],
        env=environment(variables),
        capture_output=True,
        text=True,
        timeout=120,
        check=False,
    )

    assert recipe.user.email in done.stdout, done.stdout + done.stderr
    assert recipe.gitlab.requests["userinfo"] == 0


@pytest.mark.parametrize(
    ("job", "answer", "named"),
    [
        ({"project_id": "4712"}, NOT_GRANTED, "project_id"),
        ({"project": "other/analysis", "project_id": "5"}, NOT_GRANTED, "project_id"),
        ({"ref_protected": "false"}, NOT_GRANTED, "ref_protected"),
        ({"ref": "release"}, UNKNOWN, "ref_type:branch:ref:release"),
        ({"kind": "tag"}, UNKNOWN, "ref_type:tag:ref:main"),
        ({"project": "physics/renamed"}, UNKNOWN, "physics/renamed"),
        ({"aud": "https://vault.example.org"}, INVALID, "aud"),
        ({"iat": 1000, "nbf": 995, "exp": 4600}, (401, "token_expired"), "expired"),
    ],
)
def test_other_jobs_are_refused_and_told_why(recipe, job, answer, named):
    reply = recipe.stack.get(token=id_token(recipe.gitlab, **job))

    assert reply.refusal == answer
    assert named in reply.message


def test_the_job_gets_no_personal_token_and_lets_nobody_in(recipe, issuer):
    token, stranger = id_token(recipe.gitlab), issuer.token(sub=uuid.uuid4().hex)
    assert seen(recipe.stack.get(token=token))

    assert order(recipe.stack, token).refusal == NOT_ALLOWED
    assert "service account" in link(recipe.stack, stranger, token).message
