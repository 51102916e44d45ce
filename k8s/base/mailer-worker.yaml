apiVersion: apps/v1
kind: StatefulSet
metadata:
  name: resetd-mailer-worker
  labels: {app.kubernetes.io/component: mailer-worker}
spec:
  replicas: 2
  selector:
    matchLabels: {app.kubernetes.io/name: resetd, app.kubernetes.io/component: mailer-worker}
  template:
    metadata:
      labels: {app.kubernetes.io/component: mailer-worker}
    spec:
      topologySpreadConstraints:
        - maxSkew: 1
          topologyKey: kubernetes.io/hostname
          whenUnsatisfiable: ScheduleAnyway
          labelSelector:
            matchLabels: {app.kubernetes.io/name: resetd, app.kubernetes.io/component: mailer-worker}
      containers:
        - name: resetd
          image: resetd
          command: [resetd-mailer-worker]
          envFrom:
            - configMapRef: {name: resetd-kafka}
            - secretRef: {name: resetd-mailer-worker-env, optional: true}
          env:
            - {name: RESETD_KAFKA__PROPERTIES__SASL_USERNAME, value: resetd-mailer-worker}
            - name: RESETD_KAFKA__PROPERTIES__SASL_PASSWORD
              valueFrom:
                secretKeyRef: {name: resetd-mailer-worker, key: password}
          resources:
            requests: {cpu: 100m, memory: 128Mi}
            limits: {memory: 512Mi}
          volumeMounts:
            - {name: smtp, mountPath: /etc/resetd/smtp, readOnly: true}
      volumes:
        - name: keys
          secret: {secretName: resetd-mailer-worker-keys, defaultMode: 0440}
        - name: smtp
          secret: {secretName: resetd-smtp, defaultMode: 0440}
  volumeClaimTemplates:
    - metadata:
        name: data
      spec:
        accessModes: [ReadWriteOnce]
        resources:
          requests: {storage: 1Gi}
---
apiVersion: policy/v1
kind: PodDisruptionBudget
metadata:
  name: resetd-mailer-worker
spec:
  maxUnavailable: 1
  unhealthyPodEvictionPolicy: AlwaysAllow
  selector:
    matchLabels: {app.kubernetes.io/name: resetd, app.kubernetes.io/component: mailer-worker}
---
apiVersion: networking.k8s.io/v1
kind: NetworkPolicy
metadata:
  name: resetd-mailer-worker
spec:
  podSelector:
    matchLabels: {app.kubernetes.io/name: resetd, app.kubernetes.io/component: mailer-worker}
  policyTypes: [Egress]
  egress:
    # The relays.
    - ports:
        - port: 465
        - port: 587
