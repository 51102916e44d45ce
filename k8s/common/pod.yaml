apiVersion: apps/v1
kind: Deployment
metadata:
  name: every-workload
spec:
  template:
    spec:
      # Links would add variables such as RESETD_INGEST_PORT, which resetd refuses as unknown settings.
      enableServiceLinks: false
      automountServiceAccountToken: false
      securityContext:
        runAsNonRoot: true
        runAsUser: 10001
        runAsGroup: 10001
        fsGroup: 10001
        fsGroupChangePolicy: OnRootMismatch
        seccompProfile: {type: RuntimeDefault}
      containers:
        - name: resetd
          # resetd.toml is read from here, by `kubectl exec … resetd` too.
          workingDir: /etc/resetd/config
          # A refusal to start is the last line of the log.
          terminationMessagePolicy: FallbackToLogsOnError
          securityContext:
            readOnlyRootFilesystem: true
            allowPrivilegeEscalation: false
            capabilities: {drop: [ALL]}
          volumeMounts:
            - {name: config, mountPath: /etc/resetd/config, readOnly: true}
            # Never by subPath, which would hide a rotated key from the running process.
            - {name: keys, mountPath: /etc/resetd/keys, readOnly: true}
            - {name: tmp, mountPath: /tmp}
      volumes:
        - name: config
          configMap: {name: resetd}
        - name: tmp
          emptyDir: {sizeLimit: 1Gi}
