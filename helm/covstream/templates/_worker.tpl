{{/* The worker's environment. It stands in the pod template, so any change rolls the workers. */}}
{{- define "covstream.env" -}}
{{- $tls := .Values.kafka.tls }}
{{- $sasl := .Values.kafka.sasl }}
{{- if and (or $tls.caSecret $tls.clientSecret) (not $tls.enabled) }}
{{- fail "kafka.tls names a Secret, but kafka.tls.enabled is false" }}
{{- end }}
{{- if ne (empty $sasl.mechanism) (empty $sasl.secret) }}
{{- fail "kafka.sasl.mechanism and kafka.sasl.secret go together: set both or neither" }}
{{- end }}

{{- $settings := deepCopy .Values.settings }}
{{- $_ := set $settings "applicationId" (include "covstream.applicationId" .) }}
{{- $_ = set $settings "bootstrapServers" .Values.kafka.bootstrapServers }}
{{- $_ = set $settings "features" .Values.features }}
{{- if or .Values.calibration.table .Values.calibration.configMap }}
{{- $_ = set $settings "bounds" ($settings.bounds | default "calibrated") }}
{{- $_ = set $settings "calibrationFile" (printf "/etc/covstream/calibration/%s" .Values.calibration.key) }}
{{- end }}
{{- if and (eq (toString $settings.bounds) "calibrated") (not $settings.calibrationFile) }}
{{- fail "settings.bounds=calibrated needs calibration.table, calibration.configMap or settings.calibrationFile" }}
{{- end }}

{{- $kafka := dict }}
{{- if $tls.enabled }}{{ $_ = set $kafka "security.protocol" "SSL" }}{{ end }}
{{- if $tls.caSecret }}
{{- $_ = set $kafka "ssl.ca.location" (printf "/etc/covstream/ca/%s" $tls.caKey) }}
{{- end }}
{{- if $tls.clientSecret }}
{{- $_ = set $kafka "ssl.certificate.location" (printf "/etc/covstream/client/%s" $tls.certificateKey) }}
{{- $_ = set $kafka "ssl.key.location" (printf "/etc/covstream/client/%s" $tls.privateKeyKey) }}
{{- end }}
{{- if $sasl.mechanism }}
{{- $_ = set $kafka "security.protocol" ($tls.enabled | ternary "SASL_SSL" "SASL_PLAINTEXT") }}
{{- $_ = set $kafka "sasl.mechanism" $sasl.mechanism }}
{{- $_ = set $kafka "sasl.username" $sasl.username }}
{{- end }}
{{- range $name, $value := .Values.kafka.properties }}{{ $_ = set $kafka $name $value }}{{ end }}

{{- $plain := dict "NUMBA_NUM_THREADS" 1 "OMP_NUM_THREADS" 1 "OPENBLAS_NUM_THREADS" 1 }}
{{- range $name, $value := $settings }}
{{- $_ = set $plain (printf "COVSTREAM_%s" (snakecase $name | upper)) $value }}
{{- end }}
{{- range $name, $value := $kafka }}
{{- $_ = set $plain (printf "COVSTREAM_KAFKA_%s" (replace "." "_" $name | upper)) $value }}
{{- end }}

{{- $env := dict }}
{{- range $name, $value := $plain }}
{{- /* toJson, because printing turns 1000000 into 1e+06. */}}
{{- $text := or (kindIs "string" $value) (kindIs "slice" $value) | ternary (join "," $value) (toJson $value) }}
{{- if and $text (not (kindIs "invalid" $value)) }}
{{- $_ = set $env $name (dict "name" $name "value" (include "covstream.literal" $text)) }}
{{- end }}
{{- end }}
{{- if $sasl.mechanism }}
{{- range $name, $key := dict "COVSTREAM_KAFKA_SASL_USERNAME" $sasl.usernameKey "COVSTREAM_KAFKA_SASL_PASSWORD" $sasl.passwordKey }}
{{- if not (hasKey $env $name) }}
{{- $_ = set $env $name (dict "name" $name "valueFrom" (dict "secretKeyRef" (dict "name" $sasl.secret "key" $key))) }}
{{- end }}
{{- end }}
{{- end }}

{{- /* extraEnv comes last, in its own order, and replaces a variable of the same name. */}}
{{- range .Values.extraEnv }}{{ $_ = unset $env .name }}{{ end }}
{{- $list := list }}
{{- range $env }}{{ $list = append $list . }}{{ end }}
{{- concat $list (.Values.extraEnv | default list) | toYaml }}
{{- end }}

{{/* Kubernetes expands $(NAME), and turns $$ into $. KEDA does neither, so other text stays as it is. */}}
{{- define "covstream.literal" -}}
{{ regexMatch `\$[$(]` . | ternary (replace "$" "$$" .) . }}
{{- end }}

{{/* The volumes that are mounted under /etc/covstream, by name. */}}
{{- define "covstream.files" -}}
{{- $tls := .Values.kafka.tls }}
{{- $calibration := .Values.calibration }}
{{- if and $calibration.table $calibration.configMap }}
{{- fail "set calibration.table or calibration.configMap, not both" }}
{{- end }}
{{- with $tls.caSecret }}
ca:
  secret:
    secretName: {{ quote . }}
    items:
      - {key: {{ quote $tls.caKey }}, path: {{ quote $tls.caKey }}}
{{- end }}
{{- with $tls.clientSecret }}
client:
  secret:
    secretName: {{ quote . }}
    defaultMode: 0440
{{- end }}
{{- if or $calibration.table $calibration.configMap }}
calibration:
  configMap:
    name: {{ $calibration.configMap | default (printf "%s-calibration" (include "covstream.fullname" .)) | quote }}
{{- end }}
{{- end }}
