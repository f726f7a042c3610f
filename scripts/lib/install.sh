# shellcheck shell=bash
# Installs what the scripts need. System packages come from apt; everything else is found through .cache.

ROOT=$(cd "$(dirname "${BASH_SOURCE[0]}")/../.." && pwd)
CACHE=$ROOT/.cache
KAFKA_VERSION=4.4.0
DEBEZIUM_VERSION=3.7.1.Final
APICURIO_VERSION=2.6.13.Final
CONFLUENT_CLIENT_VERSION=2.16.2
CLOUDEVENTS_SDK_VERSION=2.2.0
OTLP_DEFINITIONS_VERSION=1.46.2
GRPC_VERSION=1.86.1
export PATH=$PATH:$HOME/.cargo/bin

say() { printf '%s\n' "$*" >&2; }
die() { say "error: $*"; exit 1; }
have() { command -v "$1" >/dev/null 2>&1; }

# Runs a command and shows its output only if it fails.
quietly() {
    local output
    output=$("$@" 2>&1) || { say "$output"; die "failed: $*"; }
}

as_root() {
    if [ "$(id -u)" -eq 0 ]; then "$@"; else sudo "$@"; fi
}

apt_install() {
    have apt-get || die "install the equivalent of these Debian packages, then run this again: $*"
    [ "$(id -u)" -eq 0 ] || have sudo || die "ask an administrator to run: apt-get install $*"
    say "installing system packages: $*"
    quietly as_root apt-get update
    quietly as_root env DEBIAN_FRONTEND=noninteractive apt-get install -y --no-install-recommends "$@"
}

# need COMMAND PACKAGE
need() { have "$1" || apt_install "$2"; }

install_toolchain() {
    need cc build-essential
    need c++ build-essential
    need make make
    need pkg-config pkg-config
    pkg-config --exists openssl || apt_install libssl-dev
    pkg-config --exists zlib || apt_install zlib1g-dev
    if ! have cargo; then
        need curl curl
        say "installing Rust with rustup, into ~/.cargo and ~/.rustup"
        curl --proto '=https' -sSf https://sh.rustup.rs | sh -s -- -y --no-modify-path >&2
    fi
}

install_linters() {
    cargo fmt --version >/dev/null 2>&1 || quietly rustup component add rustfmt
    cargo clippy --version >/dev/null 2>&1 || quietly rustup component add clippy
    need shellcheck shellcheck
}

# cached NAME FETCHER ARGS...: fills .cache/NAME once. An interrupted download leaves nothing that looks whole.
cached() {
    local name=$1 fetcher=$2
    shift 2
    [ ! -d "$CACHE/$name" ] || return 0
    say "installing $name into .cache"
    rm -rf "$CACHE/partial"
    mkdir -p "$CACHE/partial/result"
    (cd "$CACHE/partial" && "$fetcher" "$@")
    chmod -R a+rX "$CACHE/partial/result"
    mv "$CACHE/partial/result" "$CACHE/$name"
    rm -rf "$CACHE/partial"
}

# install_from_conda PREFIX PACKAGE...: an environment cannot be moved, so it is made in place, and marked when it is whole.
install_from_conda() {
    [ ! -f "$1/installed" ] || return 0
    say "installing ${*:2} from conda-forge, into $1"
    rm -rf "$1"
    (umask 022 && quietly micromamba create --yes --prefix "$1" --override-channels --channel conda-forge "${@:2}") || exit 1
    chmod -R a+rX "$1"
    touch "$1/installed"
}

install_postgres_from_conda() {
    local prefix=$CACHE/conda/postgres-$1
    # Under root, Postgres runs as `nobody`, who may be unable to reach the checkout.
    [ "$(id -u)" -ne 0 ] || prefix=/var/cache/outbox-relay/postgres-$1
    install_from_conda "$prefix" "postgresql=$1"
    ln -sfn "$prefix" "$CACHE/postgres/$1"
}

