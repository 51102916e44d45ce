# One pod on the embedded log and the built-in directory, with no Kafka.
apiVersion: kustomize.config.k8s.io/v1beta1
kind: Kustomization
resources:
  - resetd.yaml
components:
  - ../../common
  # - ../../components/prometheus
