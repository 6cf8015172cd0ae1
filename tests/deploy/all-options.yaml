# On top of values-production.yaml, this turns on every option but the HPA.
features: 2
kafka:
  tls: {caKey: root.pem, clientSecret: client, certificateKey: user.crt, privateKeyKey: user.key}
  sasl: {username: worker, passwordKey: secret}
  properties: {client.rack: a, fetch.max.bytes: 10000000, socket.keepalive.enable: true}
settings:
  applicationId: risk
  maxFeatures: 2048
  featureTtl: 1d
  inputTopics: [trades, quotes]
  outputTopic: covariances
  matrixTopic: wide
  anomalyTopic: events
  deadLetterTopic: refused
  inputFormat: f64
  keyField: book
  timeField: /meta/time
  timeFormat: "%d.%m.%Y %H:%M"
  seriesField: "@key"
  valueField: price
  rowsField: /data
  stream: book
  where: [type=trade, side!=none]
  missing: [-9999, temp=n/a]
  sample: 100ms
  fill: 5m
  grace: 10s
  change: log-return
  maxGap: 1h
  timeZone: America/New_York
  dayStart: 17:00
  weekStart: monday
  incompleteRows: skip
  schemaRegistryUrl: http://registry:8081
  maxRecordBytes: 2000000
  alpha: 0.1
  window: 15m
  halfLife: 1h
  forecast: 1d
  futureAllowance: 1m
  anomalyRate: 0.01
  anomalyBaseline: 2000000
  anomalyOutput: alarms
  commitIntervalMs: 50
  snapshotIntervalMs: 0
  checkpointIntervalMs: 60000
  maxStreams: 1000000
  memoryLimit: 1500Mi
  streamTtl: 7d
  onInputGap: continue
  manageTopics: false
  deltaPartitions: 12
  startupTimeout: 5m
  mskIamRegion: eu-west-1
  httpHost: 127.0.0.1
  httpPort: 8080
  logLevel: DEBUG
calibration: {table: '{"calibration_table": 1}', key: risk.json}
image:
  repository: team/covstream
  digest: sha256:0000000000000000000000000000000000000000000000000000000000000000
  pullPolicy: Always
imagePullSecrets: [{name: pull}]
strategy: {type: Recreate}
terminationGracePeriodSeconds: 90
probes: {startup: {initialDelaySeconds: 1}}
serviceAccount: {name: risk, annotations: {team: risk}}
podDisruptionBudget: {maxUnavailable: 25%}
topologySpreadConstraints:
  - topologyKey: rack
    maxSkew: 2
    whenUnsatisfiable: DoNotSchedule
    labelSelector: {matchLabels: {team: risk}}
serve:
  enabled: true
  streams: [-a, $(HOME)]
  features: [x0]
  maxSeries: 2000000
  port: 8081
  ingress:
    enabled: true
    className: inner
    host: plant.example
    path: /risk/
    tlsSecret: page
    annotations: {owner: risk}
serviceMonitor: {interval: 1m, labels: {release: prometheus}}
prometheusRule: {labels: {release: prometheus}, without: [CovstreamSlow], correlationChanges: true}
dashboard: {annotations: {grafana_folder: Risk}}
nameOverride: cov
fullnameOverride: risk-cov
commonLabels: {team: risk}
podLabels: {tier: "1"}
podAnnotations: {owner: risk}
serviceAnnotations: {owner: risk}
priorityClassName: high
nodeSelector: {pool: compute}
tolerations: [{key: compute, operator: Exists}]
affinity:
  nodeAffinity:
    requiredDuringSchedulingIgnoredDuringExecution:
      nodeSelectorTerms: [{matchExpressions: [{key: pool, operator: Exists}]}]
extraEnv: [{name: OMP_NUM_THREADS, value: "2"}]
extraEnvFrom: [{secretRef: {name: more}}]
extraVolumes: [{name: more, configMap: {name: more}}]
extraVolumeMounts: [{name: more, mountPath: /etc/more, readOnly: true}]
initContainers:
  - name: before
    image: before:1
    securityContext: &restricted {allowPrivilegeEscalation: false, capabilities: {drop: [ALL]}}
extraContainers:
  - {name: beside, image: "beside:1", securityContext: *restricted}
