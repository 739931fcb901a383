"""Each custom resource that is shipped or rendered fits its project's own schema.

Run by `make test-schemas`. The schemas' CEL rules are not evaluated here.
"""

import collections
import json
import subprocess

import pytest
import yaml
from google.protobuf import descriptor_pb2, descriptor_pool, json_format
from google.protobuf.message_factory import GetMessageClass

from chart import render
from devkit import tools
from test_chart import CUSTOM, ON, VALUES

OLD_TRAEFIK = {"forwardAuth": {**ON, "apiVersion": "traefik.containo.us/v1alpha1"}}
# jsonschema is in the environment of Helm.
_VALIDATE = """
import json, sys, jsonschema
json.dump([
    f"{source}: {each['kind']} {error.json_path}: {error.message}"
    for each, source, schema in json.load(sys.stdin)
    for error in jsonschema.Draft4Validator(schema).iter_errors(each)
], sys.stdout)
"""


class _Loader(yaml.CSafeLoader):
    """Reads a bare `=` as Kubernetes does, as a string."""


_Loader.add_constructor("tag:yaml.org,2002:value", _Loader.construct_yaml_str)


@pytest.fixture(scope="module")
def schemas():
    """By API version and kind, and then by the name in scripts/crds.txt."""
    found = collections.defaultdict(dict)
    for path in tools.crds().glob("*/*.yaml"):
        for crd in filter(None, yaml.load_all(path.read_text(), _Loader)):
            group, kind = crd["spec"]["group"], crd["spec"]["names"]["kind"]
            for version in crd["spec"]["versions"]:
                if version["served"]:
                    schema = closed(version["schema"]["openAPIV3Schema"])
                    # Every kind has these, and Istio's schemas leave them out.
                    schema["properties"] |= {
                        "apiVersion": {},
                        "kind": {},
                        "metadata": {},
                    }
                    found[f"{group}/{version['name']}", kind][path.parent.name] = schema
    return dict(found)


def closed(schema):
    """Refuses unknown fields, as kubectl does, where a cluster would drop them."""
    if "properties" in schema:
        keeps = schema.get("x-kubernetes-preserve-unknown-fields", False)
        schema.setdefault("additionalProperties", keeps)
    parts = [schema.get("items"), schema.get("additionalProperties")]
    for part in [*parts, *schema.get("properties", {}).values()]:
        if isinstance(part, dict):
            closed(part)
    return schema


def errors(objects, schemas):
    checks = [
        (each, source, schema)
        for each in objects
        for source, schema in schemas[each["apiVersion"], each["kind"]].items()
    ]
    done = subprocess.run(
        [tools.kubernetes() / "python", "-c", _VALIDATE],
        input=json.dumps(checks),
        stdout=subprocess.PIPE,
        text=True,
        timeout=60,
        check=True,
    )
    return json.loads(done.stdout)


@pytest.fixture
def shipped():
    """Every Kubernetes object in a file outside the chart."""
    return [
        each
        for folder in ("deploy", "envoy")
        for path in (tools.ROOT / folder).rglob("*.y*ml")
        if not path.is_relative_to(tools.ROOT / "deploy" / "helm")
        for each in yaml.safe_load_all(path.read_text())
        if "kind" in each
    ]


@pytest.fixture(scope="module")
def rendered():
    """test_chart.py validates every other kind."""
    return [
        each
        for values in [*VALUES.values(), OLD_TRAEFIK]
        for each in render(**values).values()
        if each["kind"] in CUSTOM
    ]


def only(kind, objects):
    (found,) = (each for each in objects if each["kind"] == kind)
    return found


def test_the_shipped_manifests_fit(schemas, shipped):
    # istioctl reads this one. It is never sent to a cluster.
    shipped.remove(only("IstioOperator", shipped))
    assert shipped
    assert errors(shipped, schemas) == []


def test_what_the_chart_renders_fits(schemas, rendered):
    assert {each["kind"] for each in rendered} == CUSTOM
    assert errors(rendered, schemas) == []


def test_every_pinned_schema_notices_an_unknown_field(schemas, rendered):
    kinds = {(each["apiVersion"], each["kind"]): each for each in rendered}
    broken = [
        {**each, "spec": {**each["spec"], "misspelt": True}} for each in kinds.values()
    ]
    found = errors(broken, schemas)
    assert len(found) == sum(len(schemas[kind]) for kind in kinds)
    assert all("misspelt" in error for error in found)
    pinned = {path.name for path in tools.crds().iterdir() if path.is_dir()}
    assert {error.partition(":")[0] for error in found} == pinned


def test_a_wrong_value_deep_inside_is_noticed(schemas, shipped):
    policy = only("ClientTrafficPolicy", shipped)
    policy["spec"]["path"]["escapedSlashesAction"] = "Keep"
    (error,) = errors([policy], schemas)
    assert "spec.path.escapedSlashesAction" in error


@pytest.mark.parametrize("source", ["istio", "istio-1.22"])
def test_the_mesh_configuration_fits_istios_message(shipped, source):
    compiled = (tools.crds() / source / "mesh.binpb").read_bytes()
    pool = descriptor_pool.DescriptorPool()
    for file in descriptor_pb2.FileDescriptorSet.FromString(compiled).file:
        pool.Add(file)
    message = GetMessageClass(
        pool.FindMessageTypeByName("istio.mesh.v1alpha1.MeshConfig")
    )
    mesh = only("IstioOperator", shipped)["spec"]["meshConfig"]

    (provider,) = json_format.ParseDict(mesh, message()).extension_providers
    assert provider.WhichOneof("provider") == "envoy_ext_authz_grpc"

    mesh["extensionProviders"][0]["envoyExtAuthzGrpc"]["misspelt"] = True
    with pytest.raises(json_format.ParseError, match="misspelt"):
        json_format.ParseDict(mesh, message())
