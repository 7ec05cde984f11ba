# Prometheus alert rules for revshare's workers. Name this file under rule_files. docs/operations.md says what to do.
groups:
  - name: revshare
    rules:
      - alert: RevshareStalled
        expr: revshare_partition_stalled == 1
        for: 1m
        labels: {severity: critical}
        annotations:
          summary: "Partition {{ $labels.partition }} has input and settles nothing: {{ $labels.cause }}"

      - alert: RevshareTopicMissing
        expr: revshare_topic_missing == 1
        labels: {severity: critical}
        annotations:
          summary: "The topic {{ $labels.topic }} is gone"

      # No worker is left to report a stall.
      - alert: RevshareDown
        expr: absent(revshare_ready == 1)
        for: 5m
        labels: {severity: critical}
        annotations:
          summary: No worker is ready

      - alert: RevshareLagging
        expr: max by (job) (revshare_oldest_unsettled_age_seconds) > 300
        for: 5m
        labels: {severity: warning}
        annotations:
          summary: "The oldest unsettled record has waited {{ $value | humanizeDuration }}"

      # A duplicate has been settled already, so it loses nothing.
      - alert: RevshareRejecting
        expr: sum by (job, reason) (increase(revshare_rejections_total{reason!="duplicate"}[15m])) > 0
        labels: {severity: warning}
        annotations:
          summary: "Records are being rejected as {{ $labels.reason }}"

      # Also after large reversals, or the refunds of a long period.
      - alert: RevshareNegativeFees
        expr: revshare_window_fees < 0
        for: 15m
        labels: {severity: warning}
        annotations:
          summary: "The exchange pays out more {{ $labels.currency }} than it takes in"

      - alert: RevshareNegativeLift
        expr: revshare_measured_lift_ratio{measure="profit", bound="high"} < 0
        for: 2h
        labels: {severity: warning}
        annotations:
          summary: "Profit in {{ $labels.currency }} is clearly below the holdout's ({{ $labels.span }})"

      - alert: RevshareRulesDiffer
        expr: max by (job) (revshare_rules_differ) == 1
        for: 30m
        labels: {severity: warning}
        annotations:
          summary: Workers have different contracts or rules, for longer than a rolling restart takes
