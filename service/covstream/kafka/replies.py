"""How far a reply from the cluster is trusted.

One that is empty, partial, negative or late is no answer: it raises KafkaException, and the request
is made again. One which says that something is gone may come from a broker that is out of date, so
it has to be given several times over.
"""

import time
from collections.abc import Callable
from concurrent.futures import Future
from contextlib import suppress
from typing import TypeVar

from confluent_kafka import KafkaError, KafkaException
from confluent_kafka.admin import AdminClient

from covstream.errors import CovstreamError
from covstream.kafka.clients import raise_if_denied
from covstream.settings import Settings

_Result = TypeVar("_Result")
REQUEST_SECONDS = 4
"""Short, since the next try may go to a broker that is up."""
PATIENCE_SECONDS = 45
_CONFIRMATIONS, _CONFIRMATION_SECONDS = 4, 0.5


class Gone(CovstreamError):
    """By the cluster's replies, a topic or some of its records no longer exist."""


def no_answer(what: str) -> KafkaException:
    return KafkaException(KafkaError(KafkaError._TIMED_OUT, f"no answer about {what}"))


def answer(request: Future[_Result], what: str) -> _Result:
    """The result of an admin request. Raises KafkaException, or CovstreamError if it is denied."""
    try:
        return request.result(2 * REQUEST_SECONDS)
    except KafkaException as failure:
        raise_if_denied(failure.args[0], f"asking about {what}")
        raise
    except (TimeoutError, RuntimeError):  # the client's word for a reply that lacks some parts
        raise no_answer(what) from None


def refresh(admin: AdminClient) -> None:
    """The admin client keeps a stale leader or controller until it is told to look again."""
    with suppress(KafkaException):
        admin.list_topics(timeout=REQUEST_SECONDS / 2)


def confirmed(admin: AdminClient, requests: Callable[[], _Result]) -> _Result:
    """Raises Gone only if the requests do so every time, over a few seconds."""
    for _ in range(_CONFIRMATIONS):
        with suppress(Gone):
            return requests()
        time.sleep(_CONFIRMATION_SECONDS)
        refresh(admin)
    return requests()


def patiently(
    settings: Settings,
    admin: AdminClient,
    requests: Callable[[], _Result],
    seconds: float = PATIENCE_SECONDS,
) -> _Result:
    """Repeat requests that fail, as they do while a topic is new or a broker is down.

    Raises CovstreamError, naming the cluster, if they go on failing; and Gone once it is confirmed.
    """
    deadline = time.monotonic() + seconds
    while True:
        try:
            return confirmed(admin, requests)
        except KafkaException as failure:
            raise_if_denied(failure.args[0], "a request")
            if time.monotonic() > deadline:
                raise CovstreamError(
                    f"Kafka at {settings.bootstrap_servers} keeps failing: {failure.args[0].str()}"
                ) from None
        time.sleep(0.1)
        refresh(admin)
