{{- if .Values.calibration.table }}
apiVersion: v1
kind: ConfigMap
metadata:
  name: {{ include "covstream.fullname" . }}-calibration
  namespace: {{ .Release.Namespace | quote }}
  labels: {{- include "covstream.labels" (list . dict) | nindent 4 }}
data:
  {{ quote .Values.calibration.key }}: {{ toJson .Values.calibration.table }}
{{- end }}
