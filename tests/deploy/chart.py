"""Renders the chart with real Helm."""

import json
import subprocess

import yaml

from tests.support.needs import ROOT, tool

CHART = ROOT / "helm" / "covstream"
PRODUCTION = CHART / "values-production.yaml"


def helm(*arguments, files=(), values=None):
    options = [f"--values={file}" for file in (*files, "-")]
    command = [tool("helm", "run .ci/tools"), *arguments, CHART, "--namespace=risk", *options]
    return subprocess.run(command, input=json.dumps(values or {}), capture_output=True, text=True)


def render(*files, **values):
    done = helm("template", "covstream", files=files, values=values)
    assert done.returncode == 0, done.stderr
    return [document for document in yaml.safe_load_all(done.stdout) if document]


def only(kind, documents):
    (document,) = (each for each in documents if each["kind"] == kind)
    return document


def worker_pod(documents):
    return only("Deployment", documents)["spec"]["template"]


def environment(container, secrets):
    """A container's variables, as the kubelet would resolve them."""

    def value(entry):
        if "value" in entry:
            return entry["value"]
        reference = entry["valueFrom"]["secretKeyRef"]
        return secrets[reference["name"]][reference["key"]]

    return {entry["name"]: value(entry) for entry in container.get("env", [])}
