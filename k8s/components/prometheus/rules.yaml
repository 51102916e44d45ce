# Written by k8s/generate from monitoring/alerts.yaml. Edit that instead.
apiVersion: monitoring.coreos.com/v1
kind: PrometheusRule
metadata:
  name: resetd
spec:
  # One job is one installation. docs/monitoring.md says what to do about each alert.
  groups:
    - name: resetd
      rules:
        - alert: ResetdRequestSpike
          # Every audit sink reports the same figures.
          expr: |
            max by (job) (resetd_detector_requests_per_minute)
              >= (max by (job) (resetd_detector_threshold_per_minute) > 0)
          for: 1m
          labels: {severity: critical}
          annotations:
            summary: Reset requests are at {{ $value | humanize }} a minute, at least 10 times the baseline.

        - alert: ResetdClientsShareAddress
          # One post whose client was known silences it, and behind a proxy that is set up wrongly there is
          # none. Anybody can send a header straight from a public address, so that takes a whole day.
          expr: |
            (
              sum by (job, result) (increase(resetd_client_address_total{result!~"ok|untrusted_public_peer"}[1h])) >= 5
                unless on (job) sum by (job) (increase(resetd_client_address_total{result="ok"}[1h])) > 0
            ) or (
              sum by (job, result) (increase(resetd_client_address_total{result="untrusted_public_peer"}[1d])) >= 20
                unless on (job) sum by (job) (increase(resetd_client_address_total{result="ok"}[1d])) > 0
            )
          for: 15m
          labels: {severity: warning}
          annotations:
            summary: Visitors share one address ({{ $labels.result }}). Check http.trusted_proxies and http.client_ip_header.

        - alert: ResetdStageLag
          # The detector's position in its topic means nothing, and the segment writer's waits for the open segment.
          expr: sum by (job, stage) (resetd_stage_lag{stage!~"detector|audit.segments"}) > 1000
          for: 5m
          labels: {severity: warning}
          annotations:
            summary: The {{ $labels.stage }} stage is {{ $value | humanize }} offsets behind.

        - alert: ResetdStageDown
          # A stage with no replica reports no lag.
          expr: |
            group by (job, stage) (last_over_time(resetd_stage_lag{stage=~"admission|accounts|mailer|audit"}[1d]))
              unless sum by (job, stage) (resetd_stage_partitions) > 0
          for: 5m
          labels: {severity: critical}
          annotations:
            summary: No replica serves the {{ $labels.stage }} stage.

        - alert: ResetdWorkWaiting
          # An age, so that one request is enough. Segments wait by design, and a SIEM has an alert of its own.
          expr: |
            max by (job, stage, cause) (
              resetd_stage_waiting_seconds{stage=~"admission|accounts|mailer|audit", cause!="retrying"}
            ) > 60
          for: 1m
          labels: {severity: critical}
          annotations:
            summary: Work has waited {{ $value | humanizeDuration }} for the {{ $labels.stage }} stage; the cause is {{ $labels.cause }}.
            runbook: docs/recovery.md

        - alert: ResetdWorkRetrying
          # Greylisting holds up a mail for some minutes, and holds up no other.
          expr: |
            max by (job, stage, cause) (
              resetd_stage_waiting_seconds{stage=~"admission|accounts|mailer|audit", cause="retrying"}
            ) > 240
          for: 1m
          labels: {severity: warning}
          annotations:
            summary: Work has waited {{ $value | humanizeDuration }} for the {{ $labels.stage }} stage; the cause is {{ $labels.cause }}.
            runbook: docs/recovery.md

        - alert: ResetdFollowerStale
          # An index that is behind only slows searches, and the first one takes as long as reading the trail.
          expr: max by (job, instance, topic) (resetd_follower_stale_seconds{topic!="audit"}) > 60
          for: 1m
          labels: {severity: critical}
          annotations:
            summary: "{{ $labels.instance }} has been cut off from the topic {{ $labels.topic }} for {{ $value | humanizeDuration }}."
            runbook: docs/recovery.md

        - alert: ResetdLogBroken
          # A break is often met at start, before the first scrape, and the process may be gone again soon.
          expr: |
            sum by (job, topic) (increase(resetd_log_breaks_total[1h])) > 0
              or sum by (job, topic) (max_over_time(resetd_log_breaks_total[1h]) unless resetd_log_breaks_total offset 1h) > 0
          labels: {severity: critical}
          annotations:
            summary: Kafka lost records of the topic {{ $labels.topic }}, which was recreated or truncated.
            runbook: docs/recovery.md

        - alert: ResetdPositionsRecovered
          expr: |
            sum by (job, stage) (increase(resetd_positions_recovered_total[1h])) > 0
              or sum by (job, stage) (
                max_over_time(resetd_positions_recovered_total[1h]) unless resetd_positions_recovered_total offset 1h
              ) > 0
          labels: {severity: warning}
          annotations:
            summary: The offsets of the {{ $labels.stage }} stage were lost or moved back, and it went on from its bookmarks.
            runbook: docs/recovery.md

        - alert: ResetdMailFailures
          # A withdrawn or quarantined link is no failure, and nor are a few dead addresses at a quiet hour.
          expr: |
            (sum by (job) (increase(resetd_mails_total{outcome!~"sent|revoked|recalled|restrained|postponed|campaign_cancelled"}[15m])) >= 3)
              / sum by (job) (increase(resetd_mails_total{outcome!="postponed"}[15m])) > 0.05
          for: 5m
          labels: {severity: critical}
          annotations:
            summary: "{{ $value | humanizePercentage }} of mail is failing for good."

        - alert: ResetdMailDeferred
          # While a relay is down nothing fails until the links expire, which is too late to hear of it.
          expr: |
            sum by (job) (rate(resetd_smtp_send_seconds_count{result="deferred"}[2m])) > 0
              unless sum by (job) (rate(resetd_smtp_send_seconds_count{result="sent"}[2m])) > 0
          for: 3m
          labels: {severity: critical}
          annotations:
            summary: Mail is being tried, and none is accepted.

        - alert: ResetdRelayFailing
          # For each relay, since a working fallback hides the primary's faults. The second clause is for a quiet hour.
          expr: |
            (
              (sum by (job, relay) (increase(resetd_smtp_relay_tries_total{result="failed"}[15m])) >= 3)
                / sum by (job, relay) (increase(resetd_smtp_relay_tries_total[15m])) > 0.05
            ) or (
              sum by (job, relay) (increase(resetd_smtp_relay_tries_total{result=~"failed|deferred"}[15m])) > 0
                unless sum by (job, relay) (increase(resetd_smtp_relay_tries_total{result="sent"}[15m])) > 0
            )
          for: 2m
          labels: {severity: warning}
          annotations:
            summary: The {{ $labels.relay }} relay is not taking mail, and the recipients are not why.
            runbook: docs/relays.md

        - alert: ResetdMailWaiting
          expr: max by (job) (resetd_mail_waiting_seconds) > 600
          labels: {severity: warning}
          annotations:
            summary: A request has waited {{ $value | humanizeDuration }} for room in the mailer.
            runbook: docs/mail.md

        - alert: ResetdAuditStalled
          # The second clause holds even when no audit sink is there to report its lag.
          expr: |
            (
              sum by (job) (resetd_stage_lag{stage="audit"}) > 0
                or sum by (job) (increase(resetd_account_events_total[5m])) > 0
            )
              unless sum by (job) (increase(resetd_audit_records_total{kind="event"}[5m])) > 0
          for: 3m
          labels: {severity: critical}
          annotations:
            summary: Events are waiting, and none is reaching the audit trail.

        - alert: ResetdDeadLetters
          # increase() misses the step with which a series first appears.
          expr: |
            sum by (job, stage) (increase(resetd_dead_letters_total[15m])) > 0
              or sum by (job, stage) (resetd_dead_letters_total unless resetd_dead_letters_total offset 15m) > 0
          labels: {severity: warning}
          annotations:
            summary: The {{ $labels.stage }} stage met records that it could not read.

        - alert: ResetdSchemaRegistryWait
          expr: sum by (job) (resetd_schema_registry_waiting) > 0
          for: 2m
          labels: {severity: critical}
          annotations:
            summary: Published requests are waiting for the schema registry.

        - alert: ResetdAuditCopyFailing
          # At a quiet site the lag stays small, and under a retention the backlog expires unseen.
          expr: |
            sum by (job) (increase(resetd_siem_failures_total[5m])) > 0
              or sum by (job) (increase(resetd_audit_segments_total{result="failed"}[5m])) > 0
          for: 15m
          labels: {severity: warning}
          annotations:
            summary: The audit trail is not reaching a SIEM or the archive.

        - alert: ResetdKafkaTokenFailing
          # A token is renewed at half its life, so this can come before anything stops. One failure stays
          # in the window for 90 seconds, which is why the rule waits for longer.
          expr: sum by (job) (increase(resetd_kafka_token_failures_total[90s])) > 0
          for: 2m
          labels: {severity: critical}
          annotations:
            summary: A replica cannot renew its token for Kafka, and will stop when the last one expires.

        - alert: ResetdDirectoryGivenUp
          expr: |
            sum by (job) (increase(resetd_account_events_total{event="directory.gave_up", reason="retries_ended"}[1h])) > 0
          labels: {severity: critical}
          annotations:
            summary: A call to the directory has failed for so long that it is no longer tried.

        - alert: ResetdCaptchaFailing
          # A wrong setting lets nobody through. A series may have counted before it was first scraped.
          expr: |
            (
              sum by (job, instance, cause) (increase(resetd_captcha_provider_faults_total[15m])) > 0
                or sum by (job, instance, cause) (
                  resetd_captcha_provider_faults_total unless resetd_captcha_provider_faults_total offset 15m
                ) > 0
            ) unless on (job, instance) increase(resetd_captcha_provider_checks_total{result="solved"}[5m]) > 0
          for: 5m
          labels: {severity: critical}
          annotations:
            summary: A replica cannot check CAPTCHAs, and turns away everybody who needs one; the cause is {{ $labels.cause }}.

        - alert: ResetdBreachCheckFailing
          expr: |
            increase(resetd_breach_checks_total{result="unavailable"}[15m]) > 0
              unless on (job, instance) increase(resetd_breach_checks_total{result="clean"}[5m]) > 0
          for: 5m
          labels: {severity: critical}
          annotations:
            summary: A replica cannot check new passwords against the breach corpus.

        - alert: ResetdAuditBroken
          expr: sum by (job) (resetd_audit_breaks_total) > 0
          labels: {severity: critical}
          annotations:
            summary: The audit topic holds records that are not part of its chain.

        - alert: ResetdKeyRetired
          # As with dead letters, a series may have counted before it was first scraped.
          expr: |
            sum by (job, file) (increase(resetd_retired_key_refusals_total[15m])) > 0
              or sum by (job, file) (resetd_retired_key_refusals_total unless resetd_retired_key_refusals_total offset 15m) > 0
          labels: {severity: critical}
          annotations:
            summary: A replica has only retired keys in {{ $labels.file }}, and is refusing or holding back work.
