# What every resetd pod has, on Kafka or on the embedded log.
apiVersion: kustomize.config.k8s.io/v1alpha1
kind: Component
images:
  - name: resetd
    newName: registry.example.com/resetd
    newTag: 0.1.0
resources:
  - network.yaml
configMapGenerator:
  - name: resetd
    files: [resetd.toml]
patches:
  - path: pod.yaml
    target: {kind: Deployment|StatefulSet}
  - path: probes.yaml
    target: {kind: Deployment|StatefulSet, labelSelector: app.kubernetes.io/component!=cli}
labels:
  - pairs: {app.kubernetes.io/name: resetd}
    includeTemplates: true
