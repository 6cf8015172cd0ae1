{{- $files := include "covstream.files" . | fromYaml }}
{{- $selector := include "covstream.selector" . | fromYaml }}
apiVersion: apps/v1
kind: Deployment
metadata: {{- include "covstream.metadata" (list . dict) | nindent 2 }}
spec:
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
      serviceAccountName: {{ include "covstream.serviceAccount" . | quote }}
      automountServiceAccountToken: false
      # A Service named covstream-kafka would otherwise set COVSTREAM_KAFKA_PORT.
      enableServiceLinks: false
      securityContext: {{- toYaml .Values.podSecurityContext | nindent 8 }}
      terminationGracePeriodSeconds: {{ .Values.terminationGracePeriodSeconds }}
      {{- include "covstream.passThrough" (list . "imagePullSecrets" "priorityClassName" "nodeSelector" "tolerations" "affinity" "initContainers") | nindent 6 }}
      {{- with .Values.topologySpreadConstraints }}
      topologySpreadConstraints:
        {{- range . }}
        - {{ mergeOverwrite (dict "labelSelector" (.labelSelector | default (dict "matchLabels" $selector))) . | toYaml | nindent 10 | trim }}
        {{- end }}
      {{- end }}
      containers:
        - name: worker
          image: {{ include "covstream.image" . | quote }}
          imagePullPolicy: {{ .Values.image.pullPolicy }}
          args: [run]
          env: {{- include "covstream.env" . | nindent 12 }}
          {{- with .Values.extraEnvFrom }}
          envFrom: {{- toYaml . | nindent 12 }}
          {{- end }}
          ports:
            - {name: http, containerPort: {{ .Values.settings.httpPort }}}
          {{- range $probe, $path := dict "startup" "/healthz" "liveness" "/healthz" "readiness" "/readyz" }}
          {{ $probe }}Probe:
            httpGet: {path: {{ $path }}, port: http}
            {{- get $.Values.probes $probe | toYaml | nindent 12 }}
          {{- end }}
          resources: {{- toYaml .Values.resources | nindent 12 }}
          securityContext: {{- toYaml .Values.securityContext | nindent 12 }}
          terminationMessagePolicy: FallbackToLogsOnError
          volumeMounts:
            - {name: tmp, mountPath: /tmp}
            {{- range $name, $_ := $files }}
            - {name: {{ $name }}, mountPath: /etc/covstream/{{ $name }}, readOnly: true}
            {{- end }}
            {{- with .Values.extraVolumeMounts }}{{ toYaml . | nindent 12 }}{{ end }}
        {{- with .Values.extraContainers }}{{ toYaml . | nindent 8 }}{{ end }}
      volumes:
        # Holds only the compiled kernels. All state is in Kafka.
        - name: tmp
          emptyDir: {sizeLimit: 128Mi}
        {{- range $name, $source := $files }}
        - name: {{ $name }}
          {{- toYaml $source | nindent 10 }}
        {{- end }}
        {{- with .Values.extraVolumes }}{{ toYaml . | nindent 8 }}{{ end }}
