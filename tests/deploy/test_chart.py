import argparse
import json
import re
from pathlib import Path

import kubernetes_validate
import pytest
import yaml
from pydantic.alias_generators import to_snake

from covstream import __version__
from covstream.cli import serve
from covstream.settings import NAMES, load_settings
from tests.deploy.chart import (
    CHART,
    PRODUCTION,
    environment,
    expanded,
    helm,
    only,
    render,
    worker_pod,
)
from tests.support.needs import ROOT

ALL_OPTIONS = (PRODUCTION, Path(__file__).with_name("all-options.yaml"))
VALUES = {
    "default": ((), {}),
    "production": ((PRODUCTION,), {}),
    "all options": (ALL_OPTIONS, {}),
    "hpa": ((), {"autoscaling": {"mode": "hpa"}, "calibration": {"configMap": "table"}}),
}
# kubernetes-validate has no schemas for these.
CUSTOM = {"ScaledObject", "TriggerAuthentication", "ServiceMonitor", "PrometheusRule"}


@pytest.fixture(scope="module")
def rendered():
    return {name: render(*files, **values) for name, (files, values) in VALUES.items()}


@pytest.fixture(params=VALUES)
def documents(request, rendered):
    return rendered[request.param]


@pytest.mark.parametrize("name", VALUES)
def test_helm_lints_the_chart(name):
    files, values = VALUES[name]
    done = helm("lint", "--strict", files=files, values=values)
    assert done.returncode == 0, done.stdout


@pytest.mark.parametrize("version", ["1.27", "1.37"])
def test_the_output_fits_kubernetes_schemas(documents, version):
    for document in documents:
        if document["kind"] not in CUSTOM:
            assert kubernetes_validate.validate(document, version, strict=True) == version


def test_pods_meet_the_restricted_pod_security_level(documents):
    templates = [each["spec"]["template"] for each in documents if each["kind"] == "Deployment"]
    for pod in (each["spec"] for each in [*templates, only("Pod", documents)]):
        assert not {"hostNetwork", "hostPID", "hostIPC"} & set(pod)
        context = pod["securityContext"]
        assert context["runAsNonRoot"]
        assert context["runAsUser"] != 0
        assert context["seccompProfile"] == {"type": "RuntimeDefault"}
        for volume in pod.get("volumes", []):
            assert set(volume) <= {"name", "configMap", "emptyDir", "secret"}
        for container in pod["containers"] + pod.get("initContainers", []):
            assert not any("hostPort" in port for port in container.get("ports", []))
            assert container["securityContext"] | {"readOnlyRootFilesystem": True} == {
                "allowPrivilegeEscalation": False,
                "capabilities": {"drop": ["ALL"]},
                "readOnlyRootFilesystem": True,
            }


def test_selectors_take_the_workers_and_not_the_test_pod(documents):
    for selector in (
        only("Service", documents)["spec"]["selector"],
        only("Deployment", documents)["spec"]["selector"]["matchLabels"],
        only("PodDisruptionBudget", documents)["spec"]["selector"]["matchLabels"],
    ):
        assert selector.items() <= worker_pod(documents)["metadata"]["labels"].items()
        assert not selector.items() <= only("Pod", documents)["metadata"]["labels"].items()


def test_service_links_stay_out_of_the_environment(documents):
    assert worker_pod(documents)["spec"]["enableServiceLinks"] is False


def test_an_autoscaler_owns_the_replica_count(rendered):
    counts = [only("Deployment", each)["spec"].get("replicas") for each in rendered.values()]
    assert counts == [2, None, None, None]


