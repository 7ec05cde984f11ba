"""No cluster runs here, so the manifests are checked against Kubernetes' schemas and against revshare's own options."""

from pathlib import Path

import kubernetes_validate
import pytest
import typer
import yaml

from stream_app.cli.config import load_config
from stream_app.cli.main import build_app

FOLDER = Path(__file__).parents[2] / "deploy" / "kubernetes"
FILES = yaml.safe_load((FOLDER / "kustomization.yaml").read_text())["resources"]
RESOURCES = [each for file in FILES for each in yaml.safe_load_all((FOLDER / file).read_text())]
PODS = [each["spec"]["template"]["spec"] for each in RESOURCES if each["kind"] == "Deployment"]


def test_every_resource_fits_its_schema_and_a_misspelt_key_would_not():
    for resource in RESOURCES:
        kubernetes_validate.validate(resource, "1.33", strict=True)
    with pytest.raises(kubernetes_validate.ValidationError):
        kubernetes_validate.validate(
            RESOURCES[0] | {"spec": RESOURCES[0]["spec"] | {"replica": 1}}, "1.33", strict=True
        )


@pytest.mark.parametrize("pod", PODS, ids=lambda pod: pod["containers"][0]["name"])
def test_revshare_takes_each_containers_arguments_and_settings(pod, monkeypatch):
    (container,) = pod["containers"]
    name, *arguments = container["args"]
    typer.main.get_command(build_app()).commands[name].make_context(name, arguments)
    for variable in container.get("env", ()):
        monkeypatch.setenv(variable["name"], variable.get("value", "10.0.0.1"))
    deployment = load_config(FOLDER / "revshare.toml").deployment
    mounted = {Path(each["mountPath"]) for each in container["volumeMounts"]}
    assert {file.parent for file in (deployment.sasl_password_file, deployment.web_token_file) if file} <= mounted
    assert [each["containerPort"] for each in container.get("ports", ())] == [deployment.web_port] * (name == "worker")
