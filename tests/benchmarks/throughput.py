"""Rows a second through a backlog: covstream under several loads, and its peers."""

import os
from collections.abc import Callable
from contextlib import ExitStack
from functools import partial
from typing import NamedTuple

import psutil

from tests.benchmarks import shapes
from tests.benchmarks.backlog import Backlog
from tests.benchmarks.contenders import bare_loop, covstream, flink, kafka_streams, quix_streams
from tests.support.registry import serving

RECORDS = 3_700_000


class Load(NamedTuple):
    shape: shapes.Shape
    # Slower cases get fewer records, so that the wait for a last snapshot weighs alike in all.
    records: float = RECORDS
    streams: int = 1000


class Case(NamedTuple):
    load: Load
    contender: Callable = covstream
    ratio: tuple[str, str] | None = None  # by default, this case against `standard`


STANDARD = Load(shapes.FLAT)
_KEY_TIME = Load(shapes.KEY_AND_TIME, 0.7 * RECORDS)
_PACKED = Load(shapes.PACKED, 50_000)
_detailed = partial(covstream, details=True)
_pairwise = partial(covstream, incomplete_rows="pairwise")
_restarted = partial(covstream, details=True, restart=True)


def _with_registry(bench, backlog, name):
    with serving(shapes.SCHEMAS) as registry:
        return covstream(bench, backlog, name, schema_registry_url=registry.url)


CASES = {
    "bare-loop": Case(STANDARD, bare_loop, ("standard", "bare-loop")),
    "decode-loop": Case(
        STANDARD, partial(bare_loop, extra=["decode"]), ("decode-loop", "bare-loop")
    ),
    "standard": Case(STANDARD, _restarted),
    "flink": Case(STANDARD, flink, ("standard", "flink")),
    "kafka-streams": Case(STANDARD, kafka_streams, ("standard", "kafka-streams")),
    "quix": Case(Load(shapes.FLAT, RECORDS / 10), quix_streams, ("standard", "quix")),
    "key-time": Case(_KEY_TIME, _detailed),
    "key-time-flink": Case(_KEY_TIME, flink, ("key-time", "key-time-flink")),
    "key-time-kafka-streams": Case(
        _KEY_TIME, kafka_streams, ("key-time", "key-time-kafka-streams")
    ),
    "key-time-quix": Case(
        Load(shapes.KEY_AND_TIME, RECORDS / 10), quix_streams, ("key-time", "key-time-quix")
    ),
    "nested": Case(Load(shapes.NESTED, 0.7 * RECORDS)),
    "traced": Case(Load(shapes.TRACED, 0.7 * RECORDS)),
    "strings": Case(Load(shapes.STRINGS, 0.7 * RECORDS)),
    "gaps": Case(Load(shapes.GAPS, 0.7 * RECORDS)),
    "pairwise": Case(Load(shapes.GAPS, 0.7 * RECORDS), _pairwise),
    "discovery": Case(STANDARD, partial(_pairwise, features="*")),
    "connect": Case(Load(shapes.CONNECT, 0.3 * RECORDS)),
    "avro": Case(Load(shapes.AVRO, 0.3 * RECORDS), _with_registry),
    "protobuf": Case(Load(shapes.PROTOBUF, 0.3 * RECORDS), _with_registry),
    "readings": Case(Load(shapes.READINGS), _detailed),
    "window": Case(STANDARD, partial(covstream, window="1h")),
    "anomalies": Case(STANDARD, partial(_detailed, anomaly_rate=0.01)),
    "packed-bare-loop": Case(_PACKED, bare_loop, ("packed", "packed-bare-loop")),
    "packed": Case(_PACKED, _detailed),
    "10k-streams": Case(Load(shapes.FLAT, streams=10_000), _restarted),
    "100k-streams": Case(Load(shapes.FLAT, streams=100_000), _restarted),
}


def backlog_of(bench, app, load):
    return Backlog(app, load.shape, int(load.records * bench.options.scale), load.streams)


def throughput(bench):
    """Every case once a round, so that a slow spell of the machine hits them all."""
    cases = _chosen(bench)
    with ExitStack() as stack:
        backlogs = {
            load: backlog_of(bench, stack.enter_context(bench.app()), load)
            for load in dict.fromkeys(case.load for case in cases.values())
        }
        os.sync()  # or the first round shares the machine with the writing of the backlogs
        for _ in range(bench.repeats):
            psutil.cpu_times_percent()  # starts the count
            rates = {}
            for name, case in cases.items():
                with bench.attempt(name):
                    bench.cache(backlogs[case.load].topic)
                    rates[name] = case.contender(bench, backlogs[case.load], name)
            for name, case in cases.items():
                top, bottom = case.ratio or (name, "standard")
                if top != bottom and {top, bottom} <= rates.keys():
                    bench.record(f"{top} / {bottom}", rates[top] / rates[bottom])
            stolen = getattr(psutil.cpu_times_percent(), "steal", 0)
            bench.record("CPU time that the host gave to others, %", stolen)


def _chosen(bench):
    """The cases that were asked for, and those that they are compared with."""
    names = {"standard", *(bench.options.cases or CASES)}
    names.update(*(CASES[name].ratio or () for name in set(names)))
    cases = {}
    if other := bench.other_command:  # next to `standard`, since their ratio is the closest
        contender = partial(covstream, command=other, details=True)
        cases["other-checkout"] = Case(STANDARD, contender, ("standard", "other-checkout"))
    cases |= {name: case for name, case in CASES.items() if name in names}
    for settings in bench.options.settings:
        contender = partial(covstream, **dict(pair.lower().split("=") for pair in settings))
        cases[f"with {' '.join(settings)}"] = Case(STANDARD, contender)
    return cases