@pytest.mark.parametrize(
    ("values", "named"),
    [
        ({"replicaz": 3}, "replicaz"),
        ({"settings": {"windw": "1h"}}, "windw"),
        ({"kafka": {"tls": {"enable": True}}}, "enable"),
        ({"resources": {"limits": {"memroy": "1Gi"}}}, "memroy"),
        ({"settings": {"window": "an hour"}}, "window"),
        ({"features": ["x", True]}, "features"),
        ({"settings": {"change": "log"}}, "change"),
        ({"serve": {"stream": ["a"]}}, "stream"),
        ({"kafka": {"properties": {"sasl.password": "x"}}}, "sasl.password"),
        ({"kafka": {"sasl": {"mechanism": "PLAIN"}}}, "kafka.sasl.secret"),
        ({"kafka": {"tls": {"caSecret": "ca"}}}, "kafka.tls.enabled"),
        ({"settings": {"bounds": "calibrated"}}, "calibration.table"),
        ({"calibration": {"table": "{}", "configMap": "x"}}, "not both"),
        ({"autoscaling": {"mode": "hpa", "minReplicas": 7}}, "minReplicas"),
        ({"prometheusRule": {"enabled": True, "without": ["Slow"]}}, "Slow"),
        ({"prometheusRule": {"enabled": True, "correlationChanges": True}}, "settings.window"),
        ({"serve": {"ingress": {"enabled": True, "host": "a"}}}, "serve.enabled"),
        ({"serve": {"enabled": True, "ingress": {"enabled": True}}}, "serve.ingress.host"),
        ({"settings": {"dayStart": "5pm"}}, "dayStart"),
    ],
)
def test_a_wrong_value_is_refused_by_name(values, named):
    done = helm("template", "covstream", values=values)
    assert done.returncode != 0
    assert named in done.stderr


def test_the_chart_offers_every_setting_of_this_version():
    schema = json.loads((CHART / "values.schema.json").read_text())
    offered = set(map(to_snake, schema["properties"]["settings"]["properties"]))
    assert offered | {"features", "bootstrap_servers"} == set(NAMES)
    assert yaml.safe_load((CHART / "Chart.yaml").read_text())["appVersion"] == __version__


def test_values_reach_the_settings_unchanged(rendered, monkeypatch):
    container = worker_pod(rendered["all options"])["spec"]["containers"][0]
    variables = environment(container, {"covstream-kafka": {"secret": "s3cret"}})
    assert len(variables) == len(container["env"])
    assert variables["OMP_NUM_THREADS"] == "2"
    assert variables.pop("COVSTREAM_FEATURE_TTL")  # which cannot go with calibrated bounds
    for name, value in variables.items():
        monkeypatch.setenv(name, value)
    settings = load_settings()
    assert settings.model_fields_set == {*NAMES, "kafka"} - {"feature_ttl"}
    assert (settings.features, settings.input_topics) == (("x0", "x1"), ("trades", "quotes"))
    assert (settings.window, settings.alpha, settings.max_streams) == (900_000, 0.1, 1_000_000)
    assert (settings.snapshot_interval_ms, settings.manage_topics) == (0, False)
    assert (settings.where, settings.day_start.hour) == (("type=trade", "side!=none"), 17)
    assert (settings.missing, settings.anomaly_baseline) == (("-9999", "temp=n/a"), 2_000_000)
    assert settings.bounds == "calibrated"
    assert {name: value.get_secret_value() for name, value in settings.kafka.items()} == {
        "client.rack": "a",
        "fetch.max.bytes": "10000000",
        "socket.keepalive.enable": "true",
        "security.protocol": "SASL_SSL",
        "sasl.mechanism": "SCRAM-SHA-512",
        "sasl.username": "worker",
        "sasl.password": "s3cret",
        "ssl.ca.location": "/etc/covstream/ca/root.pem",
        "ssl.certificate.location": "/etc/covstream/client/user.crt",
        "ssl.key.location": "/etc/covstream/client/user.key",
    }


@pytest.mark.parametrize(
    "change", [{"settings": {"window": "1d"}}, {"calibration": {"table": "{}"}}]
)
def test_a_configuration_change_rolls_the_workers(rendered, change):
    assert worker_pod(render(*ALL_OPTIONS, **change)) != worker_pod(rendered["all options"])


