# For `promtool test rules`. Each case lists every alert that fires.
rule_files: [alerts.yml]
tests:
  - name: a daemon that is gone or stuck, but not a restart
    interval: 1m
    input_series:
      - { series: 'up{instance="gone", job="eldp"}', values: 0x10 }
      - { series: 'eldp_ready{instance="stuck"}', values: 0x10 }
      - { series: 'up{instance="restarted", job="eldp"}', values: 1x8 0 0 }
      - { series: 'up{instance="other", job="node"}', values: 0x10 }
    promql_expr_test:
      - expr: count by (alertname, instance) (ALERTS{alertstate="firing"})
        eval_time: 10m
        exp_samples:
          - { labels: '{alertname="EldpDown", instance="gone"}', value: 1 }
          - { labels: '{alertname="EldpDown", instance="stuck"}', value: 1 }

  - name: a refused reload that nobody mends
    interval: 1m
    input_series:
      - { series: 'eldp_last_reload_successful{instance="left"}', values: 0x10 }
      - { series: 'eldp_last_reload_successful{instance="mended"}', values: 0x3 1x7 }
    promql_expr_test:
      - expr: count by (alertname, instance) (ALERTS{alertstate="firing"})
        eval_time: 10m
        exp_samples:
          - { labels: '{alertname="EldpReloadRefused", instance="left"}', value: 1 }

  - name: a step that keeps failing, but not one that is mended
    interval: 1m
    input_series:
      - { series: 'eldp_job_failing{instance="stuck", what="the data plane"}', values: 1x10 }
      - { series: 'eldp_job_failing{instance="mended", what="the data plane"}', values: 1x3 0x7 }
    promql_expr_test:
      - expr: count by (alertname, instance) (ALERTS{alertstate="firing"})
        eval_time: 10m
        exp_samples:
          - { labels: '{alertname="EldpJobFailing", instance="stuck"}', value: 1 }

  - name: a dead link is one alert, whatever else follows from it
    interval: 1m
    input_series:
      - { series: 'eldp_interface_up{instance="a", dev="core0"}', values: 0x20 }
      - { series: 'eldp_interface_native{instance="a", dev="core0"}', values: 0x20 }
      - { series: 'eldp_path_up{instance="a", dev="core0", via="v"}', values: 0x20 }
    promql_expr_test:
      - expr: count by (alertname, instance) (ALERTS{alertstate="firing"})
        eval_time: 20m
        exp_samples:
          - { labels: '{alertname="EldpInterfaceDown", instance="a"}', value: 1 }

  - name: a silent next hop is one alert, however many paths it has
    interval: 1m
    input_series:
      - { series: 'eldp_interface_up{instance="a", dev="core0"}', values: 1x5 }
      - { series: 'eldp_path_up{instance="a", dev="core0", via="v", labels="16"}', values: 0x5 }
      - { series: 'eldp_path_up{instance="a", dev="core0", via="v", labels="17"}', values: 0x5 }
    promql_expr_test:
      - expr: count by (alertname, instance) (ALERTS{alertstate="firing"})
        eval_time: 5m
        exp_samples:
          - { labels: '{alertname="EldpNextHopDown", instance="a"}', value: 1 }

  - name: generic XDP
    interval: 1m
    input_series:
      - { series: 'eldp_interface_up{instance="a", dev="core0"}', values: 1x20 }
      - { series: 'eldp_interface_native{instance="a", dev="core0"}', values: 0x20 }
    promql_expr_test:
      - expr: count by (alertname, instance) (ALERTS{alertstate="firing"})
        eval_time: 20m
        exp_samples:
          - { labels: '{alertname="EldpGenericMode", instance="a"}', value: 1 }

  - name: steady drops, but not a trickle, traceroutes or policing
    interval: 1m
    input_series:
      - { series: 'eldp_drops_total{instance="steady", reason="unknown_label"}', values: 0+6000x15 }
      - { series: 'eldp_drops_total{instance="trickle", reason="unknown_label"}', values: 0+60x15 }
      - { series: 'eldp_drops_total{instance="traced", reason="ttl_expired"}', values: 0+6000x15 }
      - { series: 'eldp_drops_total{instance="sliced", reason="policed"}', values: 0+6000x15 }
    promql_expr_test:
      - expr: count by (alertname, instance) (ALERTS{alertstate="firing"})
        eval_time: 15m
        exp_samples:
          - { labels: '{alertname="EldpDropping", instance="steady"}', value: 1 }

  - name: a loop
    interval: 1m
    input_series:
      - { series: 'eldp_drops_total{instance="a", reason="ttl_expired"}', values: 0+60000x15 }
    promql_expr_test:
      - expr: count by (alertname, instance) (ALERTS{alertstate="firing"})
        eval_time: 15m
        exp_samples:
          - { labels: '{alertname="EldpForwardingLoop", instance="a"}', value: 1 }

  - name: an uneven group, but only a busy one
    interval: 1m
    input_series:
      - { series: 'eldp_group_imbalance_ratio{instance="uneven"}', values: 0.5x20 }
      - { series: 'eldp_group_bytes_per_second{instance="uneven"}', values: 2000000x20 }
      - { series: 'eldp_group_imbalance_ratio{instance="quiet"}', values: 0.5x20 }
      - { series: 'eldp_group_bytes_per_second{instance="quiet"}', values: 1000x20 }
      - { series: 'eldp_group_imbalance_ratio{instance="even"}', values: 0.1x20 }
      - { series: 'eldp_group_bytes_per_second{instance="even"}', values: 2000000x20 }
    promql_expr_test:
      - expr: count by (alertname, instance) (ALERTS{alertstate="firing"})
        eval_time: 20m
        exp_samples:
          - { labels: '{alertname="EldpGroupUneven", instance="uneven"}', value: 1 }

  - name: most of much traffic without an EL
    interval: 1m
    input_series:
      - { series: 'eldp_balanced_packets_total{instance="missing", by="labels"}', values: 0+90000x20 }
      - { series: 'eldp_balanced_packets_total{instance="missing", by="el"}', values: 0+30000x20 }
      - { series: 'eldp_balanced_packets_total{instance="present", by="labels"}', values: 0+30000x20 }
      - { series: 'eldp_balanced_packets_total{instance="present", by="el"}', values: 0+90000x20 }
      - { series: 'eldp_balanced_packets_total{instance="quiet", by="labels"}', values: 0+600x20 }
      - { series: 'eldp_balanced_packets_total{instance="quiet", by="el"}', values: 0+0x20 }
    promql_expr_test:
      - expr: count by (alertname, instance) (ALERTS{alertstate="firing"})
        eval_time: 20m
        exp_samples:
          - { labels: '{alertname="EldpEntropyLabelsMissing", instance="missing"}', value: 1 }

  - name: a table near its limit
    interval: 1m
    input_series:
      - { series: 'eldp_table_usage_ratio{instance="full", table="paths"}', values: 0.95x10 }
      - { series: 'eldp_table_usage_ratio{instance="half", table="paths"}', values: 0.5x10 }
    promql_expr_test:
      - expr: count by (alertname, instance) (ALERTS{alertstate="firing"})
        eval_time: 10m
        exp_samples:
          - { labels: '{alertname="EldpTableAlmostFull", instance="full"}', value: 1 }
