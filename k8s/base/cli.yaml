# A place to run the operator's commands. Its login controls every account, so it is off until needed.
apiVersion: apps/v1
kind: Deployment
metadata:
  name: resetd-cli
  labels: {app.kubernetes.io/component: cli}
spec:
  replicas: 0
  selector:
    matchLabels: {app.kubernetes.io/name: resetd, app.kubernetes.io/component: cli}
  template:
    metadata:
      labels: {app.kubernetes.io/component: cli}
    spec:
      terminationGracePeriodSeconds: 1
      containers:
        - name: resetd
          image: resetd
          command: [sleep, infinity]
          envFrom:
            - configMapRef: {name: resetd-kafka}
          env:
            - {name: RESETD_KAFKA__PROPERTIES__SASL_USERNAME, value: operator}
            - name: RESETD_KAFKA__PROPERTIES__SASL_PASSWORD
              valueFrom:
                secretKeyRef: {name: operator, key: password}
          resources:
            requests: {cpu: 10m, memory: 64Mi}
            limits: {memory: 1Gi}
      volumes:
        - name: keys
          secret: {secretName: resetd-cli-keys, defaultMode: 0440}
