"""Streaming covariance with conformal bounds on Apache Kafka.

The public modules are `covstream.stats` (the statistics, with no Kafka) and `covstream.client`
(subscribing). Everything else is internal.
"""

from importlib.metadata import version

from covstream.errors import CovstreamError

__all__ = ["CovstreamError", "__version__"]
__version__ = version("covstream")
