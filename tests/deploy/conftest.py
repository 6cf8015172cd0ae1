import shutil

import pytest

from covstream.local.child import Child
from tests.deploy.image import Image


@pytest.fixture(scope="session")
def image(tmp_path_factory):
    folder = tmp_path_factory.mktemp("image")
    yield Image(folder)
    shutil.rmtree(folder)


@pytest.fixture
def start(tmp_path):
    """Starts a process that ends with the test."""
    children = []

    def started(command, environment=None):
        children.append(Child(command, tmp_path / f"{len(children)}.log", environment))
        return children[-1]

    yield started
    for child in children:
        child.kill()
