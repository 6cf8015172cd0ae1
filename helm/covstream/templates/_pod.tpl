{{/* What the pods of the workers and of `serve` have in common. */}}
{{- define "covstream.podBasics" -}}
serviceAccountName: {{ include "covstream.serviceAccount" . | quote }}
automountServiceAccountToken: false
# A Service named covstream-kafka would otherwise set COVSTREAM_KAFKA_PORT.
enableServiceLinks: false
securityContext: {{- toYaml .Values.podSecurityContext | nindent 2 }}
{{ include "covstream.passThrough" (list . "imagePullSecrets" "priorityClassName" "nodeSelector" "tolerations" "initContainers") }}
{{- end }}

{{/* Takes (list $ files), with files as covstream.files gives them. */}}
{{- define "covstream.containerBasics" -}}
{{- $files := last . }}
{{- with first . -}}
image: {{ include "covstream.image" . | quote }}
imagePullPolicy: {{ .Values.image.pullPolicy }}
env: {{- include "covstream.env" . | nindent 2 }}
{{- with .Values.extraEnvFrom }}
envFrom: {{- toYaml . | nindent 2 }}
{{- end }}
{{- $probes := .Values.probes }}
{{- range $probe, $path := dict "startup" "/healthz" "liveness" "/healthz" "readiness" "/readyz" }}
{{ $probe }}Probe:
  httpGet: {path: {{ $path }}, port: http}
  {{- get $probes $probe | toYaml | nindent 2 }}
{{- end }}
securityContext: {{- toYaml .Values.securityContext | nindent 2 }}
terminationMessagePolicy: FallbackToLogsOnError
volumeMounts:
  - {name: tmp, mountPath: /tmp}
  {{- range $name, $_ := $files }}
  - {name: {{ $name }}, mountPath: /etc/covstream/{{ $name }}, readOnly: true}
  {{- end }}
  {{- with .Values.extraVolumeMounts }}{{ toYaml . | nindent 2 }}{{ end }}
{{- end }}
{{- end }}

{{/* Takes (list $ files). */}}
{{- define "covstream.volumes" -}}
# Holds only the compiled kernels. All state is in Kafka.
- name: tmp
  emptyDir: {sizeLimit: 128Mi}
{{- range $name, $source := last . }}
- name: {{ $name }}
  {{- toYaml $source | nindent 2 }}
{{- end }}
{{- with (first .).Values.extraVolumes }}{{ toYaml . | nindent 0 }}{{ end }}
{{- end }}

{{/* Selects the pods that serve HTTP: the workers, and `serve` if it is on. */}}
{{- define "covstream.servers" -}}
{{- $selector := include "covstream.selector" . | fromYaml }}
{{- if (.Values.serve).enabled -}}
matchLabels: {{- omit $selector "app.kubernetes.io/component" | toYaml | nindent 2 }}
matchExpressions:
  - {key: app.kubernetes.io/component, operator: In, values: [worker, serve]}
{{- else -}}
matchLabels: {{- toYaml $selector | nindent 2 }}
{{- end }}
{{- end }}
