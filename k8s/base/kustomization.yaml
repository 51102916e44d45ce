apiVersion: kustomize.config.k8s.io/v1beta1
kind: Kustomization
resources:
  - ingest.yaml
  - token-worker.yaml
  - mailer-worker.yaml
  - audit-sink.yaml
  - cli.yaml
  - shared.yaml
components:
  - ../common
configMapGenerator:
  - name: resetd-kafka
    envs: [kafka.env]
  # Not in resetd.toml: every process that knows the URL demands the secret too.
  - name: resetd-directory
    envs: [directory.env]
patches:
  - path: kafka-ca.yaml
    target: {kind: Deployment|StatefulSet}
  - path: worker.yaml
    target: {kind: StatefulSet}
