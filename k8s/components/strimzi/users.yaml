# Written by k8s/generate from docs/kafka.md. Edit that instead.
apiVersion: kafka.strimzi.io/v1
kind: KafkaUser
metadata:
  name: resetd-ingest
spec:
  authentication: {type: scram-sha-512}
  authorization:
    type: simple
    acls:
      - {operations: [Read], resource: {type: topic, patternType: literal, name: reset.replies}}
      - {operations: [Read], resource: {type: topic, patternType: literal, name: reset.control}}
      - {operations: [Read], resource: {type: topic, patternType: literal, name: reset.captchas}}
      - {operations: [Write], resource: {type: topic, patternType: literal, name: reset.requested}}
      - {operations: [Write], resource: {type: topic, patternType: literal, name: reset.commands}}
      - {operations: [Write], resource: {type: topic, patternType: literal, name: reset.events}}
      - {operations: [Write], resource: {type: topic, patternType: literal, name: reset.captchas}}
      - {operations: [Read], resource: {type: group, patternType: literal, name: reset.readers}}
      - {operations: [DescribeConfigs], resource: {type: topic, patternType: prefix, name: reset.}}
---
apiVersion: kafka.strimzi.io/v1
kind: KafkaUser
metadata:
  name: resetd-token-worker
spec:
  authentication: {type: scram-sha-512}
  authorization:
    type: simple
    acls:
      - {operations: [Read], resource: {type: topic, patternType: literal, name: reset.requested}}
      - {operations: [Read], resource: {type: topic, patternType: literal, name: reset.commands}}
      - {operations: [Read], resource: {type: topic, patternType: literal, name: reset.events}}
      - {operations: [Read], resource: {type: topic, patternType: literal, name: reset.control}}
      - {operations: [Write], resource: {type: topic, patternType: literal, name: reset.requested}}
      - {operations: [Write], resource: {type: topic, patternType: literal, name: reset.commands}}
      - {operations: [Write], resource: {type: topic, patternType: literal, name: reset.events}}
      - {operations: [Write], resource: {type: topic, patternType: literal, name: reset.replies}}
      - {operations: [Write], resource: {type: topic, patternType: literal, name: reset.mail}}
      - {operations: [Write], resource: {type: topic, patternType: literal, name: reset.control}}
      - {operations: [Write], resource: {type: topic, patternType: literal, name: reset.dlq}}
      - {operations: [Read], resource: {type: group, patternType: literal, name: reset.admission}}
      - {operations: [Read], resource: {type: group, patternType: literal, name: reset.accounts}}
      - {operations: [Read], resource: {type: group, patternType: literal, name: reset.readers}}
      - {operations: [Write], resource: {type: transactionalId, patternType: prefix, name: reset.admission.}}
      - {operations: [Write], resource: {type: transactionalId, patternType: prefix, name: reset.accounts.}}
      - {operations: [DescribeConfigs], resource: {type: topic, patternType: prefix, name: reset.}}
---
apiVersion: kafka.strimzi.io/v1
kind: KafkaUser
metadata:
  name: resetd-mailer-worker
spec:
  authentication: {type: scram-sha-512}
  authorization:
    type: simple
    acls:
      - {operations: [Read], resource: {type: topic, patternType: literal, name: reset.mail}}
      - {operations: [Read], resource: {type: topic, patternType: literal, name: reset.outbox}}
      - {operations: [Read], resource: {type: topic, patternType: literal, name: reset.quota}}
      - {operations: [Read], resource: {type: topic, patternType: literal, name: reset.control}}
      - {operations: [Write], resource: {type: topic, patternType: literal, name: reset.outbox}}
      - {operations: [Write], resource: {type: topic, patternType: literal, name: reset.quota}}
      - {operations: [Write], resource: {type: topic, patternType: literal, name: reset.events}}
      - {operations: [Write], resource: {type: topic, patternType: literal, name: reset.commands}}
      - {operations: [Write], resource: {type: topic, patternType: literal, name: reset.dlq}}
      - {operations: [Read], resource: {type: group, patternType: literal, name: reset.mailer}}
      - {operations: [Read], resource: {type: group, patternType: literal, name: reset.readers}}
      - {operations: [Write], resource: {type: transactionalId, patternType: prefix, name: reset.mailer.}}
      - {operations: [DescribeConfigs], resource: {type: topic, patternType: prefix, name: reset.}}
---
apiVersion: kafka.strimzi.io/v1
kind: KafkaUser
metadata:
  name: resetd-audit-sink
