# shellcheck shell=bash
# Tries a release's archive: the binary, in a root folder with nothing but glibc, relays an event over TLS on both sides.

# Makes an authority, and a certificate for the servers.
make_certificates() {
    local new=(openssl req -x509 -newkey ec -pkeyopt ec_paramgen_curve:P-256 -noenc -days 1)
    quietly "${new[@]}" -subj /CN=authority -keyout "$1/ca.key" -out "$1/ca.crt"
    quietly "${new[@]}" -subj /CN=localhost -keyout "$1/server.key" -out "$1/server.crt" -CA "$1/ca.crt" -CAkey "$1/ca.key" \
        -addext subjectAltName=DNS:localhost -addext basicConstraints=CA:FALSE
    cat "$1"/server.{key,crt} >"$1/server.pem"
    chmod a+r "$1"/*.crt
    # Postgres insists on owning its key.
    [ "$(id -u)" -ne 0 ] || chown nobody "$1/server.key"
}

# in_root FOLDER ARG...: runs the relay there as an ordinary user, with none of this environment.
in_root() {
    as_root timeout 120 env --ignore-environment "$(PATH=$PATH:/usr/sbin command -v chroot)" --userspec=65532:65532 "$1" \
        /outbox-relay --config /settings.toml "${@:2}"
}

# add_glibc FOLDER: fails if the binary there needs any other library.
add_glibc() {
    local library
    for library in $(ldd "$1/outbox-relay" | grep -o '/[^ ]*'); do
        [[ $library =~ /(libc|libm|libdl|libpthread|librt|libgcc_s|ld-linux[^/]*)\.so ]] || die "the binary needs $library"
        cp --parents "$library" "$1"
    done
    say "it needs $(objdump --dynamic-syms "$1/outbox-relay" | grep -o 'GLIBC_[0-9.]*' | sort --version-sort | tail -n 1) or later"
}

try_archive() {
    local root=$SCRATCH/root tls_port='' store verdict keys
    (cd "$(dirname "$1")" && sha256sum --check --quiet "$1.sha256")
    mkdir -p "$root"/{etc,tmp}
    tar --extract --file "$1" --directory "$root" --strip-components 1
    add_glibc "$root"
    make_certificates "$SCRATCH"
    plan_servers
    pick_ports tls_port
    postgres_settings+=(ssl=on "ssl_cert_file=$SCRATCH/server.crt" "ssl_key_file=$SCRATCH/server.key")
    # shellcheck disable=SC2154 # servers.sh sets the ports.
    kafka_settings+=(
        "listeners=PLAINTEXT://$KAFKA_BROKERS,CONTROLLER://127.0.0.1:$controller_port,SSL://127.0.0.1:$tls_port"
        "advertised.listeners=PLAINTEXT://$KAFKA_BROKERS,SSL://localhost:$tls_port"
        "listener.security.protocol.map=PLAINTEXT:PLAINTEXT,CONTROLLER:PLAINTEXT,SSL:SSL"
        ssl.keystore.type=PEM "ssl.keystore.location=$SCRATCH/server.pem"
    )
    start_servers
    echo '127.0.0.1 localhost' >"$root/etc/hosts"
    cat >"$root/settings.toml" <<TOML
postgres.url = "${DATABASE_URL/127.0.0.1/localhost}?sslrootcert=system"
kafka.brokers = "localhost:$tls_port"
kafka.properties = { "security.protocol" = "SSL", "compression.type" = "zstd" }
http.listen = ""
TOML
    chmod -R a+rX "$root"
    chmod 1777 "$root/tmp"

    verdict=$(in_root "$root" check 2>&1) || true
    [[ $verdict == *'is not trusted'* && $verdict == *'certificate verify failed'* ]] ||
        die "without the authority, both servers should be refused: $verdict"
    # Where Debian, Red Hat and SUSE keep the system's authorities.
    for store in etc/ssl/certs/ca-certificates.crt etc/pki/tls/certs/ca-bundle.crt etc/ssl/ca-bundle.pem; do
        (umask 022 && install -D --mode 644 "$SCRATCH/ca.crt" "$root/$store")
        quietly in_root "$root" init
        psql --command "insert into outbox_messages (topic, dedup_key, payload) values ('orders', '$store', '{}')"
        quietly in_root "$root" run --until-caught-up
        rm "$root/$store"
    done
    keys=$(kafka_tool org.apache.kafka.tools.consumer.ConsoleConsumer --topic orders --from-beginning --timeout-ms 5000 \
        --formatter-property print.key=true | cut -f 1)
    [ "$(grep -c '^etc/' <<<"$keys")" -eq 3 ] || die "expected one record for each store of authorities, and Kafka has: $keys"
    say "Kafka's own consumer read all 3 events"
}
