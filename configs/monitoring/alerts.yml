groups:
  - name: meshd
    rules:
      - alert: MeshdMaliciousNeighbor
        # Verdicts expire, and the neighbour is tried again: look back, so as not to flap.
        expr: |
          (max_over_time(meshd_neighbor_verdict{verdict="malicious"}[5m]) == 1)
          * on (job, instance, neighbor) group_left (name) meshd_neighbor_info
        labels:
          severity: warning
        annotations:
          summary: "{{ $labels.instance }} judges {{ $labels.neighbor }} ({{ $labels.name }}) malicious"
          action: Run meshd neighbors here for the evidence, and meshd doctor at that neighbour.

      - alert: MeshdNoNeighbors
        expr: meshd_neighbors == 0
        for: 2m
        labels:
          severity: critical
        annotations:
          summary: "{{ $labels.instance }} has no neighbours"
          action: Run meshd doctor, and check the channel and the mesh key.

      - alert: MeshdDiscoveriesFailing
        # A few failures are only traffic to a node that is switched off.
        expr: |
          increase(meshd_route_discovery_failures_total[10m]) > 5
          and
          rate(meshd_route_discovery_failures_total[10m]) > 0.5 * rate(meshd_route_discoveries_total[10m])
        for: 5m
        labels:
          severity: warning
        annotations:
          summary: "Most route discoveries from {{ $labels.instance }} fail"
          action: Run meshd trace to the destination, and see whether the mesh is cut in two.

      - alert: MeshdNotForwarding
        expr: meshd_relaying == 0
        for: 2m
        labels:
          severity: warning
        annotations:
          summary: "{{ $labels.instance }} cannot forward for others"
          action: Run meshd status for the reason and the fix.

      - alert: MeshdPaymentsUnsettled
        # Under steady traffic some report is always on its way, so ask also that none was settled.
        expr: meshd_ledger_unsettled_reports > 0 and increase(meshd_ledger_reports_acknowledged_total[5m]) == 0
        for: 15m
        labels:
          severity: warning
        annotations:
          summary: "Payments wait at {{ $labels.instance }}, and no bank settles them"
          action: Run meshd ledger, and check priced.bank and the route to the bank.

      - alert: MeshdDown
        # A node that is scraped across the mesh cannot say that it has no neighbours.
        expr: up{job="meshd"} == 0
        for: 5m
        labels:
          severity: critical
        annotations:
          summary: "{{ $labels.instance }} cannot be scraped"
          action: Check that meshd runs there, and that the node is in reach.
