# Empty for all the numeric fields, or series, that come. Or names such as [temp, dewp], a count,
# or a pointer such as /fields/*.
features: ""

kafka:
  bootstrapServers: kafka:9092
  tls:
    enabled: false
    # An existing Secret with the brokers' CA, in PEM. Without one, public CAs are trusted.
    caSecret: ""
    caKey: ca.crt
    # An existing Secret with a client certificate and key, for mutual TLS.
    clientSecret: ""
    certificateKey: tls.crt
    privateKeyKey: tls.key
  sasl:
    # PLAIN, SCRAM-SHA-256 or SCRAM-SHA-512. Empty for no SASL.
    mechanism: ""
    # An existing Secret with the credentials.
    secret: ""
    usernameKey: username
    passwordKey: password
    # For a Secret that holds only the password.
    username: ""
  # Other librdkafka properties, such as `client.rack: a`. Pass secret ones through extraEnv.
  properties: {}

# The worker's settings in camelCase: `streamTtl: 7d` sets COVSTREAM_STREAM_TTL.
# One that is absent or empty keeps the worker's default.
settings:
  # The consumer group and the prefix of the topics. Empty for the release's name.
  applicationId: ""
  # Also publish the covariance of the latest 90s, 15m, 1h, 7d...
  window: ""
  # Also weigh recent rows more (halfLife: 1h), or forecast the next period (forecast: 1d).
  # For one reading a record, such as ticks keyed by symbol (docs/reference/sampling.md):
  #   {seriesField: "@key", valueField: price, stream: prices, sample: 1m, change: log-return}
  # To be told when a stream is abnormal, and which feature is to blame: anomalyRate: 0.01
  httpPort: 9464

# A table from `covstream calibrate`. Giving one selects calibrated bounds.
calibration:
  # The table itself: --set-file calibration.table=FILE
  table: ""
  # Or an existing ConfigMap that holds it under `key`.
  configMap: ""
  key: table.json

image:
  # Build the Dockerfile and push it to a registry of yours.
  repository: covstream
  # Empty for the chart's appVersion. A digest wins over the tag.
  tag: ""
  digest: ""
  pullPolicy: IfNotPresent
imagePullSecrets: []

# Not used under autoscaling. Workers beyond the partition count stand by.
replicas: 2
strategy:
  type: RollingUpdate
  rollingUpdate: {maxSurge: 1, maxUnavailable: 0}
# A worker needs up to about 25 s to commit, checkpoint and leave its groups.
terminationGracePeriodSeconds: 60

# A worker has one busy thread, and the Kafka client's beside it. A CPU limit only adds latency.
# It admits as many streams as its memory limit holds (docs/reference/operations.md#memory).
resources:
  requests: {cpu: 1, memory: 2Gi}
  limits: {memory: 2Gi}

# Start-up and liveness ask /healthz, which follows the loop and stays up while Kafka is down.
# Readiness asks /readyz, which fails while a worker joins its groups or restores.
probes:
  startup: {periodSeconds: 2, timeoutSeconds: 5, failureThreshold: 150}
  liveness: {periodSeconds: 10, timeoutSeconds: 5, failureThreshold: 6}
  readiness: {periodSeconds: 5, timeoutSeconds: 5, failureThreshold: 3}

podSecurityContext:
  runAsNonRoot: true
  runAsUser: 10001
  runAsGroup: 10001
  fsGroup: 10001
  seccompProfile: {type: RuntimeDefault}
securityContext:
  allowPrivilegeEscalation: false
  readOnlyRootFilesystem: true
  capabilities: {drop: [ALL]}

serviceAccount:
  create: true
  name: ""
  annotations: {}

podDisruptionBudget:
  enabled: true
  maxUnavailable: 1

# The chart adds the labelSelector where it is absent.
topologySpreadConstraints:
  - {topologyKey: kubernetes.io/hostname, maxSkew: 1, whenUnsatisfiable: ScheduleAnyway}
  - {topologyKey: topology.kubernetes.io/zone, maxSkew: 1, whenUnsatisfiable: ScheduleAnyway}

autoscaling:
  # keda scales on consumer lag, hpa on CPU. Empty for neither.
  mode: ""
  minReplicas: 2
  # No use beyond the partition count.
  maxReplicas: 6
  # Each step moves state between workers, so shrink slowly.
  behavior:
    scaleDown:
      stabilizationWindowSeconds: 600
      policies: [{type: Pods, value: 1, periodSeconds: 300}]
  hpa:
    cpuUtilization: 80
  keda:
    # Unread offsets per worker. Transaction markers leave a few on each partition even at rest.
    inputLag: 100000
    deltaLag: 2000
    # With settings.mskIamRegion, whose IAM role KEDA logs in as: the workload's, or keda's own.
    awsIdentityOwner: workload

# `covstream serve`: the web page, snapshots over HTTP, and gauges for Grafana (docs/reference/serve.md). It has no login.
serve:
  enabled: false
  # Names or patterns of the streams that get gauges, and the features to show. Empty for all.
  streams: []
  features: []
  maxSeries: 10000
  port: 9465
  replicas: 1
  # It holds every stream's latest snapshot.
  resources:
    requests: {cpu: 200m, memory: 1Gi}
    limits: {memory: 1Gi}
  # The page has no login: whoever can reach this host sees every stream. Add one with your
  # ingress controller's annotations, or keep the host on a private network.
  ingress:
    enabled: false
    className: ""
    host: ""
    path: /
    # An existing Secret with the host's certificate.
    tlsSecret: ""
    annotations: {}

# kube-prometheus-stack reads only the monitors and rules with its own label: {release: ITS-RELEASE}.
serviceMonitor:
  enabled: false
  interval: 15s
  labels: {}
prometheusRule:
  enabled: false
  labels: {}
  # Names of alerts to leave out.
  without: []
  # Also alert on each pair whose recent correlation has left its long-run one. It needs
  # serve.enabled and settings.window.
  correlationChanges: false
# A ConfigMap for Grafana's dashboard sidecar. One release per Grafana is enough.
dashboard:
  enabled: false
  labels: {grafana_dashboard: "1"}
  annotations: {}

networkPolicy:
  enabled: false
  # Who may reach the HTTP ports, those of `serve` included. By default, the pods of this namespace.
  ingressFrom:
    - podSelector: {}
  # Allowed besides DNS. It must cover every broker's advertised port, and any schema registry.
  egress:
    - ports: [{port: 9092}, {port: 9093}]

nameOverride: ""
fullnameOverride: ""
commonLabels: {}
podLabels: {}
podAnnotations: {}
serviceAnnotations: {}
priorityClassName: ""
nodeSelector: {}
tolerations: []
affinity: {}
extraEnv: []
extraEnvFrom: []
extraVolumes: []
extraVolumeMounts: []
initContainers: []
extraContainers: []
