{{- range .Values.databases }}
{{- $this := dict "root" $ "database" . }}
{{- $name := include "outbox-relay.name" $this }}
{{- $selector := include "outbox-relay.selector" $this | fromYaml | toJson }}
{{- $isFleet := dig "postgres" "databases" (dig "postgres" "databases" "" $.Values.settings) (.settings | default dict) }}
---
apiVersion: v1
kind: ConfigMap
metadata:
  name: {{ $name }}
  labels: {{ $selector }}
data:
  outbox-relay.toml: |
    {{- include "outbox-relay.settings" $this | nindent 4 }}
---
apiVersion: apps/v1
kind: Deployment
metadata:
  name: {{ $name }}
  labels: {{ $selector }}
spec:
  replicas: {{ $.Values.replicas }}
  strategy:
    rollingUpdate: { maxUnavailable: 0, maxSurge: 1 }
  selector:
    matchLabels: {{ $selector }}
  template:
    metadata:
      labels: {{ $selector }}
      annotations:
        checksum/settings: {{ include "outbox-relay.settings" $this | sha256sum | quote }}
    spec:
      terminationGracePeriodSeconds: 30
      enableServiceLinks: false
      automountServiceAccountToken: false
      {{- with $.Values.serviceAccountName }}
      serviceAccountName: {{ quote . }}
      {{- end }}
      imagePullSecrets: {{ toJson $.Values.image.pullSecrets }}
      nodeSelector: {{ toJson $.Values.nodeSelector }}
      tolerations: {{ toJson $.Values.tolerations }}
      securityContext:
        runAsNonRoot: true
        runAsUser: 65532
        fsGroup: 65532
        seccompProfile: { type: RuntimeDefault }
      topologySpreadConstraints:
        - maxSkew: 1
          topologyKey: kubernetes.io/hostname
          whenUnsatisfiable: ScheduleAnyway
          labelSelector:
            matchLabels: {{ $selector }}
      {{- if $.Values.init }}
      initContainers:
        - name: init
          {{- /* One database that cannot be set up must not keep the relay from the others. */}}
          args: [init{{ if $isFleet }}, --allow-failures{{ end }}]
          {{- include "outbox-relay.container" $this | nindent 10 }}
      {{- end }}
      containers:
        - name: relay
          args: [run]
          {{- include "outbox-relay.container" $this | nindent 10 }}
          ports:
            - { name: http, containerPort: 9464 }
          livenessProbe:
            httpGet: { path: /livez, port: http }
            timeoutSeconds: 5
          readinessProbe:
            # Any other pod would hold the same topics and stop at the same databases, so those must not stop a rollout.
            httpGet: { path: "/readyz?exclude=held{{ if $isFleet }},stopped{{ end }}", port: http }
            periodSeconds: 5
            timeoutSeconds: 5
      volumes:
        - name: settings
          configMap: { name: {{ $name }} }
        - name: tmp
          {{- /* `helm upgrade --reuse-values` from an earlier chart gives no value. */}}
          emptyDir: { sizeLimit: {{ $.Values.tmpSizeLimit | default "1280Mi" | quote }} }
        {{- range $index, $secret := $.Values.fileSecrets }}
        - name: secret-{{ $index }}
          secret: { secretName: {{ quote $secret }}, defaultMode: 288 }
        {{- end }}
---
apiVersion: policy/v1
kind: PodDisruptionBudget
metadata:
  name: {{ $name }}
  labels: {{ $selector }}
spec:
  maxUnavailable: 1
  # An outage of Kafka makes the relays unready, and must not block the draining of a node.
  unhealthyPodEvictionPolicy: AlwaysAllow
  selector:
    matchLabels: {{ $selector }}
{{- if $.Values.podMonitor }}
---
apiVersion: monitoring.coreos.com/v1
kind: PodMonitor
metadata:
  name: {{ $name }}
  labels: {{ merge (fromJson $selector) ($.Values.podMonitorLabels | default dict) | toJson }}
spec:
  selector:
    matchLabels: {{ $selector }}
  podMetricsEndpoints:
    - port: http
      relabelings:
        - { targetLabel: job, replacement: "outbox-relay/{{ $.Release.Namespace }}/{{ $name }}" }
{{- end }}
{{- end }}
