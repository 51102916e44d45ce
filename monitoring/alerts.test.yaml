# promtool test rules monitoring/alerts.test.yaml
# In each test, the jobs that no expected alert names must stay quiet.
rule_files: [alerts.yaml]
tests:
  - name: a spike is judged once, however many audit sinks report it
    interval: 1m
    input_series:
      - {series: 'resetd_detector_requests_per_minute{job="attacked", instance="a"}', values: 20x4 250x4 20x4}
      - {series: 'resetd_detector_requests_per_minute{job="attacked", instance="b"}', values: 20x4 250x4 20x4}
      - {series: 'resetd_detector_threshold_per_minute{job="attacked", instance="a"}', values: 200x14}
      - {series: 'resetd_detector_threshold_per_minute{job="attacked", instance="b"}', values: 200x14}
      - {series: 'resetd_detector_requests_per_minute{job="busy", instance="a"}', values: 190x14}
      - {series: 'resetd_detector_requests_per_minute{job="busy", instance="b"}', values: 190x14}
      - {series: 'resetd_detector_threshold_per_minute{job="busy", instance="a"}', values: 200x14}
      - {series: 'resetd_detector_requests_per_minute{job="off"}', values: 0x14}
      - {series: 'resetd_detector_threshold_per_minute{job="off"}', values: 0x14}
    alert_rule_test:
      - {alertname: ResetdRequestSpike, eval_time: 5m}
      - alertname: ResetdRequestSpike
        eval_time: 6m
        exp_alerts:
          - exp_labels: {job: attacked, severity: critical}
            exp_annotations: {summary: "Reset requests are at 250 a minute, at least 10 times the baseline."}
      - {alertname: ResetdRequestSpike, eval_time: 10m}

  - name: giving up on the directory is told, unless the account is gone
    interval: 1m
    input_series:
      - {series: 'resetd_account_events_total{job="failing", event="directory.gave_up", reason="retries_ended"}', values: 0x4 1x70}
      - {series: 'resetd_account_events_total{job="deleted", event="directory.gave_up", reason="account_gone"}', values: 0x4 1x70}
    alert_rule_test:
      - alertname: ResetdDirectoryGivenUp
        eval_time: 6m
        exp_alerts:
          - exp_labels: {job: failing, severity: critical}
            exp_annotations: {summary: A call to the directory has failed for so long that it is no longer tried.}
      - {alertname: ResetdDirectoryGivenUp, eval_time: 70m}

  - name: a CAPTCHA fault counts only where nobody gets through
    interval: 1m
    input_series:
      - {series: 'resetd_captcha_provider_faults_total{job="wrong", instance="a", cause="secret"}', values: 0+1x9}
      - {series: 'resetd_captcha_provider_checks_total{job="wrong", instance="a", result="solved"}', values: 0x9}
      - {series: 'resetd_captcha_provider_checks_total{job="wrong", instance="b", result="solved"}', values: 0+1x9}
      - {series: 'resetd_captcha_provider_faults_total{job="teased", instance="a", cause="hostname"}', values: 0+9x9}
      - {series: 'resetd_captcha_provider_checks_total{job="teased", instance="a", result="solved"}', values: 0+1x9}
      - {series: 'resetd_captcha_provider_faults_total{job="junk", instance="a", cause="secret"}', values: 0x9}
      - {series: 'resetd_captcha_provider_checks_total{job="junk", instance="a", result="wrong"}', values: 0+99x9}
    alert_rule_test:
      - {alertname: ResetdCaptchaFailing, eval_time: 5m}
      - alertname: ResetdCaptchaFailing
        eval_time: 7m
        exp_alerts:
          - exp_labels: {job: wrong, instance: a, cause: secret, severity: critical}
            exp_annotations: {summary: "A replica cannot check CAPTCHAs, and turns away everybody who needs one; the cause is secret."}

  - name: a breach check that fails counts only while none succeeds
    interval: 1m
    input_series:
      - {series: 'resetd_breach_checks_total{job="down", instance="a", result="unavailable"}', values: 0 1x9}
      - {series: 'resetd_breach_checks_total{job="down", instance="a", result="clean"}', values: 7x10}
      - {series: 'resetd_breach_checks_total{job="blip", instance="a", result="unavailable"}', values: 0 1x9}
      - {series: 'resetd_breach_checks_total{job="blip", instance="a", result="clean"}', values: 0+1x10}
    alert_rule_test:
      - {alertname: ResetdBreachCheckFailing, eval_time: 4m}
      - alertname: ResetdBreachCheckFailing
        eval_time: 7m
        exp_alerts:
          - exp_labels: {job: down, instance: a, result: unavailable, severity: critical}
            exp_annotations: {summary: A replica cannot check new passwords against the breach corpus.}

  - name: lag adds up over replicas and must last
    interval: 1m
    input_series:
      - {series: 'resetd_stage_lag{job="slow", stage="accounts", instance="a"}', values: 600x9}
      - {series: 'resetd_stage_lag{job="slow", stage="accounts", instance="b"}', values: 600x9}
      - {series: 'resetd_stage_lag{job="burst", stage="mailer"}', values: 9000x3 0x5}
      - {series: 'resetd_stage_lag{job="well", stage="detector"}', values: 9000x9}
    alert_rule_test:
      - {alertname: ResetdStageLag, eval_time: 3m}
      - alertname: ResetdStageLag
        eval_time: 6m
        exp_alerts:
          - exp_labels: {job: slow, stage: accounts, severity: warning}
            exp_annotations: {summary: The accounts stage is 1.2k offsets behind.}

  - name: a stage is down when its last replica goes, but not when one does
    interval: 1m
    input_series:
      - {series: 'resetd_stage_lag{job="gone", stage="mailer"}', values: 0 0 stale}
      - {series: 'resetd_stage_partitions{job="gone", stage="mailer"}', values: 6 6 stale}
      - {series: 'resetd_stage_lag{job="shrunk", stage="mailer", instance="a"}', values: 0 0 stale}
      - {series: 'resetd_stage_lag{job="shrunk", stage="mailer", instance="b"}', values: 0x9}
      - {series: 'resetd_stage_partitions{job="shrunk", stage="mailer", instance="b"}', values: 3 3 6x7}
    alert_rule_test:
      - {alertname: ResetdStageDown, eval_time: 6m}
      - alertname: ResetdStageDown
        eval_time: 8m
        exp_alerts:
          - exp_labels: {job: gone, stage: mailer, severity: critical}
            exp_annotations: {summary: No replica serves the mailer stage.}

  - name: one waiting request is reported within three minutes, with its stage and cause
    interval: 30s
    input_series:
      - {series: 'resetd_stage_waiting_seconds{job="blocked", stage="admission", cause="open_transaction", instance="a"}', values: 0+30x9 0x10}
      - {series: 'resetd_stage_waiting_seconds{job="blocked", stage="admission", cause="open_transaction", instance="b"}', values: 0+20x9 0x10}
      - {series: 'resetd_stage_waiting_seconds{job="blocked", stage="admission", cause="backlog", instance="a"}', values: 0x20}
      - {series: 'resetd_stage_waiting_seconds{job="quiet", stage="accounts", cause="backlog"}', values: 0+30x9 0x10}
      - {series: 'resetd_stage_waiting_seconds{job="takeover", stage="mailer", cause="backlog"}', values: 0 10 40 70 0x16}
      - {series: 'resetd_stage_waiting_seconds{job="busy", stage="audit", cause="backlog"}', values: 45x20}
      - {series: 'resetd_stage_waiting_seconds{job="archive", stage="audit.segments", cause="backlog"}', values: 3000x20}
      - {series: 'resetd_stage_waiting_seconds{job="greylisted", stage="mailer", cause="retrying"}', values: 0+30x20}
    alert_rule_test:
      - {alertname: ResetdWorkWaiting, eval_time: 2m}
      - alertname: ResetdWorkWaiting
        eval_time: 3m
        exp_alerts:
          - exp_labels: {job: blocked, stage: admission, cause: open_transaction, severity: critical}
            exp_annotations:
              summary: Work has waited 3m 0s for the admission stage; the cause is open_transaction.
              runbook: docs/recovery.md
          - exp_labels: {job: quiet, stage: accounts, cause: backlog, severity: critical}
            exp_annotations:
              summary: Work has waited 3m 0s for the accounts stage; the cause is backlog.
              runbook: docs/recovery.md
      - {alertname: ResetdWorkWaiting, eval_time: 5m}

  - name: a mail that keeps being put off is a warning while its link still has minutes to live
    interval: 1m
    input_series:
      - {series: 'resetd_stage_waiting_seconds{job="refused", stage="mailer", cause="retrying"}', values: 0+60x9 0x3}
      - {series: 'resetd_stage_waiting_seconds{job="greylisted", stage="mailer", cause="retrying"}', values: 0+60x5 0x7}
      - {series: 'resetd_stage_waiting_seconds{job="blocked", stage="admission", cause="open_transaction"}', values: 0+60x12}
    alert_rule_test:
      - {alertname: ResetdWorkRetrying, eval_time: 5m}
      - alertname: ResetdWorkRetrying
        eval_time: 6m
        exp_alerts:
          - exp_labels: {job: refused, stage: mailer, cause: retrying, severity: warning}
            exp_annotations:
              summary: Work has waited 6m 0s for the mailer stage; the cause is retrying.
              runbook: docs/recovery.md
      - {alertname: ResetdWorkRetrying, eval_time: 10m}

  - name: one replica that is cut off is named, and a broker's restart is not reported
    interval: 1m
    input_series:
      - {series: 'resetd_follower_stale_seconds{job="cut", topic="control", instance="a"}', values: 1+60x5 1x3}
      - {series: 'resetd_follower_stale_seconds{job="cut", topic="control", instance="b"}', values: 1x9}
      - {series: 'resetd_follower_stale_seconds{job="cut", topic="replies", instance="a"}', values: 1x9}
      - {series: 'resetd_follower_stale_seconds{job="cut", topic="audit", instance="a"}', values: 1+60x9}
      - {series: 'resetd_follower_stale_seconds{job="restart", topic="control", instance="a"}', values: 1 10 70 1x6}
    alert_rule_test:
      - {alertname: ResetdFollowerStale, eval_time: 1m}
      - alertname: ResetdFollowerStale
        eval_time: 2m
        exp_alerts:
          - exp_labels: {job: cut, topic: control, instance: a, severity: critical}
            exp_annotations:
              summary: a has been cut off from the topic control for 2m 1s.
              runbook: docs/recovery.md
      - {alertname: ResetdFollowerStale, eval_time: 6m}

  - name: a break is reported for an hour, even by a process that lived for one scrape
    interval: 1m
    input_series:
      - {series: 'resetd_log_breaks_total{job="running", topic="requested"}', values: 0x69 1x80}
      - {series: 'resetd_log_breaks_total{job="running", topic="events"}', values: 0x150}
      - {series: 'resetd_log_breaks_total{job="brief", topic="requested"}', values: _x70 3 stale}
      - {series: 'resetd_log_breaks_total{job="started", topic="requested"}', values: _x70 0x80}
    alert_rule_test:
      - {alertname: ResetdLogBroken, eval_time: 69m}
      - alertname: ResetdLogBroken
        eval_time: 70m
        exp_alerts: &breaks
          - exp_labels: {job: running, topic: requested, severity: critical}
            exp_annotations: &break
              summary: Kafka lost records of the topic requested, which was recreated or truncated.
              runbook: docs/recovery.md
          - exp_labels: {job: brief, topic: requested, severity: critical}
            exp_annotations: *break
      - {alertname: ResetdLogBroken, eval_time: 125m, exp_alerts: *breaks}
      - {alertname: ResetdLogBroken, eval_time: 132m}

  - name: recovered positions are a warning, also when they were counted before the first scrape
    interval: 1m
    input_series:
      - {series: 'resetd_positions_recovered_total{job="new", stage="mailer"}', values: _x70 3x80}
      - {series: 'resetd_positions_recovered_total{job="restarted", stage="mailer"}', values: 0x69 3x80}
      - {series: 'resetd_positions_recovered_total{job="well", stage="mailer"}', values: _x70 0x80}
    alert_rule_test:
      - {alertname: ResetdPositionsRecovered, eval_time: 69m}
      - alertname: ResetdPositionsRecovered
        eval_time: 71m
        exp_alerts:
          - exp_labels: {job: new, stage: mailer, severity: warning}
            exp_annotations: &recovered
              summary: The offsets of the mailer stage were lost or moved back, and it went on from its bookmarks.
              runbook: docs/recovery.md
          - exp_labels: {job: restarted, stage: mailer, severity: warning}
            exp_annotations: *recovered
      - {alertname: ResetdPositionsRecovered, eval_time: 132m}

  - name: a long wait for the mailer is reported, and a short one is not
    interval: 1m
    input_series:
      - {series: 'resetd_mail_waiting_seconds{job="slow"}', values: 0+60x12}
      - {series: 'resetd_mail_waiting_seconds{job="busy"}', values: 300x12}
    alert_rule_test:
      - {alertname: ResetdMailWaiting, eval_time: 9m}
      - alertname: ResetdMailWaiting
        eval_time: 12m
        exp_alerts:
          - exp_labels: {job: slow, severity: warning}
            exp_annotations: {summary: A request has waited 12m 0s for room in the mailer., runbook: docs/mail.md}

  - name: mail failures count by share, once there are a few
    interval: 1m
    input_series:
      - {series: 'resetd_mails_total{job="failing", outcome="sent"}', values: 0+8x20}
      - {series: 'resetd_mails_total{job="failing", outcome="expired"}', values: 0+1x20}
      - {series: 'resetd_mails_total{job="failing", outcome="daily_cap"}', values: 0+1x20}
      - {series: 'resetd_mails_total{job="large", outcome="sent"}', values: 0+100x20}
      - {series: 'resetd_mails_total{job="large", outcome="recipient_refused"}', values: 0+2x20}
      - {series: 'resetd_mails_total{job="large", outcome="revoked"}', values: 0+50x20}
      - {series: 'resetd_mails_total{job="large", outcome="postponed"}', values: 0+50x20}
      - {series: 'resetd_mails_total{job="failing", outcome="postponed"}', values: 0+500x20}
      - {series: 'resetd_mails_total{job="quiet", outcome="recipient_refused"}', values: 0x9 1x10}
    alert_rule_test:
      - alertname: ResetdMailFailures
        eval_time: 20m
        exp_alerts:
          - exp_labels: {job: failing, severity: critical}
            exp_annotations: {summary: 20% of mail is failing for good.}

  - name: a dead relay is reported before the links expire, and one slow domain is not
    interval: 1m
    input_series:
      - {series: 'resetd_smtp_send_seconds_count{job="dead", result="sent"}', values: 50x9}
      - {series: 'resetd_smtp_send_seconds_count{job="dead", result="deferred"}', values: 0+2x9}
      - {series: 'resetd_smtp_send_seconds_count{job="greylisted", result="sent"}', values: 0+1x9}
      - {series: 'resetd_smtp_send_seconds_count{job="greylisted", result="deferred"}', values: 0+9x9}
    alert_rule_test:
      - {alertname: ResetdMailDeferred, eval_time: 2m}
      - alertname: ResetdMailDeferred
        eval_time: 5m
        exp_alerts:
          - exp_labels: {job: dead, severity: critical}
            exp_annotations: {summary: "Mail is being tried, and none is accepted."}

  - name: a failing relay is reported though the fallback works, and greylisting and dead addresses are not
    interval: 1m
    input_series:
      - {series: 'resetd_smtp_relay_tries_total{job="covered", relay="primary", result="failed"}', values: 0 1x19}
      - {series: 'resetd_smtp_relay_tries_total{job="covered", relay="primary", result="sent"}', values: 9x20}
      - {series: 'resetd_smtp_relay_tries_total{job="covered", relay="fallback", result="sent"}', values: 0+9x20}
      - {series: 'resetd_smtp_relay_tries_total{job="partly", relay="primary", result="failed"}', values: 0+2x20}
      - {series: 'resetd_smtp_relay_tries_total{job="partly", relay="primary", result="sent"}', values: 0+9x20}
      - {series: 'resetd_smtp_relay_tries_total{job="large", relay="primary", result="failed"}', values: 0+1x20}
      - {series: 'resetd_smtp_relay_tries_total{job="large", relay="primary", result="sent"}', values: 0+100x20}
      - {series: 'resetd_smtp_relay_tries_total{job="greylisted", relay="primary", result="deferred"}', values: 0+9x20}
      - {series: 'resetd_smtp_relay_tries_total{job="greylisted", relay="primary", result="sent"}', values: 0+1x20}
      - {series: 'resetd_smtp_relay_tries_total{job="unknown", relay="primary", result="refused"}', values: 0+9x20}
    alert_rule_test:
      - {alertname: ResetdRelayFailing, eval_time: 2m}
      - alertname: ResetdRelayFailing
        eval_time: 6m
        exp_alerts:
          - exp_labels: {job: covered, relay: primary, severity: warning}
            exp_annotations: &relay
              summary: The primary relay is not taking mail, and the recipients are not why.
              runbook: docs/relays.md
          - exp_labels: {job: partly, relay: primary, severity: warning}
            exp_annotations: *relay

  - name: the audit trail stalls when the sink is stuck or gone, but not when all is idle
    interval: 1m
    input_series:
      - {series: 'resetd_stage_lag{job="stuck", stage="audit"}', values: 40x9}
      - {series: 'resetd_audit_records_total{job="stuck", kind="event"}', values: 70x9}
      - {series: 'resetd_audit_records_total{job="stuck", kind="checkpoint"}', values: 0+1x9}
      - {series: 'resetd_account_events_total{job="gone"}', values: 0+5x9}
      - {series: 'resetd_stage_lag{job="idle", stage="audit"}', values: 0x9}
      - {series: 'resetd_account_events_total{job="idle"}', values: 70x9}
      - {series: 'resetd_audit_records_total{job="idle", kind="event"}', values: 70x9}
      - {series: 'resetd_stage_lag{job="busy", stage="audit"}', values: 40x9}
      - {series: 'resetd_audit_records_total{job="busy", kind="event"}', values: 0+900x9}
    alert_rule_test:
      - {alertname: ResetdAuditStalled, eval_time: 2m}
      - alertname: ResetdAuditStalled
        eval_time: 6m
        exp_alerts:
          - exp_labels: {job: stuck, severity: critical}
            exp_annotations: &stalled {summary: "Events are waiting, and none is reaching the audit trail."}
          - exp_labels: {job: gone, severity: critical}
            exp_annotations: *stalled

  - name: one dead letter is enough, even a series' first, and the alert clears
    interval: 1m
    input_series:
      - {series: 'resetd_dead_letters_total{job="first", stage="admission"}', values: _x20 1x20}
      - {series: 'resetd_dead_letters_total{job="again", stage="admission"}', values: 4x19 5x20}
      - {series: 'resetd_dead_letters_total{job="started", stage="admission"}', values: _x20 0x20}
    alert_rule_test:
      - {alertname: ResetdDeadLetters, eval_time: 19m}
      - alertname: ResetdDeadLetters
        eval_time: 21m
        exp_alerts:
          - exp_labels: {job: first, stage: admission, severity: warning}
            exp_annotations: &dead {summary: The admission stage met records that it could not read.}
          - exp_labels: {job: again, stage: admission, severity: warning}
            exp_annotations: *dead
      - {alertname: ResetdDeadLetters, eval_time: 37m}

  - name: a foreign audit record is reported
    interval: 1m
    input_series:
      - {series: 'resetd_audit_breaks_total{job="forged"}', values: 1x2}
      - {series: 'resetd_audit_breaks_total{job="intact"}', values: 0x2}
    alert_rule_test:
      - alertname: ResetdAuditBroken
        eval_time: 1m
        exp_alerts:
          - exp_labels: {job: forged, severity: critical}
            exp_annotations: {summary: The audit topic holds records that are not part of its chain.}

  - name: a token for Kafka that cannot be renewed is reported, and one failure is not
    interval: 30s
    input_series:
      - {series: 'resetd_kafka_token_failures_total{job="stuck"}', values: 0x9 3+3x10}
      - {series: 'resetd_kafka_token_failures_total{job="blip"}', values: 0x9 1x10}
    alert_rule_test:
      - alertname: ResetdKafkaTokenFailing
        eval_time: 7m
        exp_alerts:
          - exp_labels: {job: stuck, severity: critical}
            exp_annotations: {summary: 'A replica cannot renew its token for Kafka, and will stop when the last one expires.'}

  - name: one request that keeps waiting for the schema registry is reported, and a fetch is not
    interval: 1m
    input_series:
      - {series: 'resetd_schema_registry_waiting{job="down"}', values: 0x4 1x10}
      - {series: 'resetd_schema_registry_waiting{job="fetch"}', values: 0x7 500 0x7}
    alert_rule_test:
      - alertname: ResetdSchemaRegistryWait
        eval_time: 8m
        exp_alerts:
          - exp_labels: {job: down, severity: critical}
            exp_annotations: {summary: Published requests are waiting for the schema registry.}

  - name: a SIEM or an archive that keeps failing is reported, and one failure is not
    interval: 1m
    input_series:
      - {series: 'resetd_siem_failures_total{job="siem", destination="http"}', values: 0+2x30}
      - {series: 'resetd_audit_segments_total{job="worm", result="failed"}', values: 0+2x30}
      - {series: 'resetd_siem_failures_total{job="blip", destination="http"}', values: 0x20 1x10}
    alert_rule_test:
      - alertname: ResetdAuditCopyFailing
        eval_time: 23m
        exp_alerts:
          - exp_labels: {job: siem, severity: warning}
            exp_annotations: &copy {summary: The audit trail is not reaching a SIEM or the archive.}
          - exp_labels: {job: worm, severity: warning}
            exp_annotations: *copy

  - name: a proxy that is ignored is reported, and a stranger who sends its header is not
    interval: 1m
    input_series:
      - {series: 'resetd_client_address_total{job="wrong", result="other_header"}', values: 0+1x200}
      - {series: 'resetd_client_address_total{job="wrong", result="ok"}', values: 0x200}
      - {series: 'resetd_client_address_total{job="cdn", result="untrusted_public_peer"}', values: 0+1x200}
      - {series: 'resetd_client_address_total{job="cdn", result="ok"}', values: 0x200}
      - {series: 'resetd_client_address_total{job="stranger", result="untrusted_public_peer"}', values: 0+9000x200}
      - {series: 'resetd_client_address_total{job="stranger", result="ok"}', values: 0x5 1x195}
      - {series: 'resetd_client_address_total{job="insider", result="untrusted_proxy"}', values: 0+9000x200}
      - {series: 'resetd_client_address_total{job="insider", result="ok"}', values: 0+1x200}
    alert_rule_test:
      - alertname: ResetdClientsShareAddress
        eval_time: 3h
        exp_alerts:
          - exp_labels: {job: wrong, result: other_header, severity: warning}
            exp_annotations:
              summary: Visitors share one address (other_header). Check http.trusted_proxies and http.client_ip_header.
          - exp_labels: {job: cdn, result: untrusted_public_peer, severity: warning}
            exp_annotations:
              summary: Visitors share one address (untrusted_public_peer). Check http.trusted_proxies and http.client_ip_header.

  - name: a key file with only retired keys is reported until it is replaced
    interval: 1m
    input_series:
      - {series: 'resetd_retired_key_refusals_total{job="ingest", file="relay.key"}', values: 0x20 1+5x5 26x30}
      - {series: 'resetd_retired_key_refusals_total{job="ingest", file="state.key"}', values: 0x57}
    alert_rule_test:
      - alertname: ResetdKeyRetired
        eval_time: 22m
        exp_alerts:
          - exp_labels: {job: ingest, file: relay.key, severity: critical}
            exp_annotations: {summary: 'A replica has only retired keys in relay.key, and is refusing or holding back work.'}
      - alertname: ResetdKeyRetired
        eval_time: 50m
