# The four stages on Kafka. See docs/deployment.md.
apiVersion: kustomize.config.k8s.io/v1beta1
kind: Kustomization
resources:
  - base
# Each overlay is the base and one of these. They combine:
# components:
#   - components/strimzi
#   - components/keda
#   - components/prometheus
