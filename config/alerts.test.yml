rule_files:
  - alerts.yml

tests:
  - name: a target that stays down
    interval: 1m
    input_series:
      - series: 'up{job="topkd", instance="a"}'
        values: 1x4 0x9
      - series: 'up{job="other", instance="b"}'
        values: 0x14
    alert_rule_test:
      - { alertname: TopkdDown, eval_time: 6m, exp_alerts: [] }
      - alertname: TopkdDown
        eval_time: 8m
        exp_alerts:
          - exp_labels: { severity: critical, job: topkd, instance: a }
            exp_annotations:
              summary: "a cannot be scraped. Check the process, and Prometheus's token."

  - name: a server that stays unready
    interval: 1m
    input_series:
      - series: 'topkd_ready{instance="a"}'
        values: 1x4 0x9
      - series: 'topkd_ready{instance="b"}'
        values: 1x14
    alert_rule_test:
      - { alertname: TopkdNotReady, eval_time: 6m, exp_alerts: [] }
      - alertname: TopkdNotReady
        eval_time: 8m
        exp_alerts:
          - exp_labels: { severity: critical, instance: a }
            exp_annotations:
              summary: "a is not ready. GET /readyz says why."

  - name: a halted partition, but not a handover
    interval: 1m
    input_series:
      - series: 'topkd_cluster_partitions{instance="a", state="serving"}'
        values: 16x14
      - series: 'topkd_cluster_partitions{instance="a", state="loading"}'
        values: 0 1 0x12
      - series: 'topkd_cluster_partitions{instance="a", state="halted"}'
        values: 0x4 1x9
    alert_rule_test:
      - { alertname: TopkdPartitionDown, eval_time: 4m, exp_alerts: [] }
      - alertname: TopkdPartitionDown
        eval_time: 8m
        exp_alerts:
          - exp_labels: { severity: critical, instance: a }
            exp_annotations:
              summary: "a sees partitions that nobody serves. GET /v1/cluster says why."

  - name: one refusal for space is enough
    interval: 1m
    input_series:
      - series: 'topkd_refusals_total{instance="a", code="disk_full"}'
        values: 0x4 1x9
      - series: 'topkd_refusals_total{instance="a", code="invalid_body"}'
        values: 0+9x14
    alert_rule_test:
      - { alertname: TopkdRefusingForSpace, eval_time: 4m, exp_alerts: [] }
      - alertname: TopkdRefusingForSpace
        eval_time: 6m
        exp_alerts:
          - exp_labels: { severity: critical, instance: a, code: disk_full }
            exp_annotations:
              summary: "a rejects writes with disk_full. Free some space, raise the limit, or drop sketches."

  - name: events that a 200 left out for lack of space
    interval: 1m
    input_series:
      - series: 'topkd_records_skipped_total{instance="a", reason="no_room"}'
        values: 0x4 7x10
      - series: 'topkd_records_skipped_total{instance="a", reason="malformed"}'
        values: 0+9x14
    alert_rule_test:
      - { alertname: TopkdRefusingForSpace, eval_time: 4m, exp_alerts: [] }
      - alertname: TopkdRefusingForSpace
        eval_time: 6m
        exp_alerts:
          - exp_labels: { severity: critical, instance: a, code: no_room }
            exp_annotations:
              summary: "a rejects writes with no_room. Free some space, raise the limit, or drop sketches."

  - name: retries that are known for minutes only
    interval: 1m
    input_series:
      - series: 'topkd_retry_horizon_seconds{instance="a"}'
        values: 86400x4 120x10
      - series: 'topkd_retry_horizon_seconds{instance="b"}'
        values: 3600x15
    alert_rule_test:
      - { alertname: TopkdRetryHorizonShort, eval_time: 4m, exp_alerts: [] }
      - alertname: TopkdRetryHorizonShort
        eval_time: 11m
        exp_alerts:
          - exp_labels: { severity: warning, instance: a }
            exp_annotations:
              summary: "a remembers retries only 2m 0s back. Raise --max-memory or the quota, or use Topkd-Sequence."

  - name: server errors count, and clients' errors do not
    interval: 1m
    input_series:
      - series: 'topkd_requests_total{instance="a", outcome="ok"}'
        values: 0+90x20
      - series: 'topkd_requests_total{instance="a", outcome="server_error"}'
        values: 0+10x20
      - series: 'topkd_requests_total{instance="b", outcome="client_error"}'
        values: 0+999x20
      - series: 'topkd_requests_total{instance="b", outcome="server_error"}'
        values: 0+1x20
    alert_rule_test:
      - { alertname: TopkdServerErrors, eval_time: 4m, exp_alerts: [] }
      - alertname: TopkdServerErrors
        eval_time: 15m
        exp_alerts:
          - exp_labels: { severity: warning, instance: a }
            exp_annotations:
              summary: "a fails 10% of requests. topkd_refusals_total has the codes."

  - name: slow writes
    interval: 1m
    input_series:
      - series: 'topkd_request_duration_seconds_bucket{instance="a", operation="write", le="0.25"}'
        values: 0+90x20
      - series: 'topkd_request_duration_seconds_bucket{instance="a", operation="write", le="1"}'
        values: 0+100x20
      - series: 'topkd_request_duration_seconds_bucket{instance="a", operation="write", le="+Inf"}'
        values: 0+100x20
      - series: 'topkd_request_duration_seconds_bucket{instance="b", operation="write", le="0.25"}'
        values: 0+100x20
      - series: 'topkd_request_duration_seconds_bucket{instance="b", operation="write", le="+Inf"}'
        values: 0+100x20
    alert_rule_test:
      - { alertname: TopkdSlowWrites, eval_time: 9m, exp_alerts: [] }
      - alertname: TopkdSlowWrites
        eval_time: 15m
        exp_alerts:
          - exp_labels: { severity: warning, instance: a }
            exp_annotations:
              summary: "Writes to a are slow. Check the disk's sync time, and the CPU."

  - name: sketches near their memory limit
    interval: 1m
    input_series:
      - series: 'topkd_memory_bytes{instance="a", use="sketches"}'
        values: 80x4 95x15
      - series: 'topkd_memory_limit_bytes{instance="a", use="sketches"}'
        values: 100x20
    alert_rule_test:
      - { alertname: TopkdMemoryNearLimit, eval_time: 14m, exp_alerts: [] }
      - alertname: TopkdMemoryNearLimit
        eval_time: 16m
        exp_alerts:
          - exp_labels: { severity: warning, instance: a, use: sketches }
            exp_annotations:
              summary: "Sketches on a fill 95% of their memory. Raise --max-memory, or set a ttl."

  - name: a broken guarantee
    interval: 1m
    input_series:
      - series: 'topkd_sketch_guarantee_holds{sketch="carts"}'
        values: 0x20
      - series: 'topkd_sketch_guarantee_holds{sketch="pages"}'
        values: 1x20
    alert_rule_test:
      - { alertname: TopkdGuaranteeBroken, eval_time: 14m, exp_alerts: [] }
      - alertname: TopkdGuaranteeBroken
        eval_time: 16m
        exp_alerts:
          - exp_labels: { severity: warning, sketch: carts }
            exp_annotations:
              summary: "The error of carts has outgrown its plan. Create it with a larger alpha."

  - name: a sketch that deletes have outgrown
    interval: 1m
    input_series:
      - series: 'topkd_sketch_outgrown{sketch="sessions"}'
        values: 1x20
      - series: 'topkd_sketch_outgrown{sketch="pages"}'
        values: 0x20
    alert_rule_test:
      - { alertname: TopkdOutgrownByDeletes, eval_time: 14m, exp_alerts: [] }
      - alertname: TopkdOutgrownByDeletes
        eval_time: 16m
        exp_alerts:
          - exp_labels: { severity: warning, sketch: sessions }
            exp_annotations:
              summary: "Deletes have outgrown sessions, and its intervals keep widening. Create it with the algorithm live."

  - name: excess deletes above one in a hundred
    interval: 1m
    input_series:
      - series: 'topkd_sketch_excess_deletes{sketch="carts"}'
        values: 0+50x40
      - series: 'topkd_events_total{sketch="carts", op="delete"}'
        values: 0+1000x40
      - series: 'topkd_sketch_excess_deletes{sketch="pages"}'
        values: 0+1x40
      - series: 'topkd_events_total{sketch="pages", op="delete"}'
        values: 0+1000x40
    alert_rule_test:
      - { alertname: TopkdExcessDeletes, eval_time: 14m, exp_alerts: [] }
      - alertname: TopkdExcessDeletes
        eval_time: 35m
        exp_alerts:
          - exp_labels: { severity: info, sketch: carts }
            exp_annotations:
              summary: "carts gets deletes with no insert to undo. Look for lost inserts or repeated deletes."

  - name: trouble that lasts for an hour is still shown
    interval: 1m
    input_series:
      - { series: 'topkd_excess_deletes_total{sketch="w"}', values: 0+60x60 }
      - { series: 'topkd_sketch_excess_deletes{sketch="w"}', values: 300x60 }
      - { series: 'topkd_events_total{sketch="w", op="delete"}', values: 0+60x60 }
      - { series: 'topkd_events_late_total{instance="a"}', values: 0+1x60 }
      - { series: 'topkd_batches_refused_total{instance="a", code="invalid_body"}', values: 0+1x60 }
      - { series: 'topkd_batches_refused_total{instance="a", code="overloaded"}', values: 0+1x60 }
      - { series: 'topkd_batches_refused_total{instance="a", code="sketch_changed"}', values: 0+1x60 }
      - { series: 'topkd_incidents_total{instance="a", kind="window_leap"}', values: 0x50 1x10 }
      - { series: 'topkd_quota_sketches{prefix="t.1."}', values: 95x60 }
      - { series: 'topkd_quota_sketches_limit{prefix="t.1."}', values: 100x60 }
      - { series: 'topkd_config_last_reload_successful{instance="a"}', values: 0x60 }
    alert_rule_test:
      - eval_time: 60m
        alertname: TopkdExcessDeletes
        exp_alerts:
          - exp_labels: { severity: info, sketch: w }
            exp_annotations:
              summary: "w gets deletes with no insert to undo. Look for lost inserts or repeated deletes."
      - eval_time: 60m
        alertname: TopkdLateEvents
        exp_alerts:
          - exp_labels: { severity: warning, instance: a }
            exp_annotations:
              summary: "a leaves out events that are too late for their window. The log names the sketch."
      - eval_time: 60m
        alertname: TopkdBatchesRefused
        exp_alerts:
          - exp_labels: { severity: warning, instance: a, code: invalid_body }
            exp_annotations:
              summary: "a rejects batches with invalid_body, and their sender may drop them. The log names the sketch."
      - eval_time: 60m
        alertname: TopkdTimeJumped
        exp_alerts:
          - exp_labels: { severity: warning, instance: a, kind: window_leap }
            exp_annotations:
              summary: "a saw a window_leap. Check its clock, and the times that producers send."
      - eval_time: 60m
        alertname: TopkdQuotaNearLimit
        exp_alerts:
          - exp_labels: { severity: info, prefix: t.1. }
            exp_annotations:
              summary: "t.1. has used 95% of its quota."
      - eval_time: 60m
        alertname: TopkdReloadFailed
        exp_alerts:
          - exp_labels: { severity: warning, instance: a }
            exp_annotations:
              summary: "a could not reload its configuration, and would not restart with it. The log says why."

  - name: a cluster that needs attention
    interval: 1m
    input_series:
      - { series: 'topkd_cluster_failover_memory_ratio{instance="a"}', values: 1.2x30 }
      - { series: 'topkd_cluster_failover_memory_ratio{instance="b"}', values: 0.9x30 }
      - { series: 'topkd_cluster_store_bytes{use="checkpoints"}', values: 90x30 }
      - { series: 'topkd_cluster_store_bytes{use="logs"}', values: 900x30 }
      - { series: 'topkd_cluster_store_limit_bytes{use="checkpoints"}', values: 100x30 }
      - { series: 'topkd_nats_errors_total{instance="a",cause="not_permitted"}', values: 0+5x30 }
      - { series: 'topkd_nats_errors_total{instance="b",cause="disconnected"}', values: 0x27 1x2 }
      - { series: 'topkd_cluster_mismatched_nodes{instance="a"}', values: 1x30 }
    alert_rule_test:
      - eval_time: 30m
        alertname: TopkdFailoverWouldNotFit
        exp_alerts:
          - exp_labels: { severity: warning, instance: a }
            exp_annotations:
              summary: "If a node were lost, the others could not hold its sketches. Add a node, or raise --max-memory."
      - eval_time: 30m
        alertname: TopkdStoreNearLimit
        exp_alerts:
          - exp_labels: { severity: warning, use: checkpoints }
            exp_annotations:
              summary: "The sketches fill 90% of their space in JetStream."
      - eval_time: 30m
        alertname: TopkdNatsTrouble
        exp_alerts:
          - exp_labels: { severity: warning, instance: a }
            exp_annotations:
              summary: "a cannot reach NATS, or is rejected by it. The log names the cause."
      - eval_time: 30m
        alertname: TopkdNodesDiffer
        exp_alerts:
          - exp_labels: { severity: warning, instance: a }
            exp_annotations:
              summary: "Other nodes have tokens, templates, quotas, feeds or toplists that differ from those of a."

  - name: a feed that skips
    interval: 1m
    input_series:
      - { series: 'topkd_feed_records_total{feed="bad"}', values: 0+1000x30 }
      - { series: 'topkd_feed_skipped_total{feed="bad"}', values: 0+20x30 }
      - { series: 'topkd_feed_records_total{feed="good"}', values: 0+1000x30 }
      - { series: 'topkd_feed_skipped_total{feed="good"}', values: 0+2x30 }
    alert_rule_test:
      - eval_time: 30m
        alertname: TopkdFeedSkipping
        exp_alerts:
          - exp_labels: { severity: warning, feed: bad }
            exp_annotations:
              summary: "The feed bad skips records. /v1/feeds says why."
