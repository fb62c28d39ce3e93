import re
from importlib.metadata import files

import jsonschema
import pytest
import yaml

from gmrfscale.cli.main import main
from tests.batch_support import ROOT

JOB, POLICY = yaml.safe_load_all((ROOT / "deploy/daskjob.yaml").read_text())
CLUSTER = JOB["spec"]["cluster"]["spec"]


def closed(schema):
    """Forbid unknown fields, which Kubernetes would drop without a word."""
    if isinstance(schema, dict):
        schema = {key: closed(value) for key, value in schema.items()}
        if schema.get("type") == "object" and "properties" in schema:
            schema.setdefault("additionalProperties", False)
    return schema


def test_the_daskjob_is_valid_under_the_operators_crd():
    (crd,) = (f for f in files("dask-kubernetes") if f.match("crds/daskjob.yaml"))
    definition = yaml.load(crd.read_text(), getattr(yaml, "CSafeLoader", yaml.SafeLoader))["spec"]
    (version,) = definition["versions"]
    assert JOB["apiVersion"] == f"{definition['group']}/{version['name']}"
    assert JOB["kind"] == definition["names"]["kind"]
    validator = jsonschema.Draft4Validator(
        closed(version["schema"]["openAPIV3Schema"]["properties"]["spec"])
    )
    validator.validate(JOB["spec"])
    with pytest.raises(jsonschema.ValidationError):
        validator.validate(JOB["spec"] | {"job": {"spec": {"containers": [], "restart": "Never"}}})


def test_nothing_is_exposed_beyond_the_jobs_own_pods_and_their_operator():
    assert CLUSTER["scheduler"]["service"]["type"] == "ClusterIP"
    own = {"matchLabels": {"dask.org/cluster-name": JOB["metadata"]["name"]}}
    assert POLICY["spec"]["podSelector"] == own
    (rule,) = POLICY["spec"]["ingress"]
    pods, operator = rule["from"]
    assert pods == {"podSelector": own}
    assert operator["namespaceSelector"]["matchLabels"] and operator["podSelector"]["matchLabels"]


def test_the_jobs_command_line_parses():
    verb, *arguments = JOB["spec"]["job"]["spec"]["containers"][0]["args"]
    command = main.get_command(main.make_context("gmrfscale", [verb]), verb)
    assert command.make_context(verb, arguments).params["output"].startswith("s3://")


def test_the_service_has_the_ports_that_the_operator_looks_up():
    (controller,) = (f for f in files("dask-kubernetes") if f.match("controller/controller.py"))
    wanted = {"tcp-comm", *re.findall(r'port_name="([\w-]+)"', controller.read_text())}
    (container,) = CLUSTER["scheduler"]["spec"]["containers"]
    offered = {
        port["name"]: port["targetPort"] for port in CLUSTER["scheduler"]["service"]["ports"]
    }
    assert set(offered) == wanted
    assert set(offered.values()) == {port["name"] for port in container["ports"]}
