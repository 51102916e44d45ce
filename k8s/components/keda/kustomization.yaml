apiVersion: kustomize.config.k8s.io/v1alpha1
kind: Component
resources:
  - scalers.yaml
patches:
  # Otherwise each apply would undo the autoscaler's choice.
  - target: {kind: StatefulSet, labelSelector: app.kubernetes.io/name=resetd}
    patch: |-
      - {op: remove, path: /spec/replicas}