def test_keda_watches_both_groups_with_the_workers_credentials():
    documents = render(*ALL_OPTIONS, settings={"mskIamRegion": ""})
    triggers = [each["metadata"] for each in only("ScaledObject", documents)["spec"]["triggers"]]
    assert [(t["consumerGroup"], t["topic"], t["lagThreshold"]) for t in triggers] == [
        ("risk.merge", "risk.deltas", "2000"),
        ("risk", "trades", "100000"),
        ("risk", "quotes", "100000"),
    ]
    assert {(t["tls"], t["sasl"]) for t in triggers} == {("enable", "scram_sha512")}
    login = only("TriggerAuthentication", documents)["spec"]
    given = {each["parameter"] for each in login["secretTargetRef"] + login["env"]}
    assert given == {"username", "password", "ca", "cert", "key"}


def test_keda_logs_in_to_msk_as_the_workers_role():
    documents = render(autoscaling={"mode": "keda"}, settings={"mskIamRegion": "eu-west-1"})
    login = only("TriggerAuthentication", documents)
    assert login["spec"] == {"podIdentity": {"provider": "aws", "identityOwner": "workload"}}
    iam = {"sasl": "oauthbearer", "saslTokenProvider": "aws_msk_iam", "awsRegion": "eu-west-1"}
    for trigger in only("ScaledObject", documents)["spec"]["triggers"]:
        assert trigger["metadata"].items() >= (iam | {"tls": "enable"}).items()
        assert trigger["authenticationRef"] == {"name": login["metadata"]["name"]}


def test_the_rules_are_narrowed_to_the_release(rendered):
    def names(groups):
        return {rule["alert"] for group in groups for rule in group["rules"]}

    groups = only("PrometheusRule", rendered["all options"])["spec"]["groups"]
    sources = [yaml.safe_load(file.read_text()) for file in CHART.glob("files/*alerts.yaml")]
    assert names(source["groups"][0] for source in sources) - names(groups) == {"CovstreamSlow"}
    for group in groups:
        job = "risk-cov" if group["name"] == "covstream" else "risk-cov-serve"
        for rule in group["rules"]:
            assert rule["expr"].count(f'{{job="{job}", namespace="risk"') == rule["expr"].count("{")
    without_serve = only("PrometheusRule", rendered["production"])["spec"]["groups"]
    assert [group["name"] for group in without_serve] == ["covstream"]


def test_the_ingress_is_optional_leads_to_serve_and_comes_with_a_warning(rendered):
    assert "Ingress" not in {each["kind"] for each in render(serve={"enabled": True})}
    documents = rendered["all options"]
    (rule,) = only("Ingress", documents, "serve")["spec"]["rules"]
    (path,) = rule["http"]["paths"]
    service = only("Service", documents, "serve")["metadata"]["name"]
    assert (path["path"], path["backend"]["service"]["name"]) == ("/risk", service)
    pod = only("Deployment", documents, "serve")["spec"]["template"]["spec"]
    assert "--path-prefix=/risk" in pod["containers"][0]["args"]
    notes = helm("install", "a", "--dry-run=client", files=ALL_OPTIONS).stdout
    assert "plant.example/risk/ has no login" in notes


def test_the_dashboard_arrives_whole(rendered):
    shipped = only("ConfigMap", rendered["production"])["data"]["covstream.json"]
    assert json.loads(shipped) == json.loads((CHART / "files/dashboard.json").read_text())


@pytest.mark.parametrize("features", ["", []])
def test_with_no_features_the_worker_keeps_its_default_of_discovering_them(features):
    container = worker_pod(render(features=features))["spec"]["containers"][0]
    assert "COVSTREAM_FEATURES" not in environment(container, {})


