{{- define "covstream.name" -}}
{{ .Values.nameOverride | default .Chart.Name }}
{{- end }}

{{- define "covstream.fullname" -}}
{{- $name := include "covstream.name" . }}
{{- $joined := contains $name .Release.Name | ternary .Release.Name (printf "%s-%s" .Release.Name $name) }}
{{- .Values.fullnameOverride | default $joined | replace "." "-" | trunc 63 | trimSuffix "-" }}
{{- end }}

{{- define "covstream.serveName" -}}
{{ include "covstream.fullname" . | trunc 57 | trimSuffix "-" }}-serve
{{- end }}

{{/* The path under which the Ingress shows the page, with no slash at its end. */}}
{{- define "covstream.pathPrefix" -}}
{{- with (.Values.serve).ingress }}{{ if .enabled }}{{ .path | default "" | trimSuffix "/" }}{{ end }}{{ end }}
{{- end }}

{{- define "covstream.applicationId" -}}
{{ .Values.settings.applicationId | default .Release.Name }}
{{- end }}

{{/* Comma-separated, from a list or from what is already so. */}}
{{- define "covstream.inputTopics" -}}
{{- $default := printf "%s.observations" (include "covstream.applicationId" .) }}
{{- .Values.settings.inputTopics | default $default | join "," | nospace }}
{{- end }}

{{- define "covstream.serviceAccount" -}}
{{- $default := .Values.serviceAccount.create | ternary (include "covstream.fullname" .) "default" }}
{{- .Values.serviceAccount.name | default $default }}
{{- end }}

{{- define "covstream.image" -}}
{{- $image := .Values.image }}
{{- if $image.digest }}
{{- printf "%s@%s" $image.repository $image.digest }}
{{- else }}
{{- printf "%s:%s" $image.repository ($image.tag | default .Chart.AppVersion) }}
{{- end }}
{{- end }}

{{/* Selects the workers, and not the test pod. */}}
{{- define "covstream.selector" -}}
app.kubernetes.io/name: {{ include "covstream.name" . | quote }}
app.kubernetes.io/instance: {{ .Release.Name | quote }}
app.kubernetes.io/component: worker
{{- end }}

{{/* Takes (list $ extraLabels). */}}
{{- define "covstream.labels" -}}
{{- $root := first . }}
{{- $chart := dict
  "app.kubernetes.io/version" $root.Chart.AppVersion
  "app.kubernetes.io/managed-by" $root.Release.Service
  "helm.sh/chart" (printf "%s-%s" $root.Chart.Name $root.Chart.Version | replace "+" "_") }}
{{- $selector := include "covstream.selector" $root | fromYaml }}
{{- merge (dict) (last . | default dict) $selector $chart ($root.Values.commonLabels | default dict) | toYaml }}
{{- end }}

{{/* Takes (list $ extraLabels). */}}
{{- define "covstream.metadata" -}}
name: {{ include "covstream.fullname" (first .) | quote }}
namespace: {{ (first .).Release.Namespace | quote }}
labels: {{- include "covstream.labels" . | nindent 2 }}
{{- end }}

{{/* Takes (list $ names...), and writes those values that are set under their own names. */}}
{{- define "covstream.passThrough" -}}
{{- $set := dict }}
{{- range $name := rest . }}
{{- with get (first $).Values $name }}{{ $_ := set $set $name . }}{{ end }}
{{- end }}
{{- with $set }}{{ toYaml . }}{{ end }}
{{- end }}
