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
    "CovstreamKafkaUnreachable": (
        "covstream_last_contact_age_seconds",
        "1x50 1+60x9",
        "1x57 1+60x2",
    ),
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
    file = folder / "test.yaml"
    file.write_text(yaml.safe_dump({"rule_files": [str(RULES)], "tests": tests}))
    command = [tool("promtool", "run .ci/tools"), "test", "rules", file]
    return subprocess.run(command, stdout=subprocess.PIPE, stderr=subprocess.STDOUT, text=True)


@pytest.mark.parametrize("alert", CASES)
def test_an_alert_fires_alone_and_not_on_a_near_miss(alert, tmp_path):
    series, bad, near = CASES[alert]
    done = promtool_test(tmp_path, firing([alert], {series: bad}), firing([], {series: near}))
    assert done.returncode == 0, done.stdout


def test_an_idle_application_raises_nothing(tmp_path):
    idle = {series: "0x60" for series, values in HEALTHY.items() if "+" in values}
    uncommitted = {"covstream_last_commit_age_seconds": "0+60x60"}
    done = promtool_test(tmp_path, firing([], idle | {LAG: "1x60", **uncommitted}))
    assert done.returncode == 0, done.stdout


def test_every_alert_has_a_case_and_a_remedy():
    (group,) = yaml.safe_load(RULES.read_text())["groups"]
    remedies = re.findall(r"^\| `(Covstream\w+)`", (ROOT / "docs/operations.md").read_text(), re.M)
    assert [rule["alert"] for rule in group["rules"]] == list(CASES) == remedies