def test_kubernetes_expands_nothing_in_a_value():
    login = {"mechanism": "PLAIN", "secret": "hub", "username": "$ConnectionString"}
    documents = render(features=["cost$(HOME)", "$$", "US$"], kafka={"sasl": login})
    container = worker_pod(documents)["spec"]["containers"][0]
    variables = environment(container, {"hub": {"password": "x"}})
    assert variables["COVSTREAM_FEATURES"] == "cost$(HOME),$$,US$"
    # KEDA reads this one from the manifest, as it stands.
    assert {"name": "COVSTREAM_KAFKA_SASL_USERNAME", "value": login["username"]} in container["env"]


@pytest.mark.parametrize(("files", "warns"), [((), True), ((PRODUCTION,), False)])
def test_the_notes_warn_of_monitors_without_a_release_label(files, warns):
    values = {"serviceMonitor": {"enabled": True}, "prometheusRule": {"enabled": True}}
    done = helm("install", "prices", "--dry-run=client", files=files, values=values)
    notes = done.stdout.partition("NOTES:")[2]
    assert "prices.observations" in notes
    assert [f"{name}.labels.release" in notes for name in values] == [warns, warns]


def test_the_recipes_for_strimzi_use_only_the_keys_that_its_secrets_have():
    section = (ROOT / "docs/reference/deployment.md").read_text().partition("### Strimzi")[2]
    scram, mutual = map(yaml.safe_load, re.findall(r"```yaml\n(.*?)```", section, re.S)[:2])
    container = worker_pod(render(**scram))["spec"]["containers"][0]
    variables = environment(container, {"covstream": {"password": "s3cret"}})
    assert variables["COVSTREAM_KAFKA_SASL_USERNAME"] == "covstream"
    assert variables["COVSTREAM_KAFKA_SASL_PASSWORD"] == "s3cret"
    variables = environment(worker_pod(render(**mutual))["spec"]["containers"][0], {})
    files = {Path(value).name for name, value in variables.items() if name.endswith("_LOCATION")}
    assert files == {"ca.crt", "user.crt", "user.key"}


def test_serve_gets_its_arguments_and_the_workers_login(rendered):
    documents = rendered["all options"]
    pod = only("Deployment", documents, "serve")["spec"]["template"]
    (container,) = pod["spec"]["containers"]
    parser = argparse.ArgumentParser()
    serve.configure(parser)
    command, *arguments = map(expanded, container["args"])
    args = parser.parse_args(arguments)
    assert (command, args.streams, args.feature) == ("serve", ["-a", "$(HOME)"], ["x0"])
    assert (args.max_series, args.http_port) == (2_000_000, "8081")
    assert container["ports"] == [{"name": "http", "containerPort": 8081}]
    assert container["env"] == worker_pod(documents)["spec"]["containers"][0]["env"]
    assert {"ca", "client"} <= {volume["name"] for volume in pod["spec"]["volumes"]}
    assert "covstream-streams.json" in next(
        each["data"] for each in documents if each["metadata"]["name"].endswith("-dashboard")
    )


def test_serve_is_scraped_and_guarded_and_never_taken_for_a_worker(rendered):
    def selects(selector, document):
        labels = document["metadata"]["labels"]
        return selector["matchLabels"].items() <= labels.items() and all(
            labels[each["key"]] in each["values"] for each in selector.get("matchExpressions", [])
        )

    documents = rendered["all options"]
    monitor = only("ServiceMonitor", documents)["spec"]["selector"]
    policy = only("NetworkPolicy", documents)["spec"]["podSelector"]
    components = "worker", "serve"
    pods = [only("Deployment", documents, each)["spec"]["template"] for each in components]
    for component, own in zip(components, pods, strict=True):
        service = only("Service", documents, component)
        assert selects(monitor, service)
        assert selects(policy, own)
        selector = {"matchLabels": service["spec"]["selector"]}
        assert [pod for pod in pods if selects(selector, pod)] == [own]
    assert not selects(policy, only("Pod", documents))
