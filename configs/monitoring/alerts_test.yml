# promtool test rules alerts_test.yml
# In each case, node a is in trouble and node b only looks a little like it.
rule_files: [alerts.yml]

tests:
  - name: a verdict of one minute alerts for five
    interval: 1m
    input_series:
      - {series: 'meshd_neighbor_verdict{instance="a", neighbor="d0f8", verdict="malicious"}', values: 0 1 0x10}
      - {series: 'meshd_neighbor_info{instance="a", neighbor="d0f8", name="mill"}', values: 1x12}
      - {series: 'meshd_neighbor_verdict{instance="b", neighbor="d0f8", verdict="suspect"}', values: 1x12}
      - {series: 'meshd_neighbor_info{instance="b", neighbor="d0f8", name="mill"}', values: 1x12}
    alert_rule_test:
      - {alertname: MeshdMaliciousNeighbor, eval_time: 0m}
      - alertname: MeshdMaliciousNeighbor
        eval_time: 5m
        exp_alerts:
          - exp_labels: {severity: warning, instance: a, neighbor: d0f8, name: mill, verdict: malicious}
            exp_annotations:
              summary: a judges d0f8 (mill) malicious
              action: Run meshd neighbors here for the evidence, and meshd doctor at that neighbour.
      - {alertname: MeshdMaliciousNeighbor, eval_time: 7m}

  - name: a node is alone, and not just starting
    interval: 1m
    input_series:
      - {series: 'meshd_neighbors{instance="a"}', values: 2 0x5}
      - {series: 'meshd_neighbors{instance="b"}', values: 2 2 0 0 2}
    alert_rule_test:
      - alertname: MeshdNoNeighbors
        eval_time: 3m
        exp_alerts:
          - exp_labels: {severity: critical, instance: a}
            exp_annotations:
              summary: a has no neighbours
              action: Run meshd doctor, and check the channel and the mesh key.

  - name: failures are both many and the majority
    interval: 1m
    input_series:
      - {series: 'meshd_route_discoveries_total{instance="a"}', values: 0+4x20}
      - {series: 'meshd_route_discovery_failures_total{instance="a"}', values: 0+3x20}
      - {series: 'meshd_route_discoveries_total{instance="b"}', values: 0+40x20}
      - {series: 'meshd_route_discovery_failures_total{instance="b"}', values: 0+3x20}
      - {series: 'meshd_route_discoveries_total{instance="c"}', values: 0x7 2x12}
      - {series: 'meshd_route_discovery_failures_total{instance="c"}', values: 0x7 2x12}
    alert_rule_test:
      - alertname: MeshdDiscoveriesFailing
        eval_time: 15m
        exp_alerts:
          - exp_labels: {severity: warning, instance: a}
            exp_annotations:
              summary: Most route discoveries from a fail
              action: Run meshd trace to the destination, and see whether the mesh is cut in two.

  - name: forwarding stays off
    interval: 1m
    input_series:
      - {series: 'meshd_relaying{instance="a"}', values: 1 0x5}
      - {series: 'meshd_relaying{instance="b"}', values: 1 1 1 0 1}
    alert_rule_test:
      - alertname: MeshdNotForwarding
        eval_time: 3m
        exp_alerts:
          - exp_labels: {severity: warning, instance: a}
            exp_annotations:
              summary: a cannot forward for others
              action: Run meshd status for the reason and the fix.

  - name: reports wait, and none is acknowledged
    interval: 1m
    input_series:
      - {series: 'meshd_ledger_unsettled_reports{instance="a"}', values: 1x30}
      - {series: 'meshd_ledger_reports_acknowledged_total{instance="a"}', values: 7x30}
      - {series: 'meshd_ledger_unsettled_reports{instance="b"}', values: 1x30}
      - {series: 'meshd_ledger_reports_acknowledged_total{instance="b"}', values: 0+6x30}
      - {series: 'meshd_ledger_unsettled_reports{instance="c"}', values: 0x30}
      - {series: 'meshd_ledger_reports_acknowledged_total{instance="c"}', values: 0x30}
    alert_rule_test:
      - {alertname: MeshdPaymentsUnsettled, eval_time: 10m}
      - alertname: MeshdPaymentsUnsettled
        eval_time: 20m
        exp_alerts:
          - exp_labels: {severity: warning, instance: a}
            exp_annotations:
              summary: Payments wait at a, and no bank settles them
              action: Run meshd ledger, and check priced.bank and the route to the bank.

  - name: scrapes keep failing
    interval: 1m
    input_series:
      - {series: 'up{job="meshd", instance="a"}', values: 1 0x10}
      - {series: 'up{job="meshd", instance="b"}', values: 1 0 0 1 0 0 0}
      - {series: 'up{job="other", instance="c"}', values: 0x10}
    alert_rule_test:
      - alertname: MeshdDown
        eval_time: 6m
        exp_alerts:
          - exp_labels: {severity: critical, job: meshd, instance: a}
            exp_annotations:
              summary: a cannot be scraped
              action: Check that meshd runs there, and that the node is in reach.
