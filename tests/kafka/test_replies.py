"""Replies that are negative, partial, late or out of date."""

from concurrent.futures import Future
from types import SimpleNamespace

import pytest
from confluent_kafka import KafkaException

from covstream.errors import CovstreamError
from covstream.kafka import offsets, replies
from covstream.kafka.replies import Gone, confirmed, no_answer, patiently
from covstream.settings import load_settings

PLACES = [("t", 0), ("t", 1)]


class Admin:
    """Lists the given offsets in turn: an exception is raised, and None never comes."""

    def __init__(self, *listed):
        self._listed = listed

    def list_offsets(self, asked, **_):
        futures = {place: Future() for place, _ in zip(asked, self._listed, strict=False)}
        for future, offset in zip(futures.values(), self._listed, strict=True):
            if isinstance(offset, Exception):
                future.set_exception(offset)
            elif offset is not None:
                future.set_result(SimpleNamespace(offset=offset))
        return futures

    def list_topics(self, timeout):
        raise no_answer("the topics")


def in_turn(*outcomes):
    waiting = iter(outcomes)

    def request():
        if isinstance(outcome := next(waiting), Exception):
            raise outcome
        return outcome

    return request


@pytest.fixture(autouse=True)
def _hurried(monkeypatch):
    monkeypatch.setattr(replies, "REQUEST_SECONDS", 0.01)
    monkeypatch.setattr(replies, "_CONFIRMATION_SECONDS", 0)


def test_a_whole_reply_is_taken():
    assert offsets.ends(Admin(0, 7), PLACES) == {("t", 0): 0, ("t", 1): 7}


@pytest.mark.parametrize("listed", [(5, -1001), (5,), (), (5, None), (5, RuntimeError("length"))])
def test_any_other_is_no_answer(listed):
    with pytest.raises(KafkaException, match="no answer"):
        offsets.ends(Admin(*listed), PLACES)


def test_a_loss_that_is_reported_only_a_few_times_is_not_believed():
    assert confirmed(Admin(), in_turn(Gone(), Gone(), Gone(), "whole")) == "whole"
    with pytest.raises(Gone):
        confirmed(Admin(), in_turn(*[Gone()] * 5))


def test_a_silence_starts_the_confirmation_over():
    outcomes = *[Gone()] * 4, no_answer("it"), *[Gone()] * 4, "whole"
    assert patiently(load_settings(), Admin(), in_turn(*outcomes)) == "whole"


def test_lasting_silence_names_the_cluster():
    with pytest.raises(CovstreamError, match="localhost:9092 keeps failing: no answer about it"):
        patiently(load_settings(), Admin(), in_turn(*[no_answer("it")] * 9), seconds=0)
