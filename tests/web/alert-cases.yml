# For `promtool test rules`.
rule_files: [../../deploy/alerts.yml]
evaluation_interval: 1m
tests:
  - name: what passes by itself or loses nothing fires no alert
    interval: 1m
    input_series:
      - {series: revshare_ready, values: 0x2 1x200}
      - {series: 'revshare_topic_missing{topic="t"}', values: _x200}
      - {series: revshare_oldest_unsettled_age_seconds, values: 400x2 1x200}
      - {series: 'revshare_rejections_total{reason="duplicate"}', values: 0+9x200}
      - {series: 'revshare_rejections_total{reason="too_old"}', values: 7x200}
      - {series: 'revshare_window_fees{currency="USD"}', values: -5x10 9x190}
      - {series: 'revshare_measured_lift_ratio{measure="profit", bound="low"}', values: -0.1x200}
      - {series: 'revshare_measured_lift_ratio{measure="payout", bound="high"}', values: -0.1x200}
      - {series: revshare_rules_differ, values: 1x10 0x190}
      - {series: 'revshare_source_stalled{source="a"}', values: 0x200}
      - {series: 'revshare_source_lag{source="a"}', values: 500x200}
      - {series: 'revshare_source_watermark_seconds{source="a"}', values: 0+60x200}
      - {series: 'revshare_pending_wins{partition="0"}', values: 5000x200}
      - {series: 'revshare_wins_total{outcome="shown"}', values: 0+100x200}
      - {series: 'revshare_wins_total{outcome="unshown"}', values: 0+900x200}
      - {series: 'revshare_cautions_total{code="untimed", seller="s"}', values: 0+1x200}
    promql_expr_test:
      - {expr: 'count_over_time(ALERTS{alertstate="firing"}[3h])', eval_time: 3h, exp_samples: []}

  - name: each trouble fires its alert
    interval: 1m
    input_series:
      - {series: revshare_ready, values: 0x200}
      - {series: 'revshare_partition_stalled{partition="1", cause="kafka"}', values: 1x200}
      - {series: 'revshare_topic_missing{topic="t"}', values: 1x200}
      - {series: revshare_oldest_unsettled_age_seconds, values: 0+60x200}
      - {series: 'revshare_rejections_total{reason="too_old"}', values: 0+1x200}
      - {series: 'revshare_window_fees{currency="USD"}', values: -5x200}
      - {series: 'revshare_measured_lift_ratio{measure="profit", bound="high"}', values: -0.1x200}
      - {series: revshare_rules_differ, values: 1x200}
      - {series: 'revshare_source_stalled{source="a"}', values: 1x200}
      - {series: 'revshare_source_lag{source="a"}', values: 500x200}
      - {series: 'revshare_source_watermark_seconds{source="a"}', values: 0+6x200}
      - {series: 'revshare_pending_wins{partition="0"}', values: 5000x200}
      - {series: 'revshare_wins_total{outcome="shown"}', values: 0+100x100 10000x100}
      - {series: 'revshare_wins_total{outcome="unshown"}', values: 0+100x200}
      - {series: 'revshare_cautions_total{code="unit_assumed", seller="s"}', values: 0+1x200}
    promql_expr_test:
      - expr: count by (alertname) (ALERTS{alertstate="firing"})
        eval_time: 3h
        exp_samples:
          - {labels: '{alertname="RevshareStalled"}', value: 1}
          - {labels: '{alertname="RevshareTopicMissing"}', value: 1}
          - {labels: '{alertname="RevshareSourceStalled"}', value: 1}
          - {labels: '{alertname="RevshareSourceLagging"}', value: 1}
          - {labels: '{alertname="RevshareDown"}', value: 1}
          - {labels: '{alertname="RevshareLagging"}', value: 1}
          - {labels: '{alertname="RevshareRejecting"}', value: 1}
          - {labels: '{alertname="RevshareNoImpressions"}', value: 1}
          - {labels: '{alertname="RevshareFewerShown"}', value: 1}
          - {labels: '{alertname="RevshareAssuming"}', value: 1}
          - {labels: '{alertname="RevshareNegativeFees"}', value: 1}
          - {labels: '{alertname="RevshareNegativeLift"}', value: 1}
          - {labels: '{alertname="RevshareRulesDiffer"}', value: 1}
