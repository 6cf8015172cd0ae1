{{- if eq .Values.autoscaling.mode "keda" }}
{{- $scaling := .Values.autoscaling }}
{{- $tls := .Values.kafka.tls }}
{{- $sasl := .Values.kafka.sasl }}
{{- $id := include "covstream.applicationId" . }}
{{- $name := include "covstream.fullname" . }}
{{- $region := .Values.settings.mskIamRegion }}
{{- $secrets := list }}
{{- with $sasl.secret }}
{{- $secrets = append $secrets (dict "parameter" "password" "name" . "key" $sasl.passwordKey) }}
{{- if not $sasl.username }}
{{- $secrets = append $secrets (dict "parameter" "username" "name" . "key" $sasl.usernameKey) }}
{{- end }}
{{- end }}
{{- with $tls.caSecret }}
{{- $secrets = append $secrets (dict "parameter" "ca" "name" . "key" $tls.caKey) }}
{{- end }}
{{- with $tls.clientSecret }}
{{- $secrets = append $secrets (dict "parameter" "cert" "name" . "key" $tls.certificateKey) }}
{{- $secrets = append $secrets (dict "parameter" "key" "name" . "key" $tls.privateKeyKey) }}
{{- end }}
{{- /* The merge group commits as it reads, so deltas that await a checkpoint are not lag. */}}
{{- $lags := list (list (printf "%s.merge" $id) (printf "%s.deltas" $id) $scaling.keda.deltaLag) }}
{{- range include "covstream.inputTopics" . | splitList "," }}
{{- $lags = append $lags (list $id . $scaling.keda.inputLag) }}
{{- end }}
apiVersion: keda.sh/v1alpha1
kind: ScaledObject
metadata: {{- include "covstream.metadata" (list . dict) | nindent 2 }}
spec:
  scaleTargetRef: {name: {{ quote $name }}}
  minReplicaCount: {{ $scaling.minReplicas }}
  maxReplicaCount: {{ $scaling.maxReplicas }}
  advanced:
    horizontalPodAutoscalerConfig:
      behavior: {{- toYaml $scaling.behavior | nindent 8 }}
  triggers:
    {{- range $lags }}
    - type: kafka
      metadata:
        bootstrapServers: {{ quote $.Values.kafka.bootstrapServers }}
        consumerGroup: {{ index . 0 | quote }}
        topic: {{ index . 1 | quote }}
        lagThreshold: {{ index . 2 | int64 | quote }}
        offsetResetPolicy: earliest
        # Leaves out a partition whose offset stands still, as it does behind a last marker.
        excludePersistentLag: "true"
        version: 2.8.0
        {{- if or $tls.enabled $region }}
        tls: enable
        {{- end }}
        {{- if $region }}
        sasl: oauthbearer
        saslTokenProvider: aws_msk_iam
        awsRegion: {{ quote $region }}
        {{- else if $sasl.mechanism }}
        sasl: {{ get (dict "PLAIN" "plaintext" "SCRAM-SHA-256" "scram_sha256" "SCRAM-SHA-512" "scram_sha512") $sasl.mechanism }}
        {{- end }}
      {{- if or $secrets $region }}
      authenticationRef: {name: {{ quote $name }}}
      {{- end }}
    {{- end }}
{{- if or $secrets $region }}
---
apiVersion: keda.sh/v1alpha1
kind: TriggerAuthentication
metadata: {{- include "covstream.metadata" (list . dict) | nindent 2 }}
spec:
  {{- if $region }}
  podIdentity: {provider: aws, identityOwner: {{ $scaling.keda.awsIdentityOwner | default "workload" }}}
  {{- end }}
  {{- with $secrets }}
  secretTargetRef: {{- toYaml . | nindent 4 }}
  {{- end }}
  {{- if and $sasl.mechanism $sasl.username }}
  env:
    - {parameter: username, name: COVSTREAM_KAFKA_SASL_USERNAME, containerName: worker}
  {{- end }}
{{- end }}
{{- end }}
