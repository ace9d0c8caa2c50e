# The rules tell routers apart by `instance`, and expect them in a scrape job named eldp.
groups:
  - name: eldp
    rules:
      - alert: EldpDown
        expr: up{job="eldp"} == 0 or eldp_ready == 0
        for: 5m
        labels: { severity: critical }
        annotations:
          summary: "The daemon of {{ $labels.instance }} is not running or not ready."
          description: Forwarding goes on, but follows no failure. See `journalctl -u eldp`.

      - alert: EldpReloadRefused
        expr: eldp_last_reload_successful == 0
        for: 5m
        labels: { severity: warning }
        annotations:
          summary: "{{ $labels.instance }} runs an older configuration than its file holds."
          description: A restart would fail. `eldp show status` gives the error.

      - alert: EldpJobFailing
        expr: eldp_job_failing == 1
        for: 5m
        labels: { severity: warning }
        annotations:
          summary: "{{ $labels.instance }} keeps failing at {{ $labels.what }}."
          description: It goes on trying. `eldp show status` gives the error.

      - alert: EldpInterfaceDown
        expr: eldp_interface_up == 0
        for: 2m
        labels: { severity: warning }
        annotations:
          summary: "{{ $labels.dev }} of {{ $labels.instance }} has no carrier."
          description: Its paths are out of use.

      - alert: EldpNextHopDown
        expr: |
          max by (job, instance, dev, via) (eldp_path_up) == 0
            unless on (job, instance, dev) eldp_interface_up == 0
        for: 2m
        labels: { severity: warning }
        annotations:
          summary: "{{ $labels.via }} does not answer {{ $labels.instance }}."
          description: The link has carrier, but neighbour resolution or BFD has failed.

      - alert: EldpGenericMode
        expr: eldp_interface_native == 0 and eldp_interface_up == 1
        for: 15m
        labels: { severity: info }
        annotations:
          summary: "{{ $labels.dev }} of {{ $labels.instance }} is not in native XDP."
          description: It forwards several times slower. Run `eldp doctor`.

      # A traceroute expires TTLs, and a slice's policer drops on purpose.
      - alert: EldpDropping
        expr: rate(eldp_drops_total{reason!~"ttl_expired|policed"}[5m]) > 10
        for: 5m
        labels: { severity: warning }
        annotations:
          summary: "{{ $labels.instance }} drops packets: {{ $labels.reason }}."
          description: "`eldp explain` says what happens to a given flow or stack."

      - alert: EldpForwardingLoop
        expr: rate(eldp_drops_total{reason="ttl_expired"}[5m]) > 500
        for: 5m
        labels: { severity: warning }
        annotations:
          summary: "More TTLs expire at {{ $labels.instance }} than traceroutes explain."
          description: Look for a loop with `eldp trace`.

      # RFC 6790 section 9. Below 10 Mbit/s, an uneven group harms nobody.
      - alert: EldpGroupUneven
        expr: |
          avg_over_time(eldp_group_imbalance_ratio[5m]) > 0.25
            and avg_over_time(eldp_group_bytes_per_second[5m]) * 8 > 10e6
        for: 15m
        labels: { severity: warning }
        annotations:
          summary: "Group {{ $labels.group }} of {{ $labels.instance }} is loaded unevenly."
          description: See `eldp show groups`. If a few flows dominate, set node.adaptive.

      - alert: EldpEntropyLabelsMissing
        expr: |
          sum without (by) (rate(eldp_balanced_packets_total{by="labels"}[5m]))
            / (sum without (by) (rate(eldp_balanced_packets_total{by=~"el|labels"}[5m])) > 1000)
            > 0.5
        for: 15m
        labels: { severity: info }
        annotations:
          summary: "Most labelled packets at {{ $labels.instance }} have no EL within its ERLD."
          description: The ingress pushes none, or puts it too deep for node.erld.

      - alert: EldpTableAlmostFull
        expr: eldp_table_usage_ratio > 0.9
        for: 5m
        labels: { severity: warning }
        annotations:
          summary: "{{ $labels.instance }} is near its limit of {{ $labels.table }}."
          description: Past the limit, new routes wait for room. See `eldp show tables`.
