"""Every estimator, in the order of their fields in a snapshot."""

from covstream.estimators.anomaly import Anomaly
from covstream.estimators.bounds import blocks_needed
from covstream.estimators.decayed import Decayed
from covstream.estimators.estimator import Estimator, Setup
from covstream.estimators.forecast.estimator import Forecast
from covstream.estimators.last_seen import LastSeen
from covstream.estimators.moments.estimator import Moments
from covstream.estimators.pairwise.estimator import Pairwise
from covstream.estimators.window.estimator import Window
from covstream.records.checkpoint import Shape
from covstream.settings import Settings

ESTIMATORS: list[type[Estimator]] = [
    Moments,
    Pairwise,
    LastSeen,
    Window,
    Decayed,
    Forecast,
    Anomaly,
]


def estimators_for(setup: Setup) -> list[Estimator]:
    """A new one, with no slots, of each that the settings turn on."""
    return [kind(setup) for kind in ESTIMATORS if kind.is_on(setup.settings)]


def wanted_shape(settings: Settings) -> Shape:
    """The least state that these settings need."""
    return Shape(settings.features, blocks_needed(settings))
