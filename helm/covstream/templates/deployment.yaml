{{- $files := include "covstream.files" . | fromYaml }}
{{- $selector := include "covstream.selector" . | fromYaml }}
apiVersion: apps/v1
kind: Deployment
metadata: {{- include "covstream.metadata" (list . dict) | nindent 2 }}
spec:
  {{- /* Under autoscaling, any count here would be fought over at each sync and rollback. */}}
  {{- if not .Values.autoscaling.mode }}
  replicas: {{ .Values.replicas }}
  {{- end }}
  {{- if eq .Values.strategy.type "Recreate" }}
  strategy: {type: Recreate}
  {{- else }}
  strategy: {{- toYaml .Values.strategy | nindent 4 }}
  {{- end }}
  selector:
    matchLabels: {{- toYaml $selector | nindent 6 }}
  template:
    metadata:
      labels: {{- include "covstream.labels" (list . (merge (dict) $selector .Values.podLabels)) | nindent 8 }}
      annotations:
        kubectl.kubernetes.io/default-container: worker
        {{- with .Values.calibration.table }}
        checksum/calibration: {{ sha256sum . | quote }}
        {{- end }}
        {{- with .Values.podAnnotations }}{{ toYaml . | nindent 8 }}{{ end }}
    spec:
      {{- include "covstream.podBasics" . | nindent 6 }}
      terminationGracePeriodSeconds: {{ .Values.terminationGracePeriodSeconds }}
      {{- include "covstream.passThrough" (list . "affinity") | nindent 6 }}
      {{- with .Values.topologySpreadConstraints }}
      topologySpreadConstraints:
        {{- range . }}
        - {{ mergeOverwrite (dict "labelSelector" (.labelSelector | default (dict "matchLabels" $selector))) . | toYaml | nindent 10 | trim }}
        {{- end }}
      {{- end }}
      containers:
        - name: worker
          {{- include "covstream.containerBasics" (list . $files) | nindent 10 }}
          args: [run]
          ports:
            - {name: http, containerPort: {{ .Values.settings.httpPort }}}
          resources: {{- toYaml .Values.resources | nindent 12 }}
        {{- with .Values.extraContainers }}{{ toYaml . | nindent 8 }}{{ end }}
      volumes: {{- include "covstream.volumes" (list . $files) | nindent 8 }}
