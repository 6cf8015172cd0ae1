# Alerts on the streams themselves, from the gauges of `covstream serve`. The worker has already
# waited for enough evidence, so an incident needs no `for`.
groups:
  - name: covstream-streams
    rules:
      - alert: CovstreamIncident
        expr: max by (namespace, job, stream, feature) (covstream_incident_open{job="covstream-serve"}) == 1
        labels: {severity: warning}
        annotations:
          summary: "{{ $labels.stream }} is abnormal, and {{ $labels.feature }} is most to blame."
      - alert: CovstreamSensorSilent
        expr: max by (namespace, job, stream, feature) (covstream_sensor_silent{job="covstream-serve"}) == 1
        for: 5m
        labels: {severity: warning}
        annotations:
          summary: "{{ $labels.feature }} of {{ $labels.stream }} has stopped reporting."
      - alert: CovstreamSensorStuck
        expr: max by (namespace, job, stream, feature) (covstream_sensor_stuck{job="covstream-serve"}) == 1
        for: 5m
        labels: {severity: warning}
        annotations:
          summary: "{{ $labels.feature }} of {{ $labels.stream }} keeps reporting one value."
