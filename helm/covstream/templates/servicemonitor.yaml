{{- if .Values.serviceMonitor.enabled }}
apiVersion: monitoring.coreos.com/v1
kind: ServiceMonitor
metadata: {{- include "covstream.metadata" (list . .Values.serviceMonitor.labels) | nindent 2 }}
spec:
  selector: {{- include "covstream.servers" . | nindent 4 }}
  endpoints:
    - {port: http, path: /metrics, interval: {{ .Values.serviceMonitor.interval }}}
{{- end }}
