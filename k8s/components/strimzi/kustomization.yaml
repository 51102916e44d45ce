apiVersion: kustomize.config.k8s.io/v1alpha1
kind: Component
resources:
  - topics.yaml
  - users.yaml
patches:
  # The name of your Kafka resource.
  - target: {group: kafka.strimzi.io, kind: KafkaTopic|KafkaUser}
    patch: |-
      - {op: add, path: /metadata/labels, value: {strimzi.io/cluster: kafka}}
