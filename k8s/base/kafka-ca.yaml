apiVersion: apps/v1
kind: Deployment
metadata:
  name: every-workload
spec:
  template:
    spec:
      containers:
        - name: resetd
          volumeMounts:
            - {name: kafka-ca, mountPath: /etc/resetd/kafka, readOnly: true}
      volumes:
        - name: kafka-ca
          secret:
            secretName: kafka-cluster-ca-cert
            items:
              - {key: ca.crt, path: ca.crt}
