# The embedded log takes one process: never scale this. It has no disruption budget, which could
# only block a node's drain.
apiVersion: apps/v1
kind: StatefulSet
metadata:
  name: resetd
  labels: {app.kubernetes.io/component: all}
spec:
  replicas: 1
  serviceName: resetd
  selector:
    matchLabels: {app.kubernetes.io/name: resetd, app.kubernetes.io/component: all}
  template:
    metadata:
      labels: {app.kubernetes.io/component: all}
    spec:
      terminationGracePeriodSeconds: 90
      containers:
        - name: resetd
          image: resetd
          command: [resetd, run]
          ports:
            - {name: http, containerPort: 8080}
          envFrom:
            - secretRef: {name: resetd-env, optional: true}
          resources:
            requests: {cpu: 250m, memory: 256Mi}
            limits: {memory: 1Gi}
          volumeMounts:
            - {name: data, mountPath: /var/lib/resetd}
            - {name: smtp, mountPath: /etc/resetd/smtp, readOnly: true}
      volumes:
        - name: keys
          secret: {secretName: resetd-keys, defaultMode: 0440}
        - name: smtp
          secret: {secretName: resetd-smtp, defaultMode: 0440}
  volumeClaimTemplates:
    - metadata:
        name: data
      spec:
        accessModes: [ReadWriteOnce]
        resources:
          requests: {storage: 20Gi}
---
apiVersion: v1
kind: Service
metadata:
  name: resetd
spec:
  selector: {app.kubernetes.io/name: resetd, app.kubernetes.io/component: all}
  ports:
    - {name: http, port: 8080, targetPort: http}
---
# The admin API and the dashboard.
apiVersion: v1
kind: Service
metadata:
  name: resetd-admin
spec:
  selector: {app.kubernetes.io/name: resetd, app.kubernetes.io/component: all}
  ports:
    - {name: admin, port: 9090, targetPort: admin}
---
apiVersion: networking.k8s.io/v1
kind: NetworkPolicy
metadata:
  name: resetd
spec:
  podSelector:
    matchLabels: {app.kubernetes.io/name: resetd, app.kubernetes.io/component: all}
  policyTypes: [Ingress, Egress]
  ingress:
    - from:
        - namespaceSelector:
            matchLabels: {resetd/http: allow}
      ports:
        - port: 8080
    - from:
        - namespaceSelector:
            matchLabels: {resetd/admin: allow}
      ports:
        - port: 9090
  egress:
    # HTTPS, the relays and the SIEM.
    - ports:
        - port: 443
        - port: 8443
        - port: 465
        - port: 587
        - port: 6514
        - port: 8088
