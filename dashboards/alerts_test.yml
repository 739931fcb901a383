# promtool test rules dashboards/alerts_test.yml
rule_files: [alerts.yml]
evaluation_interval: 1m
tests:
  - name: ReanaAuthzAbsent fires when every replica is gone
    interval: 1m
    input_series:
      - series: reana_authz_build_info{instance="a"}
        values: 1x5 stale
      - series: reana_authz_build_info{instance="b"}
        values: 1x5 stale
    alert_rule_test:
      - alertname: ReanaAuthzAbsent
        eval_time: 10m
        exp_alerts:
          - exp_labels: {severity: critical}
            exp_annotations:
              summary: No replica of reana-authz can be scraped.
              runbook: Read the replicas' logs and run `reana-authz check`; if they are well, check that Prometheus may reach the admin port.

  - name: ReanaAuthzAbsent fires for one instance while another is well
    interval: 1m
    input_series:
      - series: reana_authz_build_info{namespace="qa", job="reana-authz", instance="a"}
        values: 1x5 stale
      - series: reana_authz_build_info{namespace="prod", job="reana-authz", instance="b"}
        values: 1x30
    alert_rule_test:
      - alertname: ReanaAuthzAbsent
        eval_time: 10m
        exp_alerts:
          - exp_labels: {severity: critical, namespace: qa, job: reana-authz}
            exp_annotations:
              summary: No replica of reana-authz can be scraped.
              runbook: Read the replicas' logs and run `reana-authz check`; if they are well, check that Prometheus may reach the admin port.

  - name: ReanaAuthzAbsent fires when no replica was ever scraped
    interval: 1m
    input_series: []
    alert_rule_test:
      - alertname: ReanaAuthzAbsent
        eval_time: 10m
        exp_alerts:
          - exp_labels: {severity: critical}
            exp_annotations:
              summary: No replica of reana-authz can be scraped.
              runbook: Read the replicas' logs and run `reana-authz check`; if they are well, check that Prometheus may reach the admin port.

  - name: ReanaAuthzAbsent is silent when one replica is left
    interval: 1m
    input_series:
      - series: reana_authz_build_info{instance="a"}
        values: 1x5 stale
      - series: reana_authz_build_info{instance="b"}
        values: 1x30
    alert_rule_test:
      - alertname: ReanaAuthzAbsent
        eval_time: 10m
        exp_alerts: []

  - name: ReanaAuthzCannotDecide fires when a tenth of the requests get 503
    interval: 1m
    input_series:
      - series: reana_authz_decisions_total{verdict="allow", reason="authenticated", auth="jwt"}
        values: 0+90x30
      - series: reana_authz_decisions_total{verdict="deny", reason="store_unavailable", auth="jwt"}
        values: 0+4x30
      - series: reana_authz_decisions_total{verdict="deny", reason="issuer_unavailable", auth="jwt"}
        values: 0+3x30
      - series: reana_authz_decisions_total{verdict="deny", reason="overloaded", auth="jwt"}
        values: 0+3x30
    alert_rule_test:
      - alertname: ReanaAuthzCannotDecide
        eval_time: 15m
        exp_alerts:
          - exp_labels: {severity: critical}
            exp_annotations:
              summary: Over 5% of requests cannot be decided.
              runbook: The dashboard's reasons say whether it is an issuer, the database or load; `reana-authz check` tries the first two, and more replicas cure the third.

  - name: ReanaAuthzCannotDecide is silent when few get 503, and many are refused
    interval: 1m
    input_series:
      - series: reana_authz_decisions_total{verdict="allow", reason="authenticated", auth="jwt"}
        values: 0+50x30
      - series: reana_authz_decisions_total{verdict="deny", reason="overloaded", auth="jwt"}
        values: 0+4x30
      - series: reana_authz_decisions_total{verdict="deny", reason="invalid_token", auth="jwt"}
        values: 0+46x30
    alert_rule_test:
      - alertname: ReanaAuthzCannotDecide
        eval_time: 15m
        exp_alerts: []

  - name: ReanaAuthzManyRefusals fires when most tokens are refused
    interval: 1m
    input_series:
      - series: reana_authz_decisions_total{verdict="allow", reason="authenticated", auth="jwt"}
        values: 0+40x30
      - series: reana_authz_decisions_total{verdict="deny", reason="invalid_token", auth="jwt"}
        values: 0+60x30
      - series: reana_authz_decisions_total{verdict="allow", reason="public", auth="none"}
        values: 0+900x30
    alert_rule_test:
      - alertname: ReanaAuthzManyRefusals
        eval_time: 25m
        exp_alerts:
          - exp_labels: {severity: warning}
            exp_annotations:
              summary: Most requests that bring a credential are refused.
              runbook: Find the commonest reason in the audit log, and give such a token to `reana-authz explain`; suspect a changed audience, client or group.

  - name: ReanaAuthzManyRefusals fires when shadow mode would refuse most tokens
    interval: 1m
    input_series:
      - series: reana_authz_decisions_total{verdict="would_deny", reason="unknown_user", auth="jwt"}
        values: 0+60x30
    alert_rule_test:
      - alertname: ReanaAuthzManyRefusals
        eval_time: 25m
        exp_alerts:
          - exp_labels: {severity: warning}
            exp_annotations:
              summary: Most requests that bring a credential are refused.
              runbook: Find the commonest reason in the audit log, and give such a token to `reana-authz explain`; suspect a changed audience, client or group.

  - name: ReanaAuthzManyRefusals is silent when most refusals are for missing or expired tokens
    interval: 1m
    input_series:
      - series: reana_authz_decisions_total{verdict="allow", reason="authenticated", auth="jwt"}
        values: 0+60x30
      - series: reana_authz_decisions_total{verdict="deny", reason="invalid_token", auth="jwt"}
        values: 0+20x30
      - series: reana_authz_decisions_total{verdict="deny", reason="token_expired", auth="jwt"}
        values: 0+200x30
      - series: reana_authz_decisions_total{verdict="deny", reason="missing_credentials", auth="none"}
        values: 0+900x30
    alert_rule_test:
      - alertname: ReanaAuthzManyRefusals
        eval_time: 25m
        exp_alerts: []

  - name: ReanaAuthzManyRefusals is silent when one script retries on an idle instance
    interval: 1m
    input_series:
      - series: reana_authz_decisions_total{verdict="deny", reason="invalid_token", auth="jwt"}
        values: 0+1x30
    alert_rule_test:
      - alertname: ReanaAuthzManyRefusals
        eval_time: 25m
        exp_alerts: []

  - name: ReanaAuthzSlowDecisions fires when 5% are slow
    interval: 1m
    input_series:
      - series: reana_authz_decision_duration_seconds_bucket{le="0.1"}
        values: 0+950x30
      - series: reana_authz_decision_duration_seconds_bucket{le="0.25"}
        values: 0+950x30
      - series: reana_authz_decision_duration_seconds_bucket{le="1"}
        values: 0+1000x30
      - series: reana_authz_decision_duration_seconds_bucket{le="+Inf"}
        values: 0+1000x30
    alert_rule_test:
      - alertname: ReanaAuthzSlowDecisions
        eval_time: 20m
        exp_alerts:
          - exp_labels: {severity: warning}
            exp_annotations:
              summary: Over 1% of decisions take more than 250 ms.
              runbook: Look at the dashboard's cache hits, database time and CPU; raise `cache.tokens` or `cache.identities` if a cache is full, or add replicas.

  - name: ReanaAuthzSlowDecisions is silent when 0.5% are slow
    interval: 1m
    input_series:
      - series: reana_authz_decision_duration_seconds_bucket{le="0.1"}
        values: 0+995x30
      - series: reana_authz_decision_duration_seconds_bucket{le="0.25"}
        values: 0+995x30
      - series: reana_authz_decision_duration_seconds_bucket{le="1"}
        values: 0+1000x30
      - series: reana_authz_decision_duration_seconds_bucket{le="+Inf"}
        values: 0+1000x30
    alert_rule_test:
      - alertname: ReanaAuthzSlowDecisions
        eval_time: 20m
        exp_alerts: []

  - name: ReanaAuthzIssuerDown fires when one replica cannot fetch keys
    interval: 1m
    input_series:
      - series: reana_authz_issuer_up{issuer="iam", instance="a"}
        values: 1x30
      - series: reana_authz_issuer_up{issuer="iam", instance="b"}
        values: 0x30
    alert_rule_test:
      - alertname: ReanaAuthzIssuerDown
        eval_time: 15m
        exp_alerts:
          - exp_labels: {severity: warning, issuer: iam}
            exp_annotations:
              summary: The keys of iam cannot be fetched.
              runbook: Run `reana-authz check` for the cause, and tell the issuer's operator; the keys at hand serve until `keys_max_stale`.

  - name: ReanaAuthzIssuerDown is silent when the outage is short
    interval: 1m
    input_series:
      - series: reana_authz_issuer_up{issuer="iam"}
        values: 1x9 0x8
    alert_rule_test:
      - alertname: ReanaAuthzIssuerDown
        eval_time: 15m
        exp_alerts: []

  - name: ReanaAuthzIssuerKeysStale fires when the keys are over a day old
    interval: 1m
    input_series:
      - series: reana_authz_issuer_keys_age_seconds{issuer="iam"}
        values: 86400+60x30
    alert_rule_test:
      - alertname: ReanaAuthzIssuerKeysStale
        eval_time: 10m
        exp_alerts:
          - exp_labels: {severity: critical, issuer: iam}
            exp_annotations:
              summary: The keys of iam are over a day old.
              runbook: Restore the way to the issuer, or set `jwks_file`, before `keys_max_stale` locks its users out; do not restart, which loses the keys.

  - name: ReanaAuthzIssuerKeysStale is silent when the keys are hours old
    interval: 1m
    input_series:
      - series: reana_authz_issuer_keys_age_seconds{issuer="iam"}
        values: 80000+60x30
    alert_rule_test:
      - alertname: ReanaAuthzIssuerKeysStale
        eval_time: 10m
        exp_alerts: []

  - name: ReanaAuthzIssuerCallsFailing fires when introspection fails
    interval: 1m
    input_series:
      - series: reana_authz_issuer_requests_total{issuer="iam", endpoint="introspection", result="ok"}
        values: 0+6x30
      - series: reana_authz_issuer_requests_total{issuer="iam", endpoint="introspection", result="error"}
        values: 0+4x30
      - series: reana_authz_issuer_requests_total{issuer="iam", endpoint="userinfo", result="ok"}
        values: 0+90x30
    alert_rule_test:
      - alertname: ReanaAuthzIssuerCallsFailing
        eval_time: 20m
        exp_alerts:
          - exp_labels: {severity: warning, issuer: iam, endpoint: introspection}
            exp_annotations:
              summary: Over 25% of introspection calls to iam fail.
              runbook: Search the service's log for "issuer call failed"; for introspection, check the client's secret.

  - name: ReanaAuthzIssuerCallsFailing is silent when few calls fail, apart from key fetches
    interval: 1m
    input_series:
      - series: reana_authz_issuer_requests_total{issuer="iam", endpoint="userinfo", result="ok"}
        values: 0+8x30
      - series: reana_authz_issuer_requests_total{issuer="iam", endpoint="userinfo", result="error"}
        values: 0+2x30
      - series: reana_authz_issuer_requests_total{issuer="iam", endpoint="keys", result="error"}
        values: 0+2x30
    alert_rule_test:
      - alertname: ReanaAuthzIssuerCallsFailing
        eval_time: 20m
        exp_alerts: []

  - name: ReanaAuthzDatabaseDown fires when one replica has lost the database
    interval: 1m
    input_series:
      - series: reana_authz_store_up{instance="a"}
        values: 1x30
      - series: reana_authz_store_up{instance="b"}
        values: 1x4 0x25
    alert_rule_test:
      - alertname: ReanaAuthzDatabaseDown
        eval_time: 7m
        exp_alerts:
          - exp_labels: {severity: critical}
            exp_annotations:
              summary: A replica cannot reach the database.
              runbook: Run `reana-authz check`, and look at PostgreSQL and its connection limit; after `store.grace` every user gets 503.

  - name: ReanaAuthzDatabaseDown is silent when one scrape sees a failed poll
    interval: 1m
    input_series:
      - series: reana_authz_store_up
        values: 1x6 0 1x20
    alert_rule_test:
      - alertname: ReanaAuthzDatabaseDown
        eval_time: 7m
        exp_alerts: []

  - name: ReanaAuthzDatabaseErrors fires when no user can be created
    interval: 1m
    input_series:
      - series: reana_authz_store_operations_total{operation="provision", result="error"}
        values: 0+1x30
      - series: reana_authz_store_operations_total{operation="lookup", result="ok"}
        values: 0+100x30
    alert_rule_test:
      - alertname: ReanaAuthzDatabaseErrors
        eval_time: 20m
        exp_alerts:
          - exp_labels: {severity: warning, operation: provision}
            exp_annotations:
              summary: Over 25% of provision transactions fail.
              runbook: The service's log has the database's message; after an upgrade of REANA, check the role's privileges.

  - name: ReanaAuthzDatabaseErrors is silent when few transactions fail, apart from polls
    interval: 1m
    input_series:
      - series: reana_authz_store_operations_total{operation="lookup", result="error"}
        values: 0+20x30
      - series: reana_authz_store_operations_total{operation="lookup", result="ok"}
        values: 0+80x30
      - series: reana_authz_store_operations_total{operation="poll", result="error"}
        values: 0+100x30
    alert_rule_test:
      - alertname: ReanaAuthzDatabaseErrors
        eval_time: 20m
        exp_alerts: []

  - name: ReanaAuthzPeerRefused fires when one of two peers is refused
    interval: 1m
    input_series:
      - series: reana_authz_peer_requests_total{peer="r2", direction="incoming", verdict="deny"}
        values: 0+60x30
      - series: reana_authz_peer_requests_total{peer="r2", direction="incoming", verdict="allow"}
        values: 0+40x30
      - series: reana_authz_peer_requests_total{peer="r3", direction="incoming", verdict="allow"}
        values: 0+900x30
    alert_rule_test:
      - alertname: ReanaAuthzPeerRefused
        eval_time: 25m
        exp_alerts:
          - exp_labels: {severity: warning, peer: r2, direction: incoming}
            exp_annotations:
              summary: Most incoming requests of the peer r2 are refused.
              runbook: Read the audit lines with that `actor` or `peer`; `unknown_user` means missing links, and a peer that misbehaves is cut off by removing its entry.

  - name: ReanaAuthzPeerRefused is silent when refusals are a minority, or few
    interval: 1m
    input_series:
      - series: reana_authz_peer_requests_total{peer="r2", direction="incoming", verdict="deny"}
        values: 0+40x30
      - series: reana_authz_peer_requests_total{peer="r2", direction="incoming", verdict="allow"}
        values: 0+60x30
      - series: reana_authz_peer_requests_total{peer="r3", direction="incoming", verdict="deny"}
        values: 0+1x30
    alert_rule_test:
      - alertname: ReanaAuthzPeerRefused
        eval_time: 25m
        exp_alerts: []

  - name: ReanaAuthzReloadFailed fires when one replica rejected the file
    interval: 1m
    input_series:
      - series: reana_authz_config_last_reload_successful{instance="a"}
        values: 1x30
      - series: reana_authz_config_last_reload_successful{instance="b"}
        values: 0x30
    alert_rule_test:
      - alertname: ReanaAuthzReloadFailed
        eval_time: 10m
        exp_alerts:
          - exp_labels: {severity: warning}
            exp_annotations:
              summary: The new configuration was rejected, and the old one is in force.
              runbook: Run `reana-authz check` and mend the file before any replica restarts, as none can start with it.

  - name: ReanaAuthzReloadFailed is silent when the file was mended
    interval: 1m
    input_series:
      - series: reana_authz_config_last_reload_successful
        values: 0x7 1x20
    alert_rule_test:
      - alertname: ReanaAuthzReloadFailed
        eval_time: 10m
        exp_alerts: []

  - name: ReanaAuthzRestartNeeded fires when one replica was not restarted
    interval: 1m
    input_series:
      - series: reana_authz_config_restart_needed{instance="a"}
        values: 0x40
      - series: reana_authz_config_restart_needed{instance="b"}
        values: 1x40
    alert_rule_test:
      - alertname: ReanaAuthzRestartNeeded
        eval_time: 35m
        exp_alerts:
          - exp_labels: {severity: warning}
            exp_annotations:
              summary: A changed setting waits for a restart.
              runbook: Restart the replicas one at a time.

  - name: ReanaAuthzRestartNeeded is silent when the restart came
    interval: 1m
    input_series:
      - series: reana_authz_config_restart_needed
        values: 1x20 0x20
    alert_rule_test:
      - alertname: ReanaAuthzRestartNeeded
        eval_time: 35m
        exp_alerts: []

  - name: ReanaAuthzShadowMode fires when it is on for over a day
    interval: 1m
    input_series:
      - series: reana_authz_shadow_mode
        values: 1x1500
    alert_rule_test:
      - alertname: ReanaAuthzShadowMode
        eval_time: 25h
        exp_alerts:
          - exp_labels: {severity: warning}
            exp_annotations:
              summary: Shadow mode has let every request pass for a day.
              runbook: Review the `would_deny` lines of the audit log, then remove `decision.shadow`.

  - name: ReanaAuthzShadowMode is silent when it is on for half a day
    interval: 1m
    input_series:
      - series: reana_authz_shadow_mode
        values: 0x780 1x720
    alert_rule_test:
      - alertname: ReanaAuthzShadowMode
        eval_time: 25h
        exp_alerts: []

  - name: ReanaAuthzSignInsFailing fires when two of three fail
    interval: 1m
    input_series:
      - series: reana_authz_web_sign_ins_total{result="error"}
        values: 0+2x50
      - series: reana_authz_web_sign_ins_total{result="ok"}
        values: 0+1x50
    alert_rule_test:
      - alertname: ReanaAuthzSignInsFailing
        eval_time: 45m
        exp_alerts:
          - exp_labels: {severity: warning}
            exp_annotations:
              summary: Most sign-ins to the web interface fail.
              runbook: Sign in yourself and read the error page; check the web client's secret, and that `web_login.url` is the address that users open.

  - name: ReanaAuthzSignInsFailing is silent when a few stale tabs are all there is
    interval: 1m
    input_series:
      - series: reana_authz_web_sign_ins_total{result="error"}
        values: 0x20 3x30
    alert_rule_test:
      - alertname: ReanaAuthzSignInsFailing
        eval_time: 45m
        exp_alerts: []

  - name: ReanaAuthzSignInsFailing is silent when most succeed
    interval: 1m
    input_series:
      - series: reana_authz_web_sign_ins_total{result="error"}
        values: 0+1x50
      - series: reana_authz_web_sign_ins_total{result="ok"}
        values: 0+5x50
    alert_rule_test:
      - alertname: ReanaAuthzSignInsFailing
        eval_time: 45m
        exp_alerts: []

  - name: ReanaAuthzRenewalsFailing fires when half fail
    interval: 1m
    input_series:
      - series: reana_authz_web_renewals_total{result="error"}
        values: 0+5x50
      - series: reana_authz_web_renewals_total{result="ok"}
        values: 0+5x50
    alert_rule_test:
      - alertname: ReanaAuthzRenewalsFailing
        eval_time: 45m
        exp_alerts:
          - exp_labels: {severity: warning}
            exp_annotations:
              summary: Over 25% of the web logins' renewals fail.
              runbook: Search the service's log for the provider's answer, and check the web client's secret; the logins are kept, and get 503 meanwhile.

  - name: ReanaAuthzRenewalsFailing is silent when the provider only ends sessions
    interval: 1m
    input_series:
      - series: reana_authz_web_renewals_total{result="error"}
        values: 0+1x50
      - series: reana_authz_web_renewals_total{result="refused"}
        values: 0+9x50
      - series: reana_authz_web_renewals_total{result="ok"}
        values: 0+5x50
    alert_rule_test:
      - alertname: ReanaAuthzRenewalsFailing
        eval_time: 45m
        exp_alerts: []

  - name: ReanaAuthzLogLinesDropped fires when audit lines were just lost
    interval: 1m
    input_series:
      - series: reana_authz_log_lines_dropped_total{log="audit"}
        values: 0x10 7x20
      - series: reana_authz_log_lines_dropped_total{log="service"}
        values: 0x30
    alert_rule_test:
      - alertname: ReanaAuthzLogLinesDropped
        eval_time: 15m
        exp_alerts:
          - exp_labels: {severity: warning, log: audit}
            exp_annotations:
              summary: Lines of the audit log were lost.
              runbook: Speed up whatever reads the service's output, or write less with `log.audit = "denials"` or a higher `log.level`.

  - name: ReanaAuthzLogLinesDropped is silent when the loss is long past
    interval: 1m
    input_series:
      - series: reana_authz_log_lines_dropped_total{log="audit"}
        values: 0x10 7x20
    alert_rule_test:
      - alertname: ReanaAuthzLogLinesDropped
        eval_time: 30m
        exp_alerts: []
