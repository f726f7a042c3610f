# shellcheck shell=bash
# The part of scripts/check-deploy for the alerts and the dashboard: a real Prometheus scrapes a real relay.

prometheus_port='' relay_port='' relay=''

query() {
    curl --silent --fail --noproxy '*' --data-urlencode "query=$1" "http://127.0.0.1:$prometheus_port/api/v1/query"
}

has_data() { query "$1" | jq --exit-status 'any(.data.result[]; .value[1] != "NaN")'; }

# Whether this alert fires, and no other.
is_firing() { [ "$(query 'ALERTS{alertstate="firing"}' | jq --raw-output '[.data.result[].metric.alertname] | join(" ")')" = "$1" ]; }
fires() { await "$SCRATCH/prometheus.log" is_firing "$1"; }
all_clear() { fires ''; }

list_targets() {
    echo "[{\"targets\": [$1]}]" >"$SCRATCH/targets.new"
    mv "$SCRATCH/targets.new" "$SCRATCH/targets.json"
}

start_prometheus() {
    # The rules as they are shipped, but for the minutes that they wait.
    sed 's/^\( *for:\) .*/\1 3s/' deploy/prometheus/alerts.yml >"$SCRATCH/alerts.yml"
    cat >"$SCRATCH/prometheus.yml" <<'YAML'
global: { scrape_interval: 1s, evaluation_interval: 1s }
rule_files: [alerts.yml]
scrape_configs:
  - { job_name: outbox-relay, file_sd_configs: [{ files: [targets.json] }] }
YAML
    prometheus --config.file "$SCRATCH/prometheus.yml" --storage.tsdb.path "$SCRATCH/prometheus" \
        --web.listen-address "127.0.0.1:$prometheus_port" >"$SCRATCH/prometheus.log" 2>&1 &
}

start_relay() {
    OUTBOX_RELAY_HTTP__LISTEN=127.0.0.1:$relay_port "$1" run 2>>"$SCRATCH/relay.log" &
    relay=$!
}

enqueue() { psql --command "select outbox_relay.enqueue('$1', '{}'::jsonb)" >/dev/null; }
has_data_while_events_flow() { enqueue orders && has_data "$1"; }

check_dashboard() {
    local expression expressions
    mapfile -t expressions < <(jq --raw-output '.panels[].targets[].expr' deploy/grafana/dashboard.json)
    [ ${#expressions[@]} -gt 0 ] || die "found no query in the dashboard"
    for expression in "${expressions[@]}"; do
        expression=${expression//\$job/outbox-relay}
        expression=${expression//\$database/.*}
        await "$SCRATCH/relay.log" has_data_while_events_flow "${expression//\$__rate_interval/1m}"
    done
    say "all ${#expressions[@]} queries return data"
}

# watch_relay BINARY
watch_relay() {
    plan_servers
    pick_ports prometheus_port relay_port
    # Without a limit there is no headroom to draw.
    postgres_settings+=(max_slot_wal_keep_size=1GB)
    step start_servers
    quietly "$1" init
    start_relay "$1"
    list_targets "\"127.0.0.1:$relay_port\""
    start_prometheus
    step check_dashboard
    all_clear

    say "==> an event is parked, and then discarded"
    psql --command "insert into outbox_messages (topic, dedup_key, payload) values ('no such name', 'bad', '{}')"
    step fires OutboxRelayEventsParked
    quietly "$1" dead-letters discard 1
    step all_clear

    say "==> the relay stops, its target vanishes, and both come back"
    kill -TERM "$relay"
    wait "$relay"
    step fires OutboxRelayDown
    list_targets ''
    step fires OutboxRelayAbsent
    start_relay "$1"
    list_targets "\"127.0.0.1:$relay_port\""
    step all_clear
}
