# Its job label is NAMESPACE/resetd.
apiVersion: monitoring.coreos.com/v1
kind: PodMonitor
metadata:
  name: resetd
spec:
  selector:
    matchLabels: {app.kubernetes.io/name: resetd}
  podMetricsEndpoints:
    - {port: admin, path: /metrics, interval: 15s}
