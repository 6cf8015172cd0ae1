apiVersion: v1
kind: Service
metadata: {{- include "covstream.metadata" (list . dict) | nindent 2 }}
  {{- with .Values.serviceAnnotations }}
  annotations: {{- toYaml . | nindent 4 }}
  {{- end }}
spec:
  selector: {{- include "covstream.selector" . | nindent 4 }}
  ports:
    - {name: http, port: {{ .Values.settings.httpPort }}, targetPort: http}
