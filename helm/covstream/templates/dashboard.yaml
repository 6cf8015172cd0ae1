{{- if .Values.dashboard.enabled }}
apiVersion: v1
kind: ConfigMap
metadata:
  name: {{ include "covstream.fullname" . }}-dashboard
  namespace: {{ .Release.Namespace | quote }}
  labels: {{- include "covstream.labels" (list . .Values.dashboard.labels) | nindent 4 }}
  {{- with .Values.dashboard.annotations }}
  annotations: {{- toYaml . | nindent 4 }}
  {{- end }}
data:
  covstream.json: | {{- .Files.Get "files/dashboard.json" | nindent 4 }}
  {{- if (.Values.serve).enabled }}
  covstream-streams.json: | {{- .Files.Get "files/streams-dashboard.json" | nindent 4 }}
  {{- end }}
{{- end }}
