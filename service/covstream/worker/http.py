"""The worker's probes."""

from http import HTTPStatus

from covstream.listener import Reply, probe
from covstream.worker.health import Health


def answer(health: Health, path: str, query: str) -> Reply:
    probes = {"/healthz": health.alive, "/readyz": health.alive and health.ready}
    return probe(probes[path]) if path in probes else Reply(HTTPStatus.NOT_FOUND)
