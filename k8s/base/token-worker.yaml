apiVersion: apps/v1
kind: StatefulSet
metadata:
  name: resetd-token-worker
  labels: {app.kubernetes.io/component: token-worker}
spec:
  replicas: 2
  selector:
    matchLabels: {app.kubernetes.io/name: resetd, app.kubernetes.io/component: token-worker}
  template:
    metadata:
      labels: {app.kubernetes.io/component: token-worker}
    spec:
      topologySpreadConstraints:
        - maxSkew: 1
          topologyKey: kubernetes.io/hostname
          whenUnsatisfiable: ScheduleAnyway
          labelSelector:
            matchLabels: {app.kubernetes.io/name: resetd, app.kubernetes.io/component: token-worker}
      containers:
        - name: resetd
          image: resetd
          command: [resetd-token-worker]
          envFrom:
            - configMapRef: {name: resetd-kafka}
            - configMapRef: {name: resetd-directory}
            - secretRef: {name: resetd-directory}
            - secretRef: {name: resetd-token-worker-env, optional: true}
          env:
            - {name: RESETD_KAFKA__PROPERTIES__SASL_USERNAME, value: resetd-token-worker}
            - name: RESETD_KAFKA__PROPERTIES__SASL_PASSWORD
              valueFrom:
                secretKeyRef: {name: resetd-token-worker, key: password}
          resources:
            requests: {cpu: 250m, memory: 256Mi}
            limits: {memory: 1Gi}
      volumes:
        - name: keys
          secret: {secretName: resetd-token-worker-keys, defaultMode: 0440}
  volumeClaimTemplates:
    - metadata:
        name: data
      spec:
        accessModes: [ReadWriteOnce]
        resources:
          requests: {storage: 10Gi}
---
apiVersion: policy/v1
kind: PodDisruptionBudget
metadata:
  name: resetd-token-worker
spec:
  maxUnavailable: 1
  unhealthyPodEvictionPolicy: AlwaysAllow
  selector:
    matchLabels: {app.kubernetes.io/name: resetd, app.kubernetes.io/component: token-worker}
---
apiVersion: networking.k8s.io/v1
kind: NetworkPolicy
metadata:
  name: resetd-token-worker
spec:
  podSelector:
    matchLabels: {app.kubernetes.io/name: resetd, app.kubernetes.io/component: token-worker}
  policyTypes: [Egress]
  egress:
    # The directory and reputation lists.
    - ports:
        - port: 443
        - port: 8443
