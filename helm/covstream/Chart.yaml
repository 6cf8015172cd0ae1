apiVersion: v2
name: covstream
description: Streaming covariance with conformal bounds, exactly once, on Apache Kafka
type: application
version: 0.3.0
appVersion: 0.3.0
kubeVersion: ">=1.27.0-0"
keywords: [kafka, covariance, stream-processing]
