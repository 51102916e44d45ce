apiVersion: apps/v1
kind: StatefulSet
metadata:
  name: resetd-audit-sink
  labels: {app.kubernetes.io/component: audit-sink}
spec:
  replicas: 2
  selector:
    matchLabels: {app.kubernetes.io/name: resetd, app.kubernetes.io/component: audit-sink}
  template:
    metadata:
      labels: {app.kubernetes.io/component: audit-sink}
    spec:
      topologySpreadConstraints:
        - maxSkew: 1
          topologyKey: kubernetes.io/hostname
          whenUnsatisfiable: ScheduleAnyway
          labelSelector:
            matchLabels: {app.kubernetes.io/name: resetd, app.kubernetes.io/component: audit-sink}
      containers:
        - name: resetd
          image: resetd
          command: [resetd-audit-sink]
          envFrom:
            - configMapRef: {name: resetd-kafka}
            - secretRef: {name: resetd-audit-sink-env, optional: true}
          env:
            - {name: RESETD_KAFKA__PROPERTIES__SASL_USERNAME, value: resetd-audit-sink}
            - name: RESETD_KAFKA__PROPERTIES__SASL_PASSWORD
              valueFrom:
                secretKeyRef: {name: resetd-audit-sink, key: password}
          resources:
            requests: {cpu: 100m, memory: 256Mi}
            limits: {memory: 1Gi}
      volumes:
        - name: keys
          projected:
            defaultMode: 0440
            sources:
              - secret: {name: resetd-audit-sink-keys}
              # Create it only to rotate callers' keys over the admin API.
              - secret:
                  name: resetd-audit-sink-callers
                  optional: true
                  items:
                    - {key: callers.key, path: callers.key}
  volumeClaimTemplates:
    - metadata:
        name: data
      spec:
        accessModes: [ReadWriteOnce]
        resources:
          requests: {storage: 20Gi}
---
# The admin API and the console.
apiVersion: v1
kind: Service
metadata:
  name: resetd-admin
spec:
  selector: {app.kubernetes.io/name: resetd, app.kubernetes.io/component: audit-sink}
  ports:
    - {name: admin, port: 9090, targetPort: admin}
---
apiVersion: policy/v1
kind: PodDisruptionBudget
metadata:
  name: resetd-audit-sink
spec:
  maxUnavailable: 1
  unhealthyPodEvictionPolicy: AlwaysAllow
  selector:
    matchLabels: {app.kubernetes.io/name: resetd, app.kubernetes.io/component: audit-sink}
---
apiVersion: networking.k8s.io/v1
kind: NetworkPolicy
metadata:
  name: resetd-audit-sink
spec:
  podSelector:
    matchLabels: {app.kubernetes.io/name: resetd, app.kubernetes.io/component: audit-sink}
  policyTypes: [Ingress, Egress]
  ingress:
    - from:
        - namespaceSelector:
            matchLabels: {resetd/admin: allow}
      ports:
        - port: 9090
  egress:
    # The alert webhook and the SIEM: HTTPS, syslog over TLS, and Splunk's collector.
    - ports:
        - port: 443
        - port: 6514
        - port: 8088
