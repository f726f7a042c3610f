# Each relay and its standbys must share one `job` label that starts with "outbox-relay". The Helm chart's do.
# In a fleet, an alert also has the label `database`.
# docs/operations.md has a runbook entry for each alert.
groups:
  - name: outbox-relay
    rules:
      - alert: OutboxRelayDown
        expr: |
          (
            count by (job) (up{job=~"outbox-relay.*"})
            unless max by (job) (outbox_relay_state{state=~"streaming|resending"}) == 1
          ) or max by (job, database) (outbox_relay_state{database!="", state=~"streaming|resending"}) == 0
        for: 2m
        labels: { severity: critical }
        annotations:
          summary: "No relay of {{ $labels.job }}{{ with $labels.database }}/{{ . }}{{ end }} holds the slot."

      # A target that discovery has dropped is not down: it has no series at all. The first part remembers each job for a
      # day. The second fires, without a job, for as long as no relay at all is known.
      - alert: OutboxRelayAbsent
        expr: |
          group by (job) (last_over_time(up{job=~"outbox-relay.*"}[1d])) unless group by (job) (up{job=~"outbox-relay.*"})
          or absent(last_over_time(up{job=~"outbox-relay.*"}[1d]))
        for: 2m
        labels: { severity: critical }
        annotations:
          summary: 'Prometheus has no target for {{ or $labels.job "any relay" }}.'

      - alert: OutboxRelayNotReady
        expr: outbox_relay_ready == 0
        for: 5m
        labels: { severity: warning }
        annotations:
          summary: "{{ $labels.instance }}{{ with $labels.database }}/{{ . }}{{ end }} is not ready; /readyz says why."

      - alert: OutboxRelayEventsDelayed
        expr: max by (job, database) (outbox_relay_oldest_unacked_age_seconds) > 60
        for: 5m
        labels: { severity: critical }
        annotations:
          summary: "Events of {{ $labels.job }}{{ with $labels.database }}/{{ . }}{{ end }} are {{ $value | humanizeDuration }} late."

      - alert: OutboxRelayEventsParked
        expr: max by (job, database) (outbox_relay_parked_events) > 0
        labels: { severity: warning }
        annotations:
          summary: "{{ $value }} events of {{ $labels.job }}{{ with $labels.database }}/{{ . }}{{ end }} are parked."

      - alert: OutboxRelayTopicHeld
        expr: max by (job, database) (outbox_relay_held_events) > 0
        for: 2m
        labels: { severity: critical }
        annotations:
          summary: "{{ $value }} events of {{ $labels.job }}{{ with $labels.database }}/{{ . }}{{ end }} wait for a topic that cannot be written."

      - alert: OutboxRelayPausedForLong
        expr: max by (job, database) (outbox_relay_oldest_pause_age_seconds) > 3600
        labels: { severity: warning }
        annotations:
          summary: "Events of {{ $labels.job }}{{ with $labels.database }}/{{ . }}{{ end }} have been paused for over an hour."

      # The second part catches rows that were found before the process was first scraped.
      - alert: OutboxRelayEventsMissed
        expr: |
          increase(outbox_relay_events_missed_total[1h]) > 0
          or outbox_relay_events_missed_total > 0 unless outbox_relay_events_missed_total offset 1h
        labels: { severity: critical }
        annotations:
          summary: "The stream of {{ $labels.job }}{{ with $labels.database }}/{{ . }}{{ end }} left rows out, and the audit had to send them."

      - alert: OutboxRelayDropsMessages
        expr: increase(outbox_relay_messages_ignored_total[1h]) > 0
        labels: { severity: warning }
        annotations:
          summary: "{{ $labels.job }}{{ with $labels.database }}/{{ . }}{{ end }} ignores logical messages that outbox_relay.emit did not write."

      - alert: OutboxRelaySlotAtRisk
        expr: min by (job, database) (outbox_relay_slot_headroom_bytes) < max by (job, database) (outbox_relay_slot_retained_bytes)
        for: 1m
        labels: { severity: critical }
        annotations:
          summary: "The slot of {{ $labels.job }}{{ with $labels.database }}/{{ . }}{{ end }} has used over half of max_slot_wal_keep_size."

      - alert: OutboxRelayRetainsMuchWal
        expr: max by (job, database) (outbox_relay_slot_retained_bytes) > 5 * 2^30
        for: 15m
        labels: { severity: warning }
        annotations:
          summary: "The slot of {{ $labels.job }}{{ with $labels.database }}/{{ . }}{{ end }} keeps {{ $value | humanize1024 }}B of WAL."

      - alert: OutboxRelayReconnecting
        expr: increase(outbox_relay_reconnections_total[15m]) > 10
        labels: { severity: warning }
        annotations:
          summary: "{{ $labels.instance }}{{ with $labels.database }}/{{ . }}{{ end }} keeps losing Postgres."
