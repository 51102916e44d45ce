# Denies resetd's pods everything but DNS and scrapes. Each workload's own policy adds what it needs.
apiVersion: networking.k8s.io/v1
kind: NetworkPolicy
metadata:
  name: resetd-default
spec:
  podSelector:
    matchLabels: {app.kubernetes.io/name: resetd}
  policyTypes: [Ingress, Egress]
  ingress:
    - from:
        - namespaceSelector:
            matchLabels: {resetd/metrics: allow}
      ports:
        - port: 9090
  egress:
    # To any address, since a node-local cache is not a pod that a selector could name.
    - ports:
        - {port: 53, protocol: UDP}
        - {port: 53, protocol: TCP}
