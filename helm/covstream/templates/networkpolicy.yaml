{{- if .Values.networkPolicy.enabled }}
{{- $selector := include "covstream.selector" . | fromYaml }}
apiVersion: networking.k8s.io/v1
kind: NetworkPolicy
metadata: {{- include "covstream.metadata" (list . dict) | nindent 2 }}
spec:
  podSelector: {{- include "covstream.servers" . | nindent 4 }}
  policyTypes: [Ingress, Egress]
  ingress:
    - ports: [{port: http}]
      from:
        - podSelector:
            matchLabels: {{- merge (dict "app.kubernetes.io/component" "test") $selector | toYaml | nindent 14 }}
        {{- with .Values.networkPolicy.ingressFrom }}{{ toYaml . | nindent 8 }}{{ end }}
  egress:
    - ports: [{port: 53, protocol: UDP}, {port: 53, protocol: TCP}]
    {{- with .Values.networkPolicy.egress }}{{ toYaml . | nindent 4 }}{{ end }}
{{- end }}
