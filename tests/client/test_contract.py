"""The schemas and the console examples in the docs, against one real worker."""

import json
import os
import re
import shlex
import signal
import subprocess

import jsonschema
import numpy as np
import pytest

from covstream.local.broker import KAFKA_VERSION, LOGGER
from covstream.records.messages import F64, Reason
from tests.support.application import Application
from tests.support.broker import java_command
from tests.support.needs import ROOT, tool
from tests.support.schemas import CHANNELS, SNAPSHOT, closed, schema_of
from tests.support.snapshots import snapshot_of
from tests.support.waiting import wait_for


@pytest.fixture(scope="module")
def running(broker, tmp_path_factory):
    folder = tmp_path_factory.mktemp("contract")
    app = Application(broker.address, folder, features="temp,dewp", window="300s")
    try:
        app.start_worker().ready()
        yield app
    finally:
        app.close()


def suffix(channel):
    return CHANNELS[channel]["address"].removeprefix("{applicationId}.")


def text_headers(record):
    return {name: value.decode() for name, value in record.headers()}


def test_snapshots_of_every_shape_match_the_schema_and_have_no_other_field(running):
    rows = np.random.default_rng(0).normal(size=(600, 2))
    for i, block in enumerate(np.split(rows, 60)):
        headers = {"content-type": F64, "covstream-event-time": str(i * 10_000)}
        jsonschema.validate(headers, closed(schema_of("observations", "packedRows", "headers")))
        running.send(b"long", [block.tobytes()], headers=headers)
    running.send(b"\xffone", [[1, 2]])
    running.send(b"constant", [[1, 7], [2, 7]])
    running.send(b"empty", [[None, 7]])
    assert running.snapshot(b"long", 600)["window"]["bounds"]
    assert running.snapshot(b"\xffone", 1)["covariance"] is None
    assert running.snapshot(b"constant", 2)["correlation"][0][1] is None
    assert running.snapshot(b"empty", 0)["mean"] is None

    values = [record.value() for record in running.records(suffix("snapshots"))]
    for value in *values, snapshot_of(rows):
        jsonschema.validate(json.loads(value), SNAPSHOT)
    for wrong in {"n": -1}, {"undescribed": 1}, {"window": {}}, {"covariance": [["1"]]}:
        with pytest.raises(jsonschema.ValidationError):
            jsonschema.validate(json.loads(values[0]) | wrong, SNAPSHOT)


@pytest.mark.parametrize(("message", "rows"), [("rows", 3), ("summary", 5)])
def test_the_input_examples_match_their_schema_and_count(running, message, rows):
    for example in CHANNELS["observations"]["messages"][message]["examples"]:
        headers = example.get("headers", {})
        jsonschema.validate(headers, schema_of("observations", message, "headers"))
        jsonschema.validate(example["payload"], schema_of("observations", message, "payload"))
        running.send(
            message.encode(), [example["payload"]], suffix("observations"), headers=headers
        )
    assert running.snapshot(message.encode(), rows)["covariance"]


def test_dead_letters_and_receipts_match_their_schema(running):
    running.send(b"bad", [b"{"])
    topic = suffix("deadLetters")
    wait_for(lambda: running.records(topic), "a dead letter")
    assert running.command("dead-letters", "--resend").returncode == 0
    letter, receipt = running.records(topic)[:2]
    headers = closed(schema_of("deadLetters", "deadLetter", "headers"))
    jsonschema.validate(text_headers(letter), headers)
    assert headers["properties"]["reason"]["enum"] == list(Reason)
    jsonschema.validate(text_headers(receipt), schema_of("deadLetters", "receipt", "headers"))
    jsonschema.validate(json.loads(receipt.value()), schema_of("deadLetters", "receipt", "payload"))


def shell_functions(program):
    """Bash that provides the program under the name that the docs use."""
    if program == "kcat":
        return f'kcat() {{ command {shlex.quote(tool("kcat", "run .ci/tools"))} "$@"; }}; '
    java = java_command([f"org.apache.kafka:kafka-tools:{KAFKA_VERSION}", LOGGER])
    run = f"{shlex.join(java)} -XX:TieredStopAtLevel=1 org.apache.kafka.tools"
    return (
        f'kafka-console-producer.sh() {{ {run}.ConsoleProducer "$@"; }}; '
        f'kafka-console-consumer.sh() {{ {run}.consumer.ConsoleConsumer "$@"; }}; '
    )


@pytest.mark.slow
@pytest.mark.parametrize("program", ["kcat", "kafka-console"])
def test_the_documented_console_commands_produce_and_subscribe(running, program):
    page = (ROOT / "docs/reference/subscribing.md").read_text()
    (example,) = (b for b in re.findall(r"```sh\n(.*?)```", page, re.DOTALL) if program in b)
    example = example.replace("localhost:9092", running.address).replace("EWR", program)
    assert example.count(running.address) == 2
    produce, consume = example.replace("covstream.", f"{running.id}.").splitlines()
    functions = shell_functions(program)
    subprocess.run(["bash", "-c", functions + produce], check=True)
    shell = ["bash", "-c", functions + consume]
    with subprocess.Popen(shell, stdout=subprocess.PIPE, process_group=0) as consumer:
        try:
            snapshot = next(
                json.loads(line) for line in consumer.stdout if program.encode() in line
            )
        finally:
            os.killpg(consumer.pid, signal.SIGKILL)
    assert (snapshot["n"], snapshot["mean"]) == (1, [39.0, 26.1])
