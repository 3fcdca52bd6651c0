# Test after a change: promtool test rules rules.test.yml
# No metric names an account. For which account it is, see rater's own alerts.

groups:
  - name: rater-health
    rules:
      - alert: RaterDown
        expr: up{job="rater"} == 0
        for: 1m
        labels: {severity: critical}
        annotations:
          summary: "rater at {{ $labels.instance }} does not answer. New calls are refused or go unchecked."

      - alert: RaterSwitchDown
        expr: rater_switch_connected == 0
        for: 1m
        labels: {severity: critical}
        annotations:
          summary: "rater has no link to {{ $labels.switch }}. Run rater doctor."

      - alert: RaterSwitchProblem
        expr: rater_switch_problem * rater_switch_connected > 0
        for: 5m
        labels: {severity: warning}
        annotations:
          summary: "{{ $labels.switch }} is connected, but not set up as rater needs. Run rater doctor."

      - alert: RaterStoreDown
        expr: rater_store_up == 0
        for: 30s
        labels: {severity: critical}
        annotations:
          summary: Credit cannot be checked, as the store does not answer.

      - alert: RaterArchiveDown
        expr: rater_archive_up == 0
        for: 2m
        labels: {severity: critical}
        annotations:
          summary: The archive does not answer. CDRs and alerts pile up in the store.

      - alert: RaterExportLag
        expr: rater_export_lag_seconds > 300
        for: 5m
        labels: {severity: warning}
        annotations:
          summary: CDRs have not reached the archive or the daily files for minutes. See rater's log.

      - alert: RaterCallsWaitOnDisk
        expr: rater_spooled_batches > 0
        for: 10m
        labels: {severity: warning}
        annotations:
          summary: Finished calls wait on disk, and are not charged yet. See rater's log.

      - alert: RaterSlowAuthorisation
        expr: histogram_quantile(0.99, sum by (instance, le) (rate(rater_authorise_seconds_bucket[5m]))) > 0.25
        for: 10m
        labels: {severity: warning}
        annotations:
          summary: Callers wait for rater's answer. Check the store's disk, and the machine's load.

      - alert: RaterTariffRefused
        expr: increase(rater_tariff_reload_failures_total[1h]) > 0
        labels: {severity: warning}
        annotations:
          summary: A changed tariff was refused, and would stop the next start. Run rater doctor.

      - alert: RaterAlertsUndelivered
        expr: rater_alerts_pending > 0 and increase(rater_alert_delivery_failures_total[20m]) > 0
        for: 30m
        labels: {severity: warning}
        annotations:
          summary: "Alerts do not reach {{ $labels.channel }}. Run rater doctor."

  - name: rater-money
    rules:
      - alert: RaterCreditLimit
        expr: sum by (kind) (increase(rater_alerts_total{kind=~"limit|cap"}[15m])) > 0
        labels: {severity: warning}
        annotations:
          summary: "An account has used 80% or all of a {{ $labels.kind }}."

      - alert: RaterUnratedCalls
        expr: sum(increase(rater_unrated_calls_total[15m])) > 0
        labels: {severity: warning}
        annotations:
          summary: Calls have no account or no price. See rater cdr export --status unrated.

      - alert: RaterFraudSuspected
        expr: sum by (kind) (increase(rater_alerts_total{kind=~"spending-spike|costly-calls"}[30m])) > 0
        labels: {severity: critical}
        annotations:
          summary: "One account is far above its usual hour: {{ $labels.kind }}."

      - record: currency:rater_revenue:increase1h
        expr: sum by (currency) (increase(rater_revenue_total[1h]))

      # Catches fraud that is spread over many accounts. Set the floor of 50 to suit your traffic.
      # With no history yet, the hour is compared with itself.
      - alert: RaterSpendingSpike
        expr: |
          currency:rater_revenue:increase1h
            > 3 * (max_over_time(currency:rater_revenue:increase1h[7d] offset 2h) or currency:rater_revenue:increase1h)
          and currency:rater_revenue:increase1h > 50
        for: 5m
        labels: {severity: critical}
        annotations:
          summary: "Spending in {{ $labels.currency }} is over three times that of the week's busiest hour."
