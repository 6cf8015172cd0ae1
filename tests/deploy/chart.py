"""Renders the chart with real Helm."""

import json
import re
import subprocess

import yaml

from tests.support.needs import ROOT, tool

CHART = ROOT / "helm" / "covstream"
PRODUCTION = CHART / "values-production.yaml"


def helm(*arguments, files=(), values=None):
    options = [f"--values={file}" for file in (*files, "-")]
    command = [tool("helm", "run .ci/tools"), *arguments, CHART, "--namespace=risk", *options]
    values = ({} if files else {"features": 2}) | (values or {})
    return subprocess.run(command, input=json.dumps(values), capture_output=True, text=True)


def render(*files, flags=(), **values):
    done = helm("template", "covstream", *flags, files=files, values=values)
    assert done.returncode == 0, done.stderr
    return [document for document in yaml.safe_load_all(done.stdout) if document]


def only(kind, documents, component=None):
    """The one document of this kind: that of `component`, or else any but those of `serve`."""

    def wanted(document):
        own = document["metadata"]["labels"]["app.kubernetes.io/component"]
        return document["kind"] == kind and (own == component if component else own != "serve")

    (document,) = filter(wanted, documents)
    return document


def worker_pod(documents):
    return only("Deployment", documents)["spec"]["template"]


def expanded(text):
    """What the kubelet makes of a variable or an argument, with every $(NAME) defined."""
    return re.sub(r"\$\$|\$\(\w+\)", lambda found: "$" if found[0] == "$$" else "expanded", text)


def environment(container, secrets):
    """A container's variables, as the kubelet would resolve them."""

    def value(entry):
        if "value" in entry:
            return expanded(entry["value"])
        reference = entry["valueFrom"]["secretKeyRef"]
        return secrets[reference["name"]][reference["key"]]

    return {entry["name"]: value(entry) for entry in container.get("env", [])}
