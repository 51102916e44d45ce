# A worker's transactional id is stored in its data_dir. A StatefulSet gives a replacement pod the same
# volume, so it fences its predecessor and ends that one's open transaction, which would hold up readers.
apiVersion: apps/v1
kind: StatefulSet
metadata:
  name: every-worker
spec:
  serviceName: resetd-workers
  # Scaling need not wait for another replica's restore. Updates still go one at a time.
  podManagementPolicy: Parallel
  minReadySeconds: 10
  template:
    spec:
      # resetd gives itself 80 s, in case a mail server has yet to confirm a mail.
      terminationGracePeriodSeconds: 90
      containers:
        - name: resetd
          volumeMounts:
            - {name: data, mountPath: /var/lib/resetd}
