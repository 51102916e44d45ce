# What `resetd topics create` makes on three brokers. Deleting one of these deletes the topic's records.
apiVersion: kafka.strimzi.io/v1
kind: KafkaTopic
metadata:
  name: reset.requested
spec:
  partitions: 6
  replicas: 3
  config:
    cleanup.policy: delete
    retention.ms: 604800000
    segment.ms: 21600000
    compression.type: uncompressed
    max.message.bytes: 2097152
    retention.bytes: -1
    min.insync.replicas: 2
    unclean.leader.election.enable: false
---
apiVersion: kafka.strimzi.io/v1
kind: KafkaTopic
metadata:
  name: reset.commands
spec:
  partitions: 6
  replicas: 3
  config:
    cleanup.policy: delete
    retention.ms: 604800000
    segment.ms: 21600000
    retention.bytes: -1
    min.insync.replicas: 2
    unclean.leader.election.enable: false
---
apiVersion: kafka.strimzi.io/v1
kind: KafkaTopic
metadata:
  name: reset.replies
spec:
  partitions: 6
  replicas: 3
  config:
    cleanup.policy: delete
    retention.ms: 600000
    segment.ms: 600000
    retention.bytes: -1
    min.insync.replicas: 2
    unclean.leader.election.enable: false
---
apiVersion: kafka.strimzi.io/v1
kind: KafkaTopic
metadata:
  name: reset.captchas
spec:
  partitions: 1
  replicas: 3
  config:
    cleanup.policy: delete
    retention.ms: 600000
    segment.ms: 600000
    retention.bytes: -1
    min.insync.replicas: 2
    unclean.leader.election.enable: false
---
apiVersion: kafka.strimzi.io/v1
kind: KafkaTopic
metadata:
  name: reset.events
spec:
  partitions: 6
  replicas: 3
  config:
    cleanup.policy: delete
    retention.ms: 604800000
    segment.ms: 21600000
    retention.bytes: -1
    min.insync.replicas: 2
    unclean.leader.election.enable: false
---
apiVersion: kafka.strimzi.io/v1
kind: KafkaTopic
metadata:
  name: reset.mail
spec:
  partitions: 6
  replicas: 3
  config:
    cleanup.policy: delete
    retention.ms: 604800000
    segment.ms: 21600000
    retention.bytes: -1
    min.insync.replicas: 2
    unclean.leader.election.enable: false
---
apiVersion: kafka.strimzi.io/v1
kind: KafkaTopic
metadata:
  name: reset.outbox
spec:
  partitions: 6
  replicas: 3
  config:
    cleanup.policy: compact
    retention.ms: -1
    segment.bytes: 16777216
    segment.ms: 3600000
    delete.retention.ms: 3600000
    retention.bytes: -1
    min.insync.replicas: 2
    unclean.leader.election.enable: false
---
apiVersion: kafka.strimzi.io/v1
kind: KafkaTopic
metadata:
  name: reset.quota
spec:
  partitions: 1
  replicas: 3
  config:
    cleanup.policy: compact,delete
    segment.bytes: 16777216
    segment.ms: 3600000
    delete.retention.ms: 3600000
    retention.ms: 93600000
    retention.bytes: -1
    min.insync.replicas: 2
    unclean.leader.election.enable: false
---
apiVersion: kafka.strimzi.io/v1
kind: KafkaTopic
metadata:
  name: reset.audit
spec:
  partitions: 6
  replicas: 3
  config:
    cleanup.policy: delete
    retention.ms: -1
    segment.ms: 604800000
    retention.bytes: -1
    min.insync.replicas: 2
    unclean.leader.election.enable: false
---
apiVersion: kafka.strimzi.io/v1
kind: KafkaTopic
metadata:
  name: reset.control
spec:
  partitions: 1
  replicas: 3
  config:
    cleanup.policy: compact
    retention.ms: -1
    segment.bytes: 16777216
    segment.ms: 3600000
    delete.retention.ms: 3600000
    retention.bytes: -1
    min.insync.replicas: 2
    unclean.leader.election.enable: false
---
apiVersion: kafka.strimzi.io/v1
kind: KafkaTopic
metadata:
  name: reset.dlq
spec:
  partitions: 1
  replicas: 3
  config:
    cleanup.policy: delete
    retention.ms: 604800000
    segment.ms: 21600000
    retention.bytes: -1
    min.insync.replicas: 2
    unclean.leader.election.enable: false
---
apiVersion: kafka.strimzi.io/v1
kind: KafkaTopic
metadata:
  name: reset.secrets
spec:
  partitions: 6
  replicas: 3
  config:
    cleanup.policy: compact
    retention.ms: -1
    segment.bytes: 16777216
    segment.ms: 3600000
    delete.retention.ms: 3600000
    max.compaction.lag.ms: 86400000
    retention.bytes: -1
    min.insync.replicas: 2
    unclean.leader.election.enable: false
