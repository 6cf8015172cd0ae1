{{- if .Values.prometheusRule.enabled }}
{{- /* The Prometheus Operator names a job after its Service. */}}
{{- $scope := printf "job=%q, namespace=%q" (include "covstream.fullname" .) .Release.Namespace }}
{{- $group := (.Files.Get "files/alerts.yaml" | replace `job="covstream"` $scope | fromYaml).groups | first }}
{{- $kept := list }}
{{- $unknown := .Values.prometheusRule.without }}
{{- range $group.rules }}
{{- if not (has .alert $.Values.prometheusRule.without) }}{{ $kept = append $kept . }}{{ end }}
{{- $unknown = without $unknown .alert }}
{{- end }}
{{- with $unknown }}{{ fail (printf "prometheusRule.without: no alert is named %s" (first .)) }}{{ end }}
apiVersion: monitoring.coreos.com/v1
kind: PrometheusRule
metadata: {{- include "covstream.metadata" (list . .Values.prometheusRule.labels) | nindent 2 }}
spec:
  groups: {{- set $group "rules" $kept | list | toYaml | nindent 4 }}
{{- end }}