spec:
  authentication: {type: scram-sha-512}
  authorization:
    type: simple
    acls:
      - {operations: [Read], resource: {type: topic, patternType: literal, name: reset.events}}
      - {operations: [Read], resource: {type: topic, patternType: literal, name: reset.audit}}
      - {operations: [Read], resource: {type: topic, patternType: literal, name: reset.control}}
      - {operations: [Write], resource: {type: topic, patternType: literal, name: reset.audit}}
      - {operations: [Write], resource: {type: topic, patternType: literal, name: reset.events}}
      - {operations: [Write], resource: {type: topic, patternType: literal, name: reset.control}}
      - {operations: [Write], resource: {type: topic, patternType: literal, name: reset.commands}}
      - {operations: [Write], resource: {type: topic, patternType: literal, name: reset.dlq}}
      - {operations: [Write], resource: {type: topic, patternType: literal, name: reset.secrets}}
      - {operations: [Read], resource: {type: group, patternType: literal, name: reset.audit}}
      - {operations: [Read], resource: {type: group, patternType: literal, name: reset.detector}}
      - {operations: [Read], resource: {type: group, patternType: prefix, name: reset.audit.}}
      - {operations: [Read], resource: {type: group, patternType: literal, name: reset.readers}}
      - {operations: [Write], resource: {type: transactionalId, patternType: prefix, name: reset.audit.}}
      - {operations: [Write], resource: {type: transactionalId, patternType: prefix, name: reset.detector.}}
      - {operations: [DescribeConfigs], resource: {type: topic, patternType: prefix, name: reset.}}
---
apiVersion: kafka.strimzi.io/v1
kind: KafkaUser
metadata:
  name: platform
spec:
  authentication: {type: scram-sha-512}
  authorization:
    type: simple
    acls:
      - {operations: [Write], resource: {type: topic, patternType: literal, name: reset.requested}}
---
apiVersion: kafka.strimzi.io/v1
kind: KafkaUser
metadata:
  name: security
spec:
  authentication: {type: scram-sha-512}
  authorization:
    type: simple
    acls:
      - {operations: [Read], resource: {type: topic, patternType: literal, name: reset.audit}}
      - {operations: [Read], resource: {type: group, patternType: literal, name: reset.readers}}
---
apiVersion: kafka.strimzi.io/v1
kind: KafkaUser
metadata:
  name: operator
spec:
  authentication: {type: scram-sha-512}
  authorization:
    type: simple
    acls:
      - {operations: [Read], resource: {type: topic, patternType: literal, name: reset.requested}}
      - {operations: [Read], resource: {type: topic, patternType: literal, name: reset.commands}}
      - {operations: [Read], resource: {type: topic, patternType: literal, name: reset.events}}
      - {operations: [Read], resource: {type: topic, patternType: literal, name: reset.mail}}
      - {operations: [Read], resource: {type: topic, patternType: literal, name: reset.outbox}}
      - {operations: [Read], resource: {type: topic, patternType: literal, name: reset.audit}}
      - {operations: [Read], resource: {type: topic, patternType: literal, name: reset.control}}
      - {operations: [Read], resource: {type: topic, patternType: literal, name: reset.dlq}}
      - {operations: [Read], resource: {type: topic, patternType: literal, name: reset.secrets}}
      - {operations: [Write], resource: {type: topic, patternType: literal, name: reset.requested}}
      - {operations: [Write], resource: {type: topic, patternType: literal, name: reset.commands}}
      - {operations: [Write], resource: {type: topic, patternType: literal, name: reset.events}}
      - {operations: [Write], resource: {type: topic, patternType: literal, name: reset.control}}
      - {operations: [Write], resource: {type: topic, patternType: literal, name: reset.dlq}}
      - {operations: [Write], resource: {type: topic, patternType: literal, name: reset.secrets}}
      - {operations: [Read], resource: {type: group, patternType: literal, name: reset.admission}}
      - {operations: [Read], resource: {type: group, patternType: literal, name: reset.accounts}}
      - {operations: [Read], resource: {type: group, patternType: literal, name: reset.mailer}}
      - {operations: [Read], resource: {type: group, patternType: literal, name: reset.audit}}
      - {operations: [Read], resource: {type: group, patternType: literal, name: reset.dlq}}
      - {operations: [Read], resource: {type: group, patternType: literal, name: reset.readers}}
      - {operations: [Write], resource: {type: transactionalId, patternType: prefix, name: reset.dlq.}}
      - {operations: [DescribeConfigs], resource: {type: topic, patternType: prefix, name: reset.}}
      - {operations: [Describe], resource: {type: topic, patternType: literal, name: reset.replies}}
      - {operations: [Describe], resource: {type: topic, patternType: literal, name: reset.captchas}}
      - {operations: [Describe], resource: {type: topic, patternType: literal, name: reset.quota}}
