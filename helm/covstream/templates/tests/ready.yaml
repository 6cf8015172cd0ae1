apiVersion: v1
kind: Pod
metadata:
  name: {{ include "covstream.fullname" . | trunc 58 | trimSuffix "-" }}-test
  namespace: {{ .Release.Namespace | quote }}
  labels: {{- include "covstream.labels" (list . (dict "app.kubernetes.io/component" "test")) | nindent 4 }}
  annotations:
    helm.sh/hook: test
    helm.sh/hook-delete-policy: before-hook-creation
spec:
  restartPolicy: Never
  automountServiceAccountToken: false
  enableServiceLinks: false
  securityContext: {{- toYaml .Values.podSecurityContext | nindent 4 }}
  {{- include "covstream.passThrough" (list . "imagePullSecrets" "nodeSelector" "tolerations") | nindent 2 }}
  containers:
    - name: ready
      image: {{ include "covstream.image" . | quote }}
      imagePullPolicy: {{ .Values.image.pullPolicy }}
      command:
        - python
        - -c
        - |
          from urllib.request import urlopen
          service = "http://{{ include "covstream.fullname" . }}:{{ .Values.settings.httpPort }}"
          urlopen(service + "/readyz", timeout=10)
          assert b"covstream_build_info" in urlopen(service + "/metrics", timeout=10).read()
          print("A worker has joined its groups, restored its streams and serves metrics.")
      resources:
        requests: {cpu: 50m, memory: 64Mi}
        limits: {memory: 64Mi}
      securityContext: {{- toYaml .Values.securityContext | nindent 8 }}
