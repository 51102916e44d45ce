apiVersion: v1
kind: Service
metadata:
  name: resetd-workers
spec:
  clusterIP: None
  selector: {app.kubernetes.io/name: resetd}
  ports:
    - {name: admin, port: 9090, targetPort: admin}
---
apiVersion: networking.k8s.io/v1
kind: NetworkPolicy
metadata:
  name: resetd-kafka
spec:
  podSelector:
    matchLabels: {app.kubernetes.io/name: resetd}
  policyTypes: [Egress]
  egress:
    - ports:
        - port: 9093
