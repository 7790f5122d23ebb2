# Tested by alerts.test.yml: promtool test rules config/alerts.test.yml
groups:
  - name: topkd
    rules:
      - alert: TopkdDown
        expr: up{job="topkd"} == 0
        for: 2m
        labels: { severity: critical }
        annotations:
          summary: "{{ $labels.instance }} cannot be scraped. Check the process, and Prometheus's token."

      - alert: TopkdNotReady
        expr: topkd_ready == 0
        for: 2m
        labels: { severity: critical }
        annotations:
          summary: "{{ $labels.instance }} is not ready. GET /readyz says why."

      - alert: TopkdPartitionDown
        expr: sum by (job, instance) (topkd_cluster_partitions{state!="serving"}) > 0
        for: 2m
        labels: { severity: critical }
        annotations:
          summary: "{{ $labels.instance }} sees partitions that nobody serves. GET /v1/cluster says why."

      - alert: TopkdRefusingForSpace
        # A request for many sketches may get a 200 although some of them had no space for its events.
        expr: >
          increase(topkd_refusals_total{code=~"disk_full|memory_full|too_many_sketches"}[5m]) > 0
          or sum without (reason)
          (label_replace(increase(topkd_records_skipped_total{reason="no_room"}[5m]), "code", "no_room", "", "")) > 0
        labels: { severity: critical }
        annotations:
          summary: "{{ $labels.instance }} rejects writes with {{ $labels.code }}. Free some space, raise the limit, or drop sketches."

      - alert: TopkdServerErrors
        expr: >
          sum by (job, instance) (rate(topkd_requests_total{outcome="server_error"}[5m]))
          / sum by (job, instance) (rate(topkd_requests_total[5m])) > 0.01
        for: 5m
        labels: { severity: warning }
        annotations:
          summary: "{{ $labels.instance }} fails {{ $value | humanizePercentage }} of requests. topkd_refusals_total has the codes."

      - alert: TopkdSlowWrites
        expr: >
          histogram_quantile(0.99, sum by (job, instance, le)
          (rate(topkd_request_duration_seconds_bucket{operation="write"}[5m]))) > 0.25
        for: 10m
        labels: { severity: warning }
        annotations:
          summary: "Writes to {{ $labels.instance }} are slow. Check the disk's sync time, and the CPU."

      - alert: TopkdMemoryNearLimit
        expr: topkd_memory_bytes{use="sketches"} / topkd_memory_limit_bytes{use="sketches"} > 0.9
        for: 10m
        labels: { severity: warning }
        annotations:
          summary: "Sketches on {{ $labels.instance }} fill {{ $value | humanizePercentage }} of their memory. Raise --max-memory, or set a ttl."

      - alert: TopkdRetryHorizonShort
        expr: topkd_retry_horizon_seconds < 600
        for: 1m
        labels: { severity: warning }
        annotations:
          summary: "{{ $labels.instance }} remembers retries only {{ $value | humanizeDuration }} back. Raise --max-memory or the quota, or use Topkd-Sequence."

      - alert: TopkdGuaranteeBroken
        expr: topkd_sketch_guarantee_holds == 0
        for: 15m
        labels: { severity: warning }
        annotations:
          summary: "The error of {{ $labels.sketch }} has outgrown its plan. Create it with a larger alpha."

      - alert: TopkdOutgrownByDeletes
        expr: topkd_sketch_outgrown == 1
        for: 15m
        labels: { severity: warning }
        annotations:
          summary: "Deletes have outgrown {{ $labels.sketch }}, and its intervals keep widening. Create it with the algorithm live."

      - alert: TopkdBatchesRefused
        expr: increase(topkd_batches_refused_total{code!~"overloaded|unavailable|sketch_busy|sketch_changed"}[10m]) > 0
        labels: { severity: warning }
        annotations:
          summary: "{{ $labels.instance }} rejects batches with {{ $labels.code }}, and their sender may drop them. The log names the sketch."

      - alert: TopkdFeedSkipping
        expr: increase(topkd_feed_skipped_total[10m]) > 0.01 * increase(topkd_feed_records_total[10m])
        for: 10m
        labels: { severity: warning }
        annotations:
          summary: "The feed {{ $labels.feed }} skips records. /v1/feeds says why."

      - alert: TopkdLateEvents
        expr: increase(topkd_events_late_total[5m]) > 0
        for: 10m
        labels: { severity: warning }
        annotations:
          summary: "{{ $labels.instance }} leaves out events that are too late for their window. The log names the sketch."

      - alert: TopkdTimeJumped
        expr: increase(topkd_incidents_total{kind=~"clock_jump|window_leap|leap_undone|window_rewound"}[15m]) > 0
        labels: { severity: warning }
        annotations:
          summary: "{{ $labels.instance }} saw a {{ $labels.kind }}. Check its clock, and the times that producers send."

      - alert: TopkdFailoverWouldNotFit
        expr: topkd_cluster_failover_memory_ratio > 1
        for: 10m
        labels: { severity: warning }
        annotations:
          summary: "If a node were lost, the others could not hold its sketches. Add a node, or raise --max-memory."

      - alert: TopkdStoreNearLimit
        expr: topkd_cluster_store_bytes / topkd_cluster_store_limit_bytes > 0.8
        for: 10m
        labels: { severity: warning }
        annotations:
          summary: "The sketches fill {{ $value | humanizePercentage }} of their space in JetStream."

      - alert: TopkdNatsTrouble
        expr: topkd_nats_connected == 0 or sum without (cause) (increase(topkd_nats_errors_total[3m])) > 0
        for: 5m
        labels: { severity: warning }
        annotations:
          summary: "{{ $labels.instance }} cannot reach NATS, or is rejected by it. The log names the cause."

      - alert: TopkdNodesDiffer
        expr: topkd_cluster_mismatched_nodes > 0
        for: 15m
        labels: { severity: warning }
        annotations:
          summary: "Other nodes have tokens, templates, quotas, feeds or toplists that differ from those of {{ $labels.instance }}."

      - alert: TopkdQuotaNearLimit
        expr: >
          topkd_quota_memory_bytes / topkd_quota_memory_limit_bytes > 0.9
          or topkd_quota_sketches / topkd_quota_sketches_limit > 0.9
        for: 10m
        labels: { severity: info }
        annotations:
          summary: "{{ $labels.prefix }} has used {{ $value | humanizePercentage }} of its quota."

      - alert: TopkdReloadFailed
        expr: topkd_config_last_reload_successful == 0
        labels: { severity: warning }
        annotations:
          summary: "{{ $labels.instance }} could not reload its configuration, and would not restart with it. The log says why."

      # The gauge serves older releases, which have no counter.
      - alert: TopkdExcessDeletes
        expr: >
          (increase(topkd_excess_deletes_total[15m]) or delta(topkd_sketch_excess_deletes[15m]))
          > ignoring (op) 0.01 * increase(topkd_events_total{op="delete"}[15m])
        for: 15m
        labels: { severity: info }
        annotations:
          summary: "{{ $labels.sketch }} gets deletes with no insert to undo. Look for lost inserts or repeated deletes."
