apiVersion: apps/v1
kind: Deployment
metadata:
  name: every-server
spec:
  template:
    spec:
      containers:
        - name: resetd
          ports:
            - {name: admin, containerPort: 9090}
          startupProbe:
            httpGet: {path: /healthz, port: admin}
            periodSeconds: 2
            failureThreshold: 150
          # Not /readyz: a restart cures neither a Kafka outage nor a long restore.
          livenessProbe:
            httpGet: {path: /healthz, port: admin}
            timeoutSeconds: 5
            failureThreshold: 6
          readinessProbe:
            httpGet: {path: /readyz, port: admin}
            periodSeconds: 5
            timeoutSeconds: 3
