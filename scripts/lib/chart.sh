# shellcheck shell=bash
# The Helm chart's part of scripts/check-deploy.

CHART=deploy/helm/outbox-relay

# lint_chart BINARY
lint_chart() {
    local file line
    cat >"$SCRATCH/values.yaml" <<'YAML'
databases:
  - { name: shop, urlSecret: { name: shop } }
  - name: billing
    urlSecret: { name: billing, key: uri }
    settings:
      delivery: { max_attempts: 9 }
      outbox: { tables: ['"Sales"."Out box"'] }
      kafka: { properties: { compression.type: zstd, batch.size: 2000000, linger.ms: 0.5 } }
      table: [{ name: '"Sales"."Out box"', header: { version: 2 } }]
  - name: tenants
    urlSecret: { name: tenants }
    settings: { postgres: { databases: ["tenant_*"] }, outbox: { existing: send } }
envSecrets: [kafka]
fileSecrets: [certificates]
podMonitor: true
podMonitorLabels: { release: monitoring }
YAML
    step helm lint --strict "$CHART"
    step helm lint --strict "$CHART" --values "$SCRATCH/values.yaml"
    helm template relay "$CHART" --namespace staging --values "$SCRATCH/values.yaml" >"$SCRATCH/rendered.yaml"
    [ "$(grep -c '^kind: Deployment' "$SCRATCH/rendered.yaml")" -eq 3 ] || die "expected one Deployment for each entry"
    [ "$(grep -c -e '--allow-failures' -e 'exclude=held,stopped' "$SCRATCH/rendered.yaml")" -eq 2 ] ||
        die "expected only the fleet to go on past a database that fails"
    for line in ' version = 2$' 'linger.ms" = 0.5$' '"release":"monitoring"' 'outbox-relay/staging/relay-shop'; do
        grep --quiet "$line" "$SCRATCH/rendered.yaml" || die "the chart does not give $line"
    done
    # The relay itself must accept the settings that the chart writes.
    awk -v folder="$SCRATCH" '/outbox-relay.toml: \|/ { file = folder "/settings-" ++count ".toml"; next }
        /^---/ { file = "" } file { print >file }' "$SCRATCH/rendered.yaml"
    for file in "$SCRATCH"/settings-{1,2,3}.toml; do
        step "$1" --config "$file" check --offline
    done
}

# A control plane without nodes: pods are made and admitted, and never run. It leaves the user's own clusters alone.
start_kubernetes() {
    local folder=$SCRATCH/kubernetes etcd_port='' peer_port='' api_port='' token
    pick_ports etcd_port peer_port api_port
    mkdir -m 700 "$folder"
    token=$(openssl rand -hex 16)
    echo "$token,admin,admin,system:masters" >"$folder/tokens.csv"
    quietly openssl genrsa -out "$folder/accounts.key" 2048
    etcd --data-dir "$folder/etcd" --listen-peer-urls "http://127.0.0.1:$peer_port" \
        --listen-client-urls "http://127.0.0.1:$etcd_port" --advertise-client-urls "http://127.0.0.1:$etcd_port" \
        >"$folder/etcd.log" 2>&1 &
    kube-apiserver --etcd-servers "http://127.0.0.1:$etcd_port" --cert-dir "$folder" --secure-port "$api_port" \
        --bind-address 127.0.0.1 --advertise-address 127.0.0.1 --endpoint-reconciler-type none \
        --token-auth-file "$folder/tokens.csv" --authorization-mode RBAC --service-cluster-ip-range 10.0.0.0/24 \
        --service-account-issuer https://localhost --service-account-key-file "$folder/accounts.key" \
        --service-account-signing-key-file "$folder/accounts.key" >"$folder/api.log" 2>&1 &

    unset "${!HELM_@}"
    export KUBECONFIG=$folder/config KUBECACHEDIR=$folder/cache
    quietly kubectl config set-cluster check --server "https://127.0.0.1:$api_port" --certificate-authority "$folder/apiserver.crt"
    quietly kubectl config set-credentials admin --token "$token"
    quietly kubectl config set-context check --cluster check --user admin --namespace relays
    quietly kubectl config use-context check
    await "$folder/api.log" kubectl get --raw /readyz
    kube-controller-manager --kubeconfig "$KUBECONFIG" --secure-port 0 --leader-elect=false \
        --controllers deployment,replicaset,serviceaccount >"$folder/controllers.log" 2>&1 &
}

has_pods() { [ "$(kubectl get pods --output name | wc -l)" -eq "$1" ]; }

# Admission only warns of a Deployment whose pods it would refuse, and Helm goes on.
helm_without_warnings() {
    local output
    say "==> helm $*"
    output=$(helm "$@" 2>&1) || die "$output"
    ! grep -i warning <<<"$output" || die "the API server warns of the chart"
}

install_chart() {
    local refusal log=$SCRATCH/kubernetes/controllers.log
    # The API server knows a PodMonitor only once the Prometheus operator is installed.
    local values=(--values "$SCRATCH/values.yaml" --set podMonitor=false)
    step start_kubernetes
    quietly kubectl create namespace relays
    quietly kubectl label namespace relays pod-security.kubernetes.io/{enforce,warn}=restricted
    await "$log" kubectl get serviceaccount default
    refusal=$(kubectl run careless --image none 2>&1) || true
    [[ $refusal == *'violates PodSecurity "restricted'* ]] || die "the restricted level is not in force: $refusal"

    helm_without_warnings install plain "$CHART"
    await "$log" has_pods 2
    helm_without_warnings install full "$CHART" "${values[@]}"
    await "$log" has_pods 8
    # New settings start a rolling update, which adds one pod for each entry and waits for it.
    helm_without_warnings upgrade full "$CHART" "${values[@]}" --set settings.log.level=debug
    await "$log" has_pods 11
    step kubectl get deployments,poddisruptionbudgets,pods
}
