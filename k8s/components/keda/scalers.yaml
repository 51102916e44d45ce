# Each scaler logs in as the stage that it watches, whose Read rights include Describe.
# Replicas beyond kafka.partitions would stand idle.
apiVersion: keda.sh/v1alpha1
kind: ScaledObject
metadata:
  name: resetd-token-worker
spec:
  scaleTargetRef: {apiVersion: apps/v1, kind: StatefulSet, name: resetd-token-worker}
  minReplicaCount: 2
  maxReplicaCount: 6
  advanced:
    horizontalPodAutoscalerConfig:
      behavior:
        # A partition that moves must be restored first, so shrink slowly.
        scaleDown:
          stabilizationWindowSeconds: 900
          policies:
            - {type: Pods, value: 1, periodSeconds: 300}
  triggers:
    - type: kafka
      authenticationRef: {name: resetd-token-worker}
      metadata:
        bootstrapServersFromEnv: RESETD_KAFKA__BROKERS
        consumerGroup: reset.admission
        topic: reset.requested
        lagThreshold: "1000"
        offsetResetPolicy: earliest
        excludePersistentLag: "true"
        sasl: scram_sha512
        tls: enable
    - type: kafka
      authenticationRef: {name: resetd-token-worker}
      metadata:
        bootstrapServersFromEnv: RESETD_KAFKA__BROKERS
        consumerGroup: reset.accounts
        topic: reset.commands
        lagThreshold: "1000"
        offsetResetPolicy: earliest
        excludePersistentLag: "true"
        sasl: scram_sha512
        tls: enable
---
apiVersion: keda.sh/v1alpha1
kind: TriggerAuthentication
metadata:
  name: resetd-token-worker
spec:
  env:
    - {parameter: username, name: RESETD_KAFKA__PROPERTIES__SASL_USERNAME, containerName: resetd}
  secretTargetRef:
    - {parameter: password, name: resetd-token-worker, key: password}
    - {parameter: ca, name: kafka-cluster-ca-cert, key: ca.crt}
---
apiVersion: keda.sh/v1alpha1
kind: ScaledObject
metadata:
  name: resetd-mailer-worker
spec:
  scaleTargetRef: {apiVersion: apps/v1, kind: StatefulSet, name: resetd-mailer-worker}
  minReplicaCount: 2
  maxReplicaCount: 6
  advanced:
    horizontalPodAutoscalerConfig:
      behavior:
        # A partition that moves must be restored first, so shrink slowly.
        scaleDown:
          stabilizationWindowSeconds: 900
          policies:
            - {type: Pods, value: 1, periodSeconds: 300}
  triggers:
    - type: kafka
      authenticationRef: {name: resetd-mailer-worker}
      metadata:
        bootstrapServersFromEnv: RESETD_KAFKA__BROKERS
        consumerGroup: reset.mailer
        topic: reset.mail
        lagThreshold: "500"
        offsetResetPolicy: earliest
        excludePersistentLag: "true"
        sasl: scram_sha512
        tls: enable
---
apiVersion: keda.sh/v1alpha1
kind: TriggerAuthentication
metadata:
  name: resetd-mailer-worker
spec:
  env:
    - {parameter: username, name: RESETD_KAFKA__PROPERTIES__SASL_USERNAME, containerName: resetd}
  secretTargetRef:
    - {parameter: password, name: resetd-mailer-worker, key: password}
    - {parameter: ca, name: kafka-cluster-ca-cert, key: ca.crt}
---
apiVersion: keda.sh/v1alpha1
kind: ScaledObject
metadata:
  name: resetd-audit-sink
spec:
  scaleTargetRef: {apiVersion: apps/v1, kind: StatefulSet, name: resetd-audit-sink}
  minReplicaCount: 2
  maxReplicaCount: 6
  advanced:
    horizontalPodAutoscalerConfig:
      behavior:
        # A partition that moves must be restored first, so shrink slowly.
        scaleDown:
          stabilizationWindowSeconds: 900
          policies:
            - {type: Pods, value: 1, periodSeconds: 300}
  # Not reset.detector, whose position means nothing, nor the forwarders' groups, which only a SIEM holds back.
  triggers:
    - type: kafka
      authenticationRef: {name: resetd-audit-sink}
      metadata:
        bootstrapServersFromEnv: RESETD_KAFKA__BROKERS
        consumerGroup: reset.audit
        topic: reset.events
        lagThreshold: "10000"
        offsetResetPolicy: earliest
        excludePersistentLag: "true"
        sasl: scram_sha512
        tls: enable
---
apiVersion: keda.sh/v1alpha1
kind: TriggerAuthentication
metadata:
  name: resetd-audit-sink
spec:
  env:
    - {parameter: username, name: RESETD_KAFKA__PROPERTIES__SASL_USERNAME, containerName: resetd}
  secretTargetRef:
    - {parameter: password, name: resetd-audit-sink, key: password}
    - {parameter: ca, name: kafka-cluster-ca-cert, key: ca.crt}
