image:
  # A released chart names its own image here. In a checkout, build deploy/Dockerfile and push it to your registry.
  repository: outbox-relay
  # The chart's appVersion, unless set.
  tag: ""
  pullSecrets: []

# One Deployment is made for each entry. An entry whose settings have postgres.databases relays a whole fleet:
#   - name: tenants
#     urlSecret: { name: tenants-relay }
#     settings: { postgres: { databases: ["tenant_*"] }, outbox: { existing: send } }
databases:
  - name: main
    # A Secret that you create, and its key that holds the connection string.
    urlSecret: { name: outbox-relay-main, key: url }
    # Laid over the settings below.
    settings: {}

# The relay's settings for every database, as in docs/settings.md. They go into a ConfigMap, so keep secrets out.
# settings.schema.json, beside this file, is their JSON Schema.
settings:
  kafka:
    brokers: kafka:9092
  log:
    format: json

# Secrets whose keys become environment variables, such as OUTBOX_RELAY_KAFKA__PROPERTIES__SASL_PASSWORD.
envSecrets: []
# Secrets that are mounted at /secrets/<name>, for certificates, password files and tokens.
fileSecrets: []

# One relay works and the others stand by.
replicas: 2
# Runs `outbox-relay init` before each relay. Turn it off if the role may not change the set-up. For a table that
# already has rows, set outbox.existing in the settings to send or skip.
init: true

resources:
  requests: { cpu: 50m, memory: 64Mi }
  # A fleet needs more: see docs/guides/fleet.md.
  # The relay peaks at 64 MiB plus two to four times its largest event, and by default an event may have 100 MB.
  limits: { memory: 512Mi }
# The node's disk at /tmp, where the relay spools up to 1 GiB of open transactions, or of a backlog.
tmpSizeLimit: 1280Mi
nodeSelector: {}
tolerations: []
serviceAccountName: ""

# The port must stay 9464. On an IPv6 cluster, use "[::]:9464".
listen: 0.0.0.0:9464
# Needs the Prometheus operator.
podMonitor: false
# What your Prometheus selects a PodMonitor by. For kube-prometheus-stack, that is { release: <its release's name> }.
podMonitorLabels: {}
