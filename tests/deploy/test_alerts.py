"""Each alert against an hour of made-up series, in `promtool test rules`."""

import re
import subprocess

import pytest
import yaml

from tests.support.needs import ROOT, tool

RULES = ROOT / "deploy" / "alerts.yaml"
LAG = 'covstream_lag_records{topic="in", partition="0"}'
DEAD = 'covstream_dead_letters_total{reason="unparseable"}'
QUICK = 'covstream_end_to_end_latency_seconds_bucket{le="30.0"}'
# One sample a minute: "a+bxn" starts at a and adds b, n times.
HEALTHY = {
    "up": "1x60",
    "covstream_build_info": "1x60",
    "process_start_time_seconds": "1x60",
    LAG: "2000x60",
    DEAD: "0x60",
    QUICK: "0+1000x60",
    QUICK.replace("30.0", "60.0"): "0+1000x60",
    QUICK.replace("30.0", "+Inf"): "0+1000x60",
    "covstream_rows_total": "0+1000x60",
    "covstream_skipped_rows_total": "0+10x60",
    "covstream_ready": "1x60",
    "covstream_last_contact_age_seconds": "1x60",
    "covstream_last_commit_age_seconds": "1x60",
    "covstream_input_pauses_total": "0x60",
    "covstream_read_mark_age_seconds": "1x60",
    "covstream_aborts_total": "0x60",
    "covstream_rebalances_total": "2x60",
    "covstream_input_gaps_total": "0x60",
    "covstream_repairs_total": "0x60",
    "covstream_undeleted_deltas": "0x60",
    "covstream_unpublished_age_seconds": "1x60",
    "covstream_streams": "100x60",
    "covstream_max_streams": "1000x60",
    "covstream_unloaded_partitions": "0x60",
    "covstream_checkpoint_age_seconds": "200x60",
    "covstream_restoring_partitions": "0x60",
}
# The series to replace, values that fire the alert, and a near miss that must not.
CASES = {
    "CovstreamDown": ("covstream_build_info", "1x50 stale", "1x57 stale"),
    "CovstreamWorkerDown": ("up", "1x40 0x19", "1x55 0x4"),
    "CovstreamRestarting": ("process_start_time_seconds", "1x40 2x3 3x3 4x11", "1x40 2x19"),
    "CovstreamKafkaUnreachable": ("covstream_last_contact_age_seconds", "1x59 61", "1x59 35"),
    "CovstreamNotReady": ("covstream_ready", "1x40 0x19", "1x55 0x4"),
    "CovstreamInputPaused": ("covstream_input_pauses_total", "0x50 0+60x9", "0x55 30x4"),
    "CovstreamStalled": ("covstream_last_commit_age_seconds", "1x40 1+60x19", "1x54 1+60x5"),
    "CovstreamFallingBehind": (LAG, "0+1000x60", "900000-10000x60"),
    "CovstreamSlow": (QUICK, "0+980x60", "0+995x60"),
    "CovstreamSnapshotsStale": ("covstream_unpublished_age_seconds", "0+5x60", "100x60"),
    "CovstreamDeadLetters": (DEAD, "0+1x60", "0x55 500x4"),
    "CovstreamRowsSkipped": ("covstream_skipped_rows_total", "0+800x60", "0+400x60"),
    "CovstreamIntervalsStuck": ("covstream_read_mark_age_seconds", "0+60x60", "0+60x50 1x9"),
    "CovstreamInputLost": ("covstream_input_gaps_total", "1x60", "1x30 0x29"),
    "CovstreamRepaired": ("covstream_repairs_total", "0x50 1x9", "0x20 1x39"),
    "CovstreamDeltasNotDeleted": ("covstream_undeleted_deltas", "0+9x60", "0+9x45 0+9x14"),
    "CovstreamNearStreamLimit": ("covstream_streams", "950x60", "850x60"),
    "CovstreamOutOfMemory": ("covstream_unloaded_partitions", "0x50 1x9", "0x57 1x2"),
    "CovstreamCheckpointOverdue": ("covstream_checkpoint_age_seconds", "0+60x60", "600x60"),
    "CovstreamRestoreSlow": ("covstream_restoring_partitions", "0x40 2x19", "0x50 2x9"),
    "CovstreamAborting": ("covstream_aborts_total", "0+2x60", "0x50 50x9"),
    "CovstreamRebalancing": ("covstream_rebalances_total", "0+2x60", "0+1x40 50+5x19"),
}


def firing(alerts, changes):
    def labelled(series):
        name, _, labels = series.rstrip("}").partition("{")
        return f'{name}{{job="covstream", instance="a", {labels}}}'

    series = [{"series": labelled(s), "values": v} for s, v in (HEALTHY | changes).items()]
    expectation = {
        "expr": 'count by (alertname) (ALERTS{alertstate="firing"})',
        "eval_time": "60m",
        "exp_samples": [{"labels": f'{{alertname="{alert}"}}', "value": 1} for alert in alerts],
    }
    return {"interval": "1m", "input_series": series, "promql_expr_test": [expectation]}


