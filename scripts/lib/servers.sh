# shellcheck shell=bash
# Starting Postgres and Kafka in the scratch folder, and waiting for things.

answers() { (: <"/dev/tcp/127.0.0.1/$1") 2>/dev/null; }

# pick_ports VARIABLE...
next_port=$((20000 + $$ % 10000))
pick_ports() {
    local name
    for name in "$@"; do
        while answers $((++next_port)); do :; done
        printf -v "$name" %s "$next_port"
    done
}

# await LOG COMMAND...: waits up to two minutes for the command to succeed.
await() {
    local log=$1 deadline=$((SECONDS + 120))
    shift
    until "$@" >/dev/null 2>&1; do
        [ "$SECONDS" -lt "$deadline" ] || { tail -n 20 "$log" >&2; die "gave up waiting for: $*"; }
        sleep 0.2
    done
}

psql() { "$CACHE/postgres/$TEST_POSTGRES/bin/psql" --no-psqlrc --quiet --set ON_ERROR_STOP=1 "$DATABASE_URL" "$@"; }
kafka_tool() { "$ROOT/scripts/server" java "$1" --bootstrap-server "$KAFKA_BROKERS" "${@:2}" 2>>"$SCRATCH/tools.log"; }

# Picks the servers' ports and points the relay at them. Nothing of the user's own set-up may reach it.
postgres_port='' kafka_port='' controller_port=''
plan_servers() {
    unset "${!OUTBOX_RELAY_@}" "${!PG@}"
    pick_ports postgres_port kafka_port controller_port
    export DATABASE_URL=postgres://postgres@127.0.0.1:$postgres_port/postgres KAFKA_BROKERS=127.0.0.1:$kafka_port
    export OUTBOX_RELAY_CONFIG=/dev/null OUTBOX_RELAY_HTTP__LISTEN=''
}

# Starts both with these settings, and makes the topic `orders`.
postgres_settings=() kafka_settings=()
start_servers() {
    "$ROOT/scripts/server" postgres "$TEST_POSTGRES" "$SCRATCH/postgres" "$postgres_port" "${postgres_settings[@]}" \
        >"$SCRATCH/postgres.log" 2>&1 &
    "$ROOT/scripts/server" kafka "$SCRATCH/kafka" "$kafka_port" "$controller_port" "${kafka_settings[@]}" \
        >"$SCRATCH/kafka.log" 2>&1 &
    await "$SCRATCH/postgres.log" psql --command select
    await "$SCRATCH/kafka.log" answers "$kafka_port"
    kafka_tool org.apache.kafka.tools.TopicCommand --create --topic orders >/dev/null
}
