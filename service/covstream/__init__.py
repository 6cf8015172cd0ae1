"""Streaming covariance with conformal bounds on Apache Kafka.

The public modules are `covstream.stats` (the statistics, with no Kafka), `covstream.exchange`
(summary records and calibration tables) and `covstream.client` (subscribing). The rest is internal.
"""

from importlib.metadata import version

from covstream.errors import CovstreamError

__all__ = ["CovstreamError", "__version__"]
__version__ = version("covstream")
