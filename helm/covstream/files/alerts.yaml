# Each alert has a remedy in docs/reference/operations.md. The chart narrows the job selector to its release.
groups:
  - name: covstream
    rules:
      - alert: CovstreamDown
        expr: absent(covstream_build_info{job="covstream"})
        for: 5m
        labels: {severity: critical}
        annotations:
          summary: No worker answers, so nothing is published.
      - alert: CovstreamWorkerDown
        expr: up{job="covstream"} == 0
        for: 10m
        labels: {severity: warning}
        annotations:
          summary: A worker does not answer.
      - alert: CovstreamRestarting
        expr: changes(process_start_time_seconds{job="covstream"}[30m]) >= 3
        for: 5m
        labels: {severity: warning}
        annotations:
          summary: A worker has restarted three times in half an hour.
      - alert: CovstreamKafkaUnreachable
        # The age is itself the wait. It outlasts a broker's failover, and leaves time for a scrape
        # and an evaluation within two minutes.
        expr: covstream_last_contact_age_seconds{job="covstream"} > 45
        labels: {severity: critical}
        annotations:
          summary: A worker has had no answer from Kafka for 45 seconds.
      - alert: CovstreamNotReady
        expr: >-
          covstream_ready{job="covstream"} == 0
          unless covstream_restoring_partitions{job="covstream"} > 0
          unless covstream_unloaded_partitions{job="covstream"} > 0
        for: 10m
        labels: {severity: warning}
        annotations:
          summary: A worker has been outside its groups for 10 minutes.
      - alert: CovstreamInputPaused
        expr: rate(covstream_input_pauses_total{job="covstream"}[2m]) > 0
        for: 5m
        labels: {severity: critical}
        annotations:
          summary: A worker reads no input, as it waits for the schema registry.
      - alert: CovstreamStalled
        expr: >-
          sum without (topic, partition) (covstream_lag_records{job="covstream"}) > 1000
          and covstream_last_commit_age_seconds{job="covstream"} > 300
        for: 5m
        labels: {severity: critical}
        annotations:
          summary: A worker has records to read and commits nothing.
      - alert: CovstreamFallingBehind
        expr: >-
          sum by (namespace, job, topic) (covstream_lag_records{job="covstream"}) > 10000
          and sum by (namespace, job, topic) (covstream_lag_records{job="covstream"})
          > sum by (namespace, job, topic) (covstream_lag_records{job="covstream"} offset 10m)
        for: 15m
        labels: {severity: warning}
        annotations:
          summary: The lag on {{ $labels.topic }} is large and growing.
      - alert: CovstreamSlow
        expr: >-
          histogram_quantile(0.99, sum by (namespace, job, le)
          (rate(covstream_end_to_end_latency_seconds_bucket{job="covstream"}[5m]))) > 30
        for: 15m
        labels: {severity: warning}
        annotations:
          summary: More than 1% of the input takes over 30 s to reach a snapshot.
      - alert: CovstreamSnapshotsStale
        expr: covstream_unpublished_age_seconds{job="covstream"} > 120
        for: 10m
        labels: {severity: warning}
        annotations:
          summary: A changed stream has waited over two minutes for its snapshot.
      - alert: CovstreamDeadLetters
        expr: >-
          sum by (namespace, job, reason)
          (rate(covstream_dead_letters_total{job="covstream"}[5m])) > 0
        for: 10m
        labels: {severity: warning}
        annotations:
          summary: Records keep being dead-lettered as {{ $labels.reason }}.
      - alert: CovstreamRowsSkipped
        expr: >-
          sum by (namespace, job) (rate(covstream_skipped_rows_total{job="covstream"}[5m]))
          / sum by (namespace, job) (rate(covstream_rows_total{job="covstream"}[5m])) > 0.5
        for: 15m
        labels: {severity: warning}
        annotations:
          summary: Most rows lack a feature and are skipped.
      - alert: CovstreamIntervalsStuck
        expr: covstream_read_mark_age_seconds{job="covstream"} > 300
        for: 15m
        labels: {severity: warning}
        annotations:
          summary: An input partition is over five minutes behind, and holds back every interval.
      - alert: CovstreamInputLost
        # Not increase(): a gap is often found at start, before the first scrape.
        expr: covstream_input_gaps_total{job="covstream"} > 0
        for: 1m
        labels: {severity: critical}
        annotations:
          summary: Input was deleted before it was read, and the worker went on without it.
      - alert: CovstreamRepaired
        # The second half is for a repair at start, which comes before the first scrape.
        expr: >-
          increase(covstream_repairs_total{job="covstream"}[30m]) > 0
          or covstream_repairs_total{job="covstream"} > 0
          and time() - process_start_time_seconds{job="covstream"} < 1800
        labels: {severity: warning}
        annotations:
          summary: Kafka lost records that it had committed, and a worker had to make them again.
      - alert: CovstreamDeltasNotDeleted
        expr: covstream_undeleted_deltas{job="covstream"} > 0
        for: 30m
        labels: {severity: warning}
        annotations:
          summary: Kafka has not deleted covered deltas for half an hour, so their topic keeps growing.
      - alert: CovstreamNearStreamLimit
        expr: covstream_streams{job="covstream"} / covstream_max_streams{job="covstream"} > 0.9
        for: 10m
        labels: {severity: warning}
        annotations:
          summary: A worker holds over 90% of the streams that its memory and MAX_STREAMS admit.
      - alert: CovstreamOutOfMemory
        expr: covstream_unloaded_partitions{job="covstream"} > 0
        for: 5m
        labels: {severity: critical}
        annotations:
          summary: A worker has no memory for some partitions, whose streams are not published.
      - alert: CovstreamCheckpointOverdue
        expr: covstream_checkpoint_age_seconds{job="covstream"} > 1800
        for: 10m
        labels: {severity: warning}
        annotations:
          summary: A change has gone half an hour without a checkpoint.
      - alert: CovstreamRestoreSlow
        expr: covstream_restoring_partitions{job="covstream"} > 0
        for: 15m
        labels: {severity: warning}
        annotations:
          summary: A worker has been restoring for 15 minutes.
      - alert: CovstreamAborting
        expr: increase(covstream_aborts_total{job="covstream"}[10m]) > 10
        for: 15m
        labels: {severity: warning}
        annotations:
          summary: A worker keeps aborting transactions.
      - alert: CovstreamRebalancing
        expr: increase(covstream_rebalances_total{job="covstream"}[10m]) > 10
        for: 30m
        labels: {severity: warning}
        annotations:
          summary: Partitions have kept moving between workers for half an hour.
