{{- if ((.Values.serve).ingress).enabled }}
{{- $ingress := .Values.serve.ingress }}
{{- if not .Values.serve.enabled }}{{ fail "serve.ingress needs serve.enabled" }}{{ end }}
{{- /* With no host, the page would answer on every name that reaches the controller. */}}
{{- $host := required "serve.ingress needs serve.ingress.host" $ingress.host }}
{{- $name := include "covstream.serveName" . }}
apiVersion: networking.k8s.io/v1
kind: Ingress
metadata:
  name: {{ quote $name }}
  namespace: {{ .Release.Namespace | quote }}
  labels: {{- include "covstream.labels" (list . (dict "app.kubernetes.io/component" "serve")) | nindent 4 }}
  {{- with $ingress.annotations }}
  annotations: {{- toYaml . | nindent 4 }}
  {{- end }}
spec:
  {{- with $ingress.className }}
  ingressClassName: {{ quote . }}
  {{- end }}
  {{- with $ingress.tlsSecret }}
  tls:
    - {hosts: [{{ quote $host }}], secretName: {{ quote . }}}
  {{- end }}
  rules:
    - host: {{ quote $host }}
      http:
        paths:
          - path: {{ include "covstream.pathPrefix" . | default "/" }}
            pathType: Prefix
            backend:
              service: {name: {{ quote $name }}, port: {name: http}}
{{- end }}
