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

      - alert: RevshareSourceStalled
        expr: max by (job, source) (revshare_source_stalled) == 1
        for: 1m
        labels: {severity: critical}
        annotations:
          summary: "The source {{ $labels.source }} cannot be read; /readyz says why"

      # Its records are not in the input yet, so no partition sees them wait.
      - alert: RevshareSourceLagging
        expr: >
          max by (job, source) (revshare_source_lag) > 0
          and time() - max by (job, source) (revshare_source_watermark_seconds) > 900
        for: 15m
        labels: {severity: warning}
        annotations:
          summary: "The source {{ $labels.source }} has {{ $value }} unread records, and is over 15 minutes behind"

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

      # Wins expire unpaid while no impression comes, as when the impressions' topic or its mapping is broken.
      - alert: RevshareNoImpressions
        expr: >
          sum by (job) (revshare_pending_wins) > 1000
          and sum by (job) (increase(revshare_wins_total{outcome="shown"}[15m])) == 0
        for: 5m
        labels: {severity: critical}
        annotations:
          summary: "{{ $value }} wins are pending, and none has had an impression for a quarter of an hour"

      - alert: RevshareFewerShown
        expr: >
          sum by (job) (increase(revshare_wins_total{outcome="shown"}[1h]))
            / (sum by (job) (increase(revshare_wins_total[1h])) > 1000)
          < 0.5 * sum by (job) (increase(revshare_wins_total{outcome="shown"}[1d]))
            / sum by (job) (increase(revshare_wins_total[1d]))
        for: 15m
        labels: {severity: warning}
        annotations:
          summary: "Only {{ $value | humanizePercentage }} of wins are shown, under half of the last day's share"

      - alert: RevshareAssuming
        expr: sum by (job, code, seller) (increase(revshare_cautions_total{code=~".*_assumed"}[15m])) > 0
        labels: {severity: warning}
        annotations:
          summary: "Auctions of the seller {{ $labels.seller }} settle with the warning {{ $labels.code }}"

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
