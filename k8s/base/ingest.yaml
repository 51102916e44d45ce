apiVersion: apps/v1
kind: Deployment
metadata:
  name: resetd-ingest
  labels: {app.kubernetes.io/component: ingest}
spec:
  replicas: 2
  strategy:
    rollingUpdate: {maxUnavailable: 0, maxSurge: 1}
  selector:
    matchLabels: {app.kubernetes.io/name: resetd, app.kubernetes.io/component: ingest}
  template:
    metadata:
      labels: {app.kubernetes.io/component: ingest}
    spec:
      # The preStop pause, and then the 80 s that resetd gives itself.
      terminationGracePeriodSeconds: 100
      topologySpreadConstraints:
        - maxSkew: 1
          topologyKey: kubernetes.io/hostname
          whenUnsatisfiable: ScheduleAnyway
          labelSelector:
            matchLabels: {app.kubernetes.io/name: resetd, app.kubernetes.io/component: ingest}
      containers:
        - name: resetd
          image: resetd
          command: [resetd-ingest]
          ports:
            - {name: http, containerPort: 8080}
          envFrom:
            - configMapRef: {name: resetd-kafka}
            - configMapRef: {name: resetd-directory}
            - secretRef: {name: resetd-directory}
            - secretRef: {name: resetd-ingest-env, optional: true}
          env:
            - {name: RESETD_KAFKA__PROPERTIES__SASL_USERNAME, value: resetd-ingest}
            - name: RESETD_KAFKA__PROPERTIES__SASL_PASSWORD
              valueFrom:
                secretKeyRef: {name: resetd-ingest, key: password}
          resources:
            requests: {cpu: 250m, memory: 128Mi}
            limits: {memory: 512Mi}
          lifecycle:
            # Goes on serving until the load balancers have heard that it is leaving.
            preStop:
              exec: {command: [sleep, "10"]}
      volumes:
        - name: keys
          secret: {secretName: resetd-ingest-keys, defaultMode: 0440}
---
apiVersion: v1
kind: Service
metadata:
  name: resetd-ingest
spec:
  selector: {app.kubernetes.io/name: resetd, app.kubernetes.io/component: ingest}
  ports:
    - {name: http, port: 8080, targetPort: http}
---
apiVersion: policy/v1
kind: PodDisruptionBudget
metadata:
  name: resetd-ingest
spec:
  maxUnavailable: 1
  unhealthyPodEvictionPolicy: AlwaysAllow
  selector:
    matchLabels: {app.kubernetes.io/name: resetd, app.kubernetes.io/component: ingest}
---
apiVersion: networking.k8s.io/v1
kind: NetworkPolicy
metadata:
  name: resetd-ingest
spec:
  podSelector:
    matchLabels: {app.kubernetes.io/name: resetd, app.kubernetes.io/component: ingest}
  policyTypes: [Ingress, Egress]
  ingress:
    - from:
        - namespaceSelector:
            matchLabels: {resetd/http: allow}
      ports:
        - port: 8080
  egress:
    # The directory, a CAPTCHA provider and reputation lists.
    - ports:
        - port: 443
        - port: 8443
