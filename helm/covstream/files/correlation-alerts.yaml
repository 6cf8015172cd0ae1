# The web page's test of what changed: the bounds of a pair's correlation in the window, and those
# of its correlation over all time, do not overlap. It is optional, as one change can move many pairs.
groups:
  - name: covstream-correlations
    rules:
      - alert: CovstreamCorrelationChanged
        expr: >-
          count by (namespace, job, stream, feature, other) (
          covstream_stream_correlation_lower{job="covstream-serve", scope="window"}
          > ignoring (scope) covstream_stream_correlation_upper{job="covstream-serve", scope="all"}
          or covstream_stream_correlation_upper{job="covstream-serve", scope="window"}
          < ignoring (scope) covstream_stream_correlation_lower{job="covstream-serve", scope="all"})
        for: 5m
        labels: {severity: info}
        annotations:
          summary: >-
            In {{ $labels.stream }}, the correlation of {{ $labels.feature }} and
            {{ $labels.other }} has changed.
