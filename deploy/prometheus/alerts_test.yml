rule_files: [alerts.yml]
tests:
  - name: a standby alone is an outage, and a leader beside it is not
    interval: 1m
    input_series:
      - { series: 'up{job="outbox-relay-a", instance="1"}', values: 1x10 }
      - { series: 'outbox_relay_state{job="outbox-relay-a", instance="1", state="streaming"}', values: 0x10 }
      - { series: 'up{job="outbox-relay-b", instance="2"}', values: 0x10 }
      - { series: 'outbox_relay_state{job="outbox-relay-b", instance="3", state="streaming"}', values: 1x10 }
    alert_rule_test:
      - eval_time: 5m
        alertname: OutboxRelayDown
        exp_alerts:
          - exp_labels: { job: outbox-relay-a, severity: critical }
            exp_annotations: { summary: No relay of outbox-relay-a holds the slot. }

  - name: a job whose targets have all vanished alerts, and one whose pod was replaced does not
    interval: 1m
    input_series:
      - { series: 'up{job="outbox-relay-a", instance="1"}', values: 1x3 stale }
      - { series: 'up{job="outbox-relay-b", instance="2"}', values: 1x3 stale }
      - { series: 'up{job="outbox-relay-b", instance="3"}', values: _x4 1x1500 }
    alert_rule_test:
      - { eval_time: 3m, alertname: OutboxRelayAbsent }
      - eval_time: 7m
        alertname: OutboxRelayAbsent
        exp_alerts: &vanished
          - exp_labels: { job: outbox-relay-a, severity: critical }
            exp_annotations: { summary: Prometheus has no target for outbox-relay-a. }
      - { eval_time: 23h, alertname: OutboxRelayAbsent, exp_alerts: *vanished }
      - { eval_time: 25h, alertname: OutboxRelayAbsent }

  - name: with no relay ever scraped, there is an alert too
    interval: 1m
    input_series:
      - { series: 'up{job="postgres"}', values: 1x10 }
    alert_rule_test:
      - eval_time: 5m
        alertname: OutboxRelayAbsent
        exp_alerts:
          - exp_labels: { severity: critical }
            exp_annotations: { summary: Prometheus has no target for any relay. }

  - name: a missed row alerts, even if it was found before the first scrape
    interval: 1m
    input_series:
      - { series: 'outbox_relay_events_missed_total{job="outbox-relay-a"}', values: 0x10 }
      - { series: 'outbox_relay_events_missed_total{job="outbox-relay-b"}', values: 4x10 }
    alert_rule_test:
      - eval_time: 5m
        alertname: OutboxRelayEventsMissed
        exp_alerts:
          - exp_labels: { job: outbox-relay-b, severity: critical }
            exp_annotations: { summary: "The stream of outbox-relay-b left rows out, and the audit had to send them." }

  - name: in a fleet, a database that has stopped alerts by its name, and so does a long pause
    interval: 1m
    input_series:
      - { series: 'up{job="outbox-relay-a", instance="1"}', values: 1x10 }
      - { series: 'outbox_relay_state{job="outbox-relay-a", database="t1", state="streaming"}', values: 1x10 }
      - { series: 'outbox_relay_state{job="outbox-relay-a", database="t2", state="streaming"}', values: 0x10 }
      - { series: 'outbox_relay_oldest_pause_age_seconds{job="outbox-relay-a", database="t1"}', values: 3400+60x10 }
    alert_rule_test:
      - eval_time: 5m
        alertname: OutboxRelayDown
        exp_alerts:
          - exp_labels: { job: outbox-relay-a, database: t2, severity: critical }
            exp_annotations: { summary: No relay of outbox-relay-a/t2 holds the slot. }
      - { eval_time: 2m, alertname: OutboxRelayPausedForLong }
      - eval_time: 5m
        alertname: OutboxRelayPausedForLong
        exp_alerts:
          - exp_labels: { job: outbox-relay-a, database: t1, severity: warning }
            exp_annotations: { summary: Events of outbox-relay-a/t1 have been paused for over an hour. }
