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
        expr: increase(topkd_refusals_total{code=~"disk_full|memory_full|too_many_sketches"}[5m]) > 0
        labels: { severity: critical }
        annotations:
          summary: "{{ $labels.instance }} refuses writes with {{ $labels.code }}. Raise the limit, or drop sketches."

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

      - alert: TopkdExcessDeletes
        expr: >
          delta(topkd_sketch_excess_deletes[15m])
          > ignoring (op) 0.01 * increase(topkd_events_total{op="delete"}[15m])
        for: 15m
        labels: { severity: info }
        annotations:
          summary: "{{ $labels.sketch }} gets deletes with no insert to undo. Look for lost inserts or repeated deletes."
