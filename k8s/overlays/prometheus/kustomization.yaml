# The base, with the Prometheus Operator's monitor and rules, and the dashboard.
apiVersion: kustomize.config.k8s.io/v1beta1
kind: Kustomization
resources:
  - ../../base
components:
  - ../../components/prometheus