newest_system_postgres() {
    local server
    for server in /usr/lib/postgresql/*/bin/postgres; do
        [ ! -x "$server" ] || cut -d / -f 5 <<<"$server"
    done | sort -n | tail -n 1
}

# Succeeds if this version is in .cache/postgres afterwards. Without micromamba, only the system's own can be.
link_postgres() {
    [[ $1 =~ ^1[4-8](\.[0-9]+)?$ ]] || die "TEST_POSTGRES must be a version from 14 to 18, such as 17 or 16.8, not $1"
    mkdir -p "$CACHE/postgres"
    [ ! -x "$CACHE/postgres/$1/bin/postgres" ] || return 0
    if have micromamba; then
        install_postgres_from_conda "$1"
    else
        [ -x "/usr/lib/postgresql/$1/bin/postgres" ] && ln -sfn "/usr/lib/postgresql/$1" "$CACHE/postgres/$1"
    fi
}

# Sets TEST_POSTGRES, unless it is set, and installs that version: 18 with micromamba, and otherwise the system's.
install_postgres() {
    need setpriv util-linux
    if [ -z "${TEST_POSTGRES:-}" ] && ! have micromamba; then
        [ -n "$(newest_system_postgres)" ] || apt_install postgresql
        TEST_POSTGRES=$(newest_system_postgres)
        [ "$TEST_POSTGRES" -ge 14 ] || die "this system has Postgres $TEST_POSTGRES, and the relay needs 14; install micromamba"
    fi
    export TEST_POSTGRES=${TEST_POSTGRES:-18}
    link_postgres "$TEST_POSTGRES" || die "this system has no Postgres $TEST_POSTGRES; install micromamba, which can fetch any"
}

# Debian's package would start a service, so it is only unpacked. Its libraries are installed.
fetch_pgbouncer() {
    have apt-get || die "install PgBouncer, then run this again"
    apt_install libc-ares-dev libevent-dev
    quietly apt-get download pgbouncer
    dpkg --extract pgbouncer_*.deb unpacked
    mv unpacked/usr/sbin/pgbouncer result/
}

install_pgbouncer() {
    have pgbouncer || cached pgbouncer fetch_pgbouncer
}

# fetch_jars GROUP:ARTIFACT:VERSION...
fetch_jars() {
    local jar group artifact version
    need mvn maven
    {
        echo '<project><modelVersion>4.0.0</modelVersion>'
        echo '<groupId>local</groupId><artifactId>servers</artifactId><version>1</version><dependencies>'
        for jar in "$@"; do
            IFS=: read -r group artifact version <<<"$jar"
            echo "<dependency><groupId>$group</groupId><artifactId>$artifact</artifactId><version>$version</version></dependency>"
        done
        echo '</dependencies></project>'
    } >pom.xml
    quietly mvn --batch-mode dependency:copy-dependencies -DincludeScope=runtime -DoutputDirectory=result
}

# The brokers are of version TEST_KAFKA, if that is set. Kafka's tools and Connect are always of the usual one.
install_kafka() {
    need java default-jre-headless
    cached kafka fetch_jars org.slf4j:slf4j-simple:1.7.36 \
        org.apache.kafka:{kafka_2.13,kafka-tools,connect-runtime,connect-json,connect-transforms}:"$KAFKA_VERSION"
    case ${TEST_KAFKA:-} in
        '' | 4 | "${KAFKA_VERSION%.*}" | "$KAFKA_VERSION") unset TEST_KAFKA && return ;;
        3 | 3.9) export TEST_KAFKA=3.9.1 ;;
    esac
    [[ $TEST_KAFKA =~ ^[34]\.[0-9]+\.[0-9]+$ ]] || die "TEST_KAFKA must be 3.9, 4.4 or a release such as 4.1.0, not $TEST_KAFKA"
    cached "kafka-$TEST_KAFKA" fetch_jars org.slf4j:slf4j-simple:1.7.36 "org.apache.kafka:kafka_2.13:$TEST_KAFKA"
}

fetch_debezium() {
    fetch_jars "io.debezium:debezium-connector-postgres:$DEBEZIUM_VERSION"
    # A Connect plugin must use the worker's copies of these.
    rm -f result/{connect-api,kafka-clients,slf4j}-*.jar
}

install_debezium() {
    cached debezium fetch_debezium
    mkdir -p "$CACHE/connect"
    ln -sfn ../debezium "$CACHE/connect/debezium"
}

fetch_apicurio_converter() {
    fetch_jars "io.apicurio:apicurio-registry-utils-converter:$APICURIO_VERSION"
    rm -f result/{connect-api,connect-json,kafka-clients,slf4j}-*.jar
    # Without this manifest, which the converter lacks, each worker would have to scan every class.
    need python3 python3
    mkdir -p META-INF/services
    echo io.apicurio.registry.utils.converter.AvroConverter >META-INF/services/org.apache.kafka.connect.storage.Converter
    python3 -m zipfile --create result/manifest.jar META-INF
}

fetch_apicurio_registry() {
    need mvn maven
    quietly mvn --batch-mode dependency:copy -DoutputDirectory=. \
        "-Dartifact=io.apicurio:apicurio-registry-app:$APICURIO_VERSION:tar.gz:all"
    tar --extract --file apicurio-registry-app-*.tar.gz --directory result
}

# The schema registry, and its converter for Connect.
install_apicurio() {
    cached apicurio-registry fetch_apicurio_registry
    cached apicurio-converter fetch_apicurio_converter
    mkdir -p "$CACHE/connect"
    ln -sfn ../apicurio-converter "$CACHE/connect/apicurio"
}

fetch_python_readers() {
    python3 -c 'import ensurepip' 2>/dev/null || apt_install python3-venv
    python3 -m venv result
    quietly result/bin/python -m pip install "confluent-kafka[avro,json]==$CONFLUENT_CLIENT_VERSION" \
        "cloudevents==$CLOUDEVENTS_SDK_VERSION" "opentelemetry-proto==$OTLP_DEFINITIONS_VERSION" "grpcio==$GRPC_VERSION"
}

# What reads the relay's output in the tests: Confluent's Python client, the CloudEvents SDK, and OTLP's definitions.
install_confluent_client() { cached python-readers fetch_python_readers; }
