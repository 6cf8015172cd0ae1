{{- if .Values.prometheusRule.enabled }}
{{- $options := .Values.prometheusRule }}
{{- $serving := (.Values.serve).enabled }}
{{- if and $options.correlationChanges (not (and $serving .Values.settings.window)) }}
{{- fail "prometheusRule.correlationChanges needs serve.enabled and settings.window" }}
{{- end }}
{{- /* The Prometheus Operator names a job after its Service. */}}
{{- $workers := printf "job=%q, namespace=%q" (include "covstream.fullname" .) .Release.Namespace }}
{{- $serve := printf "job=%q, namespace=%q" (include "covstream.serveName" .) .Release.Namespace }}
{{- $groups := list }}
{{- $unknown := $options.without }}
{{- range $file, $wanted := dict "alerts" true "stream-alerts" $serving "correlation-alerts" $options.correlationChanges }}
{{- $text := printf "files/%s.yaml" $file | $.Files.Get | replace `job="covstream-serve"` $serve | replace `job="covstream"` $workers }}
{{- $group := (fromYaml $text).groups | first }}
{{- $kept := list }}
{{- range $group.rules }}
{{- if not (has .alert $options.without) }}{{ $kept = append $kept . }}{{ end }}
{{- $unknown = without $unknown .alert }}
{{- end }}
{{- if $wanted }}{{ $groups = append $groups (set $group "rules" $kept) }}{{ end }}
{{- end }}
{{- with $unknown }}{{ fail (printf "prometheusRule.without: no alert is named %s" (first .)) }}{{ end }}
apiVersion: monitoring.coreos.com/v1
kind: PrometheusRule
metadata: {{- include "covstream.metadata" (list . $options.labels) | nindent 2 }}
spec:
  groups: {{- toYaml $groups | nindent 4 }}
{{- end }}