def promtool_test(folder, *tests):
    rules = [str(path) for path in RULES.parent.glob("*alerts.yaml")]
    file = folder / "test.yaml"
    file.write_text(yaml.safe_dump({"rule_files": rules, "tests": tests}))
    command = [tool("promtool", "run .ci/tools"), "test", "rules", file]
    return subprocess.run(command, stdout=subprocess.PIPE, stderr=subprocess.STDOUT, text=True)


@pytest.mark.parametrize("alert", CASES)
def test_an_alert_fires_alone_and_not_on_a_near_miss(alert, tmp_path):
    series, bad, near = CASES[alert]
    done = promtool_test(tmp_path, firing([alert], {series: bad}), firing([], {series: near}))
    assert done.returncode == 0, done.stdout


def test_a_repair_before_the_first_scrape_is_told(tmp_path):
    started = {"process_start_time_seconds": "1x50 3050x9"}
    repaired = firing(["CovstreamRepaired"], started | {"covstream_repairs_total": "1x60"})
    done = promtool_test(tmp_path, repaired, firing([], started))
    assert done.returncode == 0, done.stdout


def test_an_idle_application_raises_nothing(tmp_path):
    idle = {series: "0x60" for series, values in HEALTHY.items() if "+" in values}
    uncommitted = {"covstream_last_commit_age_seconds": "0+60x60"}
    done = promtool_test(tmp_path, firing([], idle | {LAG: "1x60", **uncommitted}))
    assert done.returncode == 0, done.stdout


@pytest.mark.parametrize("second", range(0, 60, 10))
def test_an_outage_that_begins_at_any_second_is_told_within_two_minutes(second, tmp_path):
    ages = " ".join(str(max(0, now - second)) for now in range(0, 300, 15))
    series = {"series": 'covstream_last_contact_age_seconds{job="covstream"}', "values": ages}
    expectation = {
        "expr": 'count(ALERTS{alertname="CovstreamKafkaUnreachable", alertstate="firing"})',
        "eval_time": f"{second + 120}s",
        "exp_samples": [{"labels": "{}", "value": 1}],
    }
    test = {"interval": "15s", "input_series": [series], "promql_expr_test": [expectation]}
    done = promtool_test(tmp_path, test)  # which evaluates once a minute
    assert done.returncode == 0, done.stdout


def of_a_stream(alert, series, summary=None, **labels):
    """Two replicas of `serve` give `series`, and so raise one alert with this summary, or none."""
    own = 'job="covstream-serve", stream="pump-2", feature="flow"'
    given = [
        {"series": name.replace("{", f'{{instance="{replica}", {own}, '), "values": f"{value}x10"}
        for name, value in series.items()
        for replica in "ab"
    ]
    labels |= {"job": "covstream-serve", "stream": "pump-2", "feature": "flow"}
    alerts = [{"exp_labels": labels, "exp_annotations": {"summary": summary}}] if summary else []
    expectation = {"eval_time": "10m", "alertname": f"Covstream{alert}", "exp_alerts": alerts}
    return {"interval": "1m", "input_series": given, "alert_rule_test": [expectation]}


@pytest.mark.parametrize(
    ("alert", "gauge", "summary"),
    [
        ("Incident", "incident_open", "pump-2 is abnormal, and flow is most to blame."),
        ("SensorSilent", "sensor_silent", "flow of pump-2 has stopped reporting."),
        ("SensorStuck", "sensor_stuck", "flow of pump-2 keeps reporting one value."),
    ],
)
def test_an_alert_on_a_stream_names_it_and_the_feature(alert, gauge, summary, tmp_path):
    test = of_a_stream(alert, {f"covstream_{gauge}{{}}": 1}, summary, severity="warning")
    done = promtool_test(tmp_path, test, of_a_stream(alert, {"covstream_serve_current{}": 1}))
    assert done.returncode == 0, done.stdout


@pytest.mark.parametrize(
    ("window", "changed"), [((0.7, 0.9), True), ((0.1, 0.3), True), ((0.5, 0.9), False)]
)
def test_a_pair_is_named_once_its_bounds_do_not_overlap(window, changed, tmp_path):
    series = {
        f'covstream_stream_correlation_{side}{{other="power", scope="{scope}"}}': bound
        for scope, bounds in {"all": (0.4, 0.6), "window": window}.items()
        for side, bound in zip(("lower", "upper"), bounds, strict=True)
    }
    summary = changed and "In pump-2, the correlation of flow and power has changed."
    test = of_a_stream("CorrelationChanged", series, summary, other="power", severity="info")
    done = promtool_test(tmp_path, test)
    assert done.returncode == 0, done.stdout


def test_every_alert_has_a_case_and_a_remedy():
    (group,) = yaml.safe_load(RULES.read_text())["groups"]
    remedies = re.findall(
        r"^\| `(Covstream\w+)`", (ROOT / "docs/reference/operations.md").read_text(), re.M
    )
    assert [rule["alert"] for rule in group["rules"]] == list(CASES) == remedies
