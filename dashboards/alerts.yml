# Prometheus alerts for reana-authz. Tested by alerts_test.yml.
# They group by namespace and job, so one Prometheus can watch several instances.
groups:
  - name: reana-authz
    rules:
      # An instance that was seen in the last day and is gone, or else none at all.
      - alert: ReanaAuthzAbsent
        expr: |
          (
            group by (namespace, job) (last_over_time(reana_authz_build_info[1d]))
              unless group by (namespace, job) (reana_authz_build_info)
          ) or on () absent(reana_authz_build_info)
        for: 2m
        labels:
          severity: critical
        annotations:
          summary: No replica of reana-authz can be scraped.
          runbook: Read the replicas' logs and run `reana-authz check`; if they are well, check that Prometheus may reach the admin port.

      - alert: ReanaAuthzCannotDecide
        expr: |
          sum by (namespace, job) (rate(reana_authz_decisions_total{reason=~"issuer_unavailable|store_unavailable|overloaded"}[5m]))
            / sum by (namespace, job) (rate(reana_authz_decisions_total[5m])) > 0.05
        for: 5m
        labels:
          severity: critical
        annotations:
          summary: Over 5% of requests cannot be decided.
          runbook: The dashboard's reasons say whether it is an issuer, the database or load; `reana-authz check` tries the first two, and more replicas cure the third.

      # Requests with no credential, or an expired one, and redirects are everyday traffic.
      - alert: ReanaAuthzManyRefusals
        expr: |
          sum by (namespace, job) (rate(reana_authz_decisions_total{verdict!="allow", auth!="none", reason!~"token_expired|sign_in|sign_out|clean_url|issuer_unavailable|store_unavailable|overloaded"}[10m])) > 0.1
            and
          sum by (namespace, job) (rate(reana_authz_decisions_total{verdict!="allow", auth!="none", reason!~"token_expired|sign_in|sign_out|clean_url|issuer_unavailable|store_unavailable|overloaded"}[10m]))
            / sum by (namespace, job) (rate(reana_authz_decisions_total{auth!="none"}[10m])) > 0.5
        for: 15m
        labels:
          severity: warning
        annotations:
          summary: Most requests that bring a credential are refused.
          runbook: Find the commonest reason in the audit log, and give such a token to `reana-authz explain`; suspect a changed audience, client or group.

      - alert: ReanaAuthzSlowDecisions
        expr: |
          histogram_quantile(0.99, sum by (namespace, job, le) (rate(reana_authz_decision_duration_seconds_bucket[5m]))) > 0.25
        for: 10m
        labels:
          severity: warning
        annotations:
          summary: Over 1% of decisions take more than 250 ms.
          runbook: Look at the dashboard's cache hits, database time and CPU; raise `cache.tokens` or `cache.identities` if a cache is full, or add replicas.

      - alert: ReanaAuthzIssuerDown
        expr: min by (namespace, job, issuer) (reana_authz_issuer_up) == 0
        for: 10m
        labels:
          severity: warning
        annotations:
          summary: The keys of {{ $labels.issuer }} cannot be fetched.
          runbook: Run `reana-authz check` for the cause, and tell the issuer's operator; the keys at hand serve until `keys_max_stale`.

      # The default of keys_max_stale is two days. Change the threshold with it.
      - alert: ReanaAuthzIssuerKeysStale
        expr: max by (namespace, job, issuer) (reana_authz_issuer_keys_age_seconds) > 86400
        for: 5m
        labels:
          severity: critical
        annotations:
          summary: The keys of {{ $labels.issuer }} are over a day old.
          runbook: Restore the way to the issuer, or set `jwks_file`, before `keys_max_stale` locks its users out; do not restart, which loses the keys.

      - alert: ReanaAuthzIssuerCallsFailing
        expr: |
          sum by (namespace, job, issuer, endpoint) (rate(reana_authz_issuer_requests_total{endpoint=~"userinfo|introspection", result="error"}[10m]))
            / sum by (namespace, job, issuer, endpoint) (rate(reana_authz_issuer_requests_total[10m])) > 0.25
        for: 10m
        labels:
          severity: warning
        annotations:
          summary: Over 25% of {{ $labels.endpoint }} calls to {{ $labels.issuer }} fail.
          runbook: Search the service's log for "issuer call failed"; for introspection, check the client's secret.

      # Sign-ins are rare, and a tab that was left open ends in an error too.
      - alert: ReanaAuthzSignInsFailing
        expr: |
          sum by (namespace, job) (increase(reana_authz_web_sign_ins_total{result="error"}[30m])) > 5
            and
          sum by (namespace, job) (rate(reana_authz_web_sign_ins_total{result="error"}[30m]))
            / sum by (namespace, job) (rate(reana_authz_web_sign_ins_total[30m])) > 0.5
        for: 10m
        labels:
          severity: warning
        annotations:
          summary: Most sign-ins to the web interface fail.
          runbook: Sign in yourself and read the error page; check the web client's secret, and that `web_login.url` is the address that users open.

      # A refused renewal is how a provider's session ends, and no fault.
      - alert: ReanaAuthzRenewalsFailing
        expr: |
          sum by (namespace, job) (rate(reana_authz_web_renewals_total{result="error"}[10m]))
            / sum by (namespace, job) (rate(reana_authz_web_renewals_total[10m])) > 0.25
        for: 10m
        labels:
          severity: warning
        annotations:
          summary: Over 25% of the web logins' renewals fail.
          runbook: Search the service's log for the provider's answer, and check the web client's secret; the logins are kept, and get 503 meanwhile.

      - alert: ReanaAuthzDatabaseDown
        expr: min by (namespace, job) (reana_authz_store_up) == 0
        for: 1m
        labels:
          severity: critical
        annotations:
          summary: A replica cannot reach the database.
          runbook: Run `reana-authz check`, and look at PostgreSQL and its connection limit; after `store.grace` every user gets 503.

      - alert: ReanaAuthzDatabaseErrors
        expr: |
          sum by (namespace, job, operation) (rate(reana_authz_store_operations_total{operation!="poll", result="error"}[10m]))
            / sum by (namespace, job, operation) (rate(reana_authz_store_operations_total[10m])) > 0.25
        for: 10m
        labels:
          severity: warning
        annotations:
          summary: Over 25% of {{ $labels.operation }} transactions fail.
          runbook: The service's log has the database's message; after an upgrade of REANA, check the role's privileges.

      - alert: ReanaAuthzPeerRefused
        expr: |
          sum by (namespace, job, peer, direction) (rate(reana_authz_peer_requests_total{verdict!="allow"}[10m])) > 0.1
            and
          sum by (namespace, job, peer, direction) (rate(reana_authz_peer_requests_total{verdict!="allow"}[10m]))
            / sum by (namespace, job, peer, direction) (rate(reana_authz_peer_requests_total[10m])) > 0.5
        for: 15m
        labels:
          severity: warning
        annotations:
          summary: Most {{ $labels.direction }} requests of the peer {{ $labels.peer }} are refused.
          runbook: Read the audit lines with that `actor` or `peer`; `unknown_user` means missing links, and a peer that misbehaves is cut off by removing its entry.

      - alert: ReanaAuthzReloadFailed
        expr: min by (namespace, job) (reana_authz_config_last_reload_successful) == 0
        for: 5m
        labels:
          severity: warning
        annotations:
          summary: The new configuration was rejected, and the old one is in force.
          runbook: Run `reana-authz check` and mend the file before any replica restarts, as none can start with it.

      - alert: ReanaAuthzRestartNeeded
        expr: max by (namespace, job) (reana_authz_config_restart_needed) == 1
        for: 30m
        labels:
          severity: warning
        annotations:
          summary: A changed setting waits for a restart.
          runbook: Restart the replicas one at a time.

      - alert: ReanaAuthzShadowMode
        expr: max by (namespace, job) (reana_authz_shadow_mode) == 1
        for: 1d
        labels:
          severity: warning
        annotations:
          summary: Shadow mode has let every request pass for a day.
          runbook: Review the `would_deny` lines of the audit log, then remove `decision.shadow`.

      - alert: ReanaAuthzLogLinesDropped
        expr: sum by (namespace, job, log) (increase(reana_authz_log_lines_dropped_total[10m])) > 0
        labels:
          severity: warning
        annotations:
          summary: Lines of the {{ $labels.log }} log were lost.
          runbook: Speed up whatever reads the service's output, or write less with `log.audit = "denials"` or a higher `log.level`.
