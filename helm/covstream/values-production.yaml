# A secured three-broker cluster, with the Prometheus Operator, Grafana's sidecar and KEDA.
# It renders as it is. Put in your own features, address, Secrets and image.
features: [temp, dewp, humid, pressure]

kafka:
  # Fully qualified, because KEDA connects from its own namespace.
  bootstrapServers: kafka-bootstrap.kafka.svc:9093
  tls:
    enabled: true
    caSecret: kafka-ca
  sasl:
    mechanism: SCRAM-SHA-512
    secret: covstream-kafka

settings:
  # The most workers that can ever share the merge step.
  partitions: 12
  replicationFactor: 3
  window: 1h

resources:
  requests: {cpu: 1500m, memory: 4Gi}
  limits: {memory: 4Gi}

autoscaling:
  mode: keda
  minReplicas: 3
  maxReplicas: 12

# kube-prometheus-stack ignores both unless `release` names its own Helm release.
serviceMonitor:
  enabled: true
  labels: {release: kube-prometheus-stack}
prometheusRule:
  enabled: true
  labels: {release: kube-prometheus-stack}
dashboard:
  enabled: true

networkPolicy:
  enabled: true
  ingressFrom:
    - namespaceSelector:
        matchLabels: {kubernetes.io/metadata.name: monitoring}
  egress:
    - to:
        - namespaceSelector:
            matchLabels: {kubernetes.io/metadata.name: kafka}
      ports: [{port: 9093}]
