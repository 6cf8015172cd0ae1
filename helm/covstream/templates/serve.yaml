{{- if (.Values.serve).enabled }}
{{- $serve := .Values.serve }}
{{- $name := include "covstream.serveName" . }}
{{- $selector := merge (dict "app.kubernetes.io/component" "serve") (include "covstream.selector" . | fromYaml) }}
{{- $labels := include "covstream.labels" (list . $selector) | fromYaml }}
{{- $metadata := dict "name" $name "namespace" .Release.Namespace "labels" $labels }}
{{- $files := omit (include "covstream.files" . | fromYaml) "calibration" }}
apiVersion: apps/v1
kind: Deployment
metadata: {{- toYaml $metadata | nindent 2 }}
spec:
  replicas: {{ $serve.replicas }}
  selector:
    matchLabels: {{- toYaml $selector | nindent 6 }}
  template:
    metadata:
      labels: {{- include "covstream.labels" (list . (merge (dict) $selector .Values.podLabels)) | nindent 8 }}
      {{- with .Values.podAnnotations }}
      annotations: {{- toYaml . | nindent 8 }}
      {{- end }}
    spec:
      {{- include "covstream.podBasics" . | nindent 6 }}
      containers:
        - name: serve
          {{- include "covstream.containerBasics" (list . $files) | nindent 10 }}
          args:
            - serve
            - --http-port={{ $serve.port }}
            - --max-series={{ int64 $serve.maxSeries }}
            {{- with include "covstream.pathPrefix" . }}
            - --path-prefix={{ . }}
            {{- end }}
            {{- range $serve.features }}
            - {{ printf "--feature=%s" . | include "covstream.literal" | quote }}
            {{- end }}
            {{- with $serve.streams }}
            - "--"
            {{- range . }}
            - {{ include "covstream.literal" . | quote }}
            {{- end }}
            {{- end }}
          ports:
            - {name: http, containerPort: {{ $serve.port }}}
          resources: {{- toYaml $serve.resources | nindent 12 }}
      volumes: {{- include "covstream.volumes" (list . $files) | nindent 8 }}
---
apiVersion: v1
kind: Service
metadata: {{- toYaml $metadata | nindent 2 }}
spec:
  selector: {{- toYaml $selector | nindent 4 }}
  ports:
    - {name: http, port: {{ $serve.port }}, targetPort: http}
{{- end }}
