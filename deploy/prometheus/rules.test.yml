# Each rule is shown to stay quiet, and then to fire. A series has one value a minute.

rule_files: [rules.yml]
evaluation_interval: 1m

tests:
  - name: a restart is no outage
    interval: 1m
    input_series:
      - series: up{job="rater", instance="a"}
        values: 1 0 1 1 0 0 0
      - series: up{job="other", instance="b"}
        values: 0x6
    alert_rule_test:
      - {alertname: RaterDown, eval_time: 1m, exp_alerts: []}
      - alertname: RaterDown
        eval_time: 5m
        exp_alerts:
          - exp_labels: {severity: critical, job: rater, instance: a}
            exp_annotations:
              summary: "rater at a does not answer. New calls are refused or go unchecked."

  - name: a switch that is down is not also a problem
    interval: 1m
    input_series:
      - series: rater_switch_connected{switch="down"}
        values: 1 0x10
      - series: rater_switch_problem{switch="down"}
        values: 0 1x10
      - series: rater_switch_connected{switch="odd"}
        values: 1x11
      - series: rater_switch_problem{switch="odd"}
        values: 0 1x10
    alert_rule_test:
      - {alertname: RaterSwitchDown, eval_time: 1m, exp_alerts: []}
      - alertname: RaterSwitchDown
        eval_time: 2m
        exp_alerts:
          - exp_labels: {severity: critical, switch: down}
            exp_annotations:
              summary: "rater has no link to down. Run rater doctor."
      - {alertname: RaterSwitchProblem, eval_time: 4m, exp_alerts: []}
      - alertname: RaterSwitchProblem
        eval_time: 8m
        exp_alerts:
          - exp_labels: {severity: warning, switch: odd}
            exp_annotations:
              summary: "odd is connected, but not set up as rater needs. Run rater doctor."

  - name: outages, and what follows from them
    interval: 1m
    input_series:
      - series: rater_store_up
        values: 1 1 0x20
      - series: rater_archive_up
        values: 1 1 0x20
      - series: rater_spooled_batches
        values: 0 0 3x20
      - series: rater_export_lag_seconds
        values: 0+60x22
    alert_rule_test:
      - {alertname: RaterStoreDown, eval_time: 1m, exp_alerts: []}
      - alertname: RaterStoreDown
        eval_time: 3m
        exp_alerts:
          - exp_labels: {severity: critical}
            exp_annotations:
              summary: "Credit cannot be checked, as the store does not answer."
      - {alertname: RaterArchiveDown, eval_time: 3m, exp_alerts: []}
      - alertname: RaterArchiveDown
        eval_time: 4m
        exp_alerts:
          - exp_labels: {severity: critical}
            exp_annotations:
              summary: "The archive does not answer. CDRs and alerts pile up in the store."
      - {alertname: RaterExportLag, eval_time: 10m, exp_alerts: []}
      - alertname: RaterExportLag
        eval_time: 11m
        exp_alerts:
          - exp_labels: {severity: warning}
            exp_annotations:
              summary: "CDRs have not reached the archive or the daily files for minutes. See rater's log."
      - {alertname: RaterCallsWaitOnDisk, eval_time: 11m, exp_alerts: []}
      - alertname: RaterCallsWaitOnDisk
        eval_time: 12m
        exp_alerts:
          - exp_labels: {severity: warning}
            exp_annotations:
              summary: "Finished calls wait on disk, and are not charged yet. See rater's log."

  - name: one answer in ten gets slow
    interval: 1m
    input_series:
      - series: rater_authorise_seconds_bucket{instance="a", le="0.01"}
        values: 0+100x20 2090+90x20
      - series: rater_authorise_seconds_bucket{instance="a", le="1"}
        values: 0+100x41
      - series: rater_authorise_seconds_bucket{instance="a", le="+Inf"}
        values: 0+100x41
    alert_rule_test:
      - {alertname: RaterSlowAuthorisation, eval_time: 20m, exp_alerts: []}
      - alertname: RaterSlowAuthorisation
        eval_time: 40m
        exp_alerts:
          - exp_labels: {severity: warning, instance: a}
            exp_annotations:
              summary: "Callers wait for rater's answer. Check the store's disk, and the machine's load."

  - name: one event is enough
    interval: 1m
    input_series:
      - series: rater_alerts_total{kind="limit"}
        values: 0x4 1x40
      - series: rater_alerts_total{kind="spending-spike"}
        values: 0x4 1x40
      - series: rater_alerts_total{kind="bundle"}
        values: 0+1x45
      - series: rater_unrated_calls_total
        values: 0x4 1x40
      - series: rater_tariff_reload_failures_total
        values: 0x4 1x40
    alert_rule_test:
      - {alertname: RaterCreditLimit, eval_time: 4m, exp_alerts: []}
      - alertname: RaterCreditLimit
        eval_time: 5m
        exp_alerts:
          - exp_labels: {severity: warning, kind: limit}
            exp_annotations:
              summary: "An account has used 80% or all of a limit."
      - {alertname: RaterCreditLimit, eval_time: 25m, exp_alerts: []}
      - {alertname: RaterFraudSuspected, eval_time: 4m, exp_alerts: []}
      - alertname: RaterFraudSuspected
        eval_time: 5m
        exp_alerts:
          - exp_labels: {severity: critical, kind: spending-spike}
            exp_annotations:
              summary: "One account is far above its usual hour: spending-spike."
      - {alertname: RaterUnratedCalls, eval_time: 4m, exp_alerts: []}
      - alertname: RaterUnratedCalls
        eval_time: 5m
        exp_alerts:
          - exp_labels: {severity: warning}
            exp_annotations:
              summary: "Calls have no account or no price. See rater cdr export --status unrated."
      - {alertname: RaterTariffRefused, eval_time: 4m, exp_alerts: []}
      - alertname: RaterTariffRefused
        eval_time: 5m
        exp_alerts:
          - exp_labels: {severity: warning}
            exp_annotations:
              summary: "A changed tariff was refused, and would stop the next start. Run rater doctor."

  - name: a busy channel is not a failing one
    interval: 1m
    input_series:
      - series: rater_alerts_pending{channel="email"}
        values: 2x50
      - series: rater_alert_delivery_failures_total{channel="email"}
        values: 0+1x50
      - series: rater_alerts_pending{channel="customer-email"}
        values: 2x50
      - series: rater_alert_delivery_failures_total{channel="customer-email"}
        values: 0x50
    alert_rule_test:
      - {alertname: RaterAlertsUndelivered, eval_time: 20m, exp_alerts: []}
      - alertname: RaterAlertsUndelivered
        eval_time: 40m
        exp_alerts:
          - exp_labels: {severity: warning, channel: email}
            exp_annotations:
              summary: "Alerts do not reach email. Run rater doctor."

  - name: only a rise that is both steep and large is a spike
    interval: 1m
    input_series:
      - series: rater_revenue_total{currency="EUR"}
        values: 0+2x300 620+20x60
      - series: rater_revenue_total{currency="PLN"}
        values: 0+20x361
      - series: rater_revenue_total{currency="USD"}
        values: 0+0.01x300 3.5+0.5x60
    alert_rule_test:
      - {alertname: RaterSpendingSpike, eval_time: 90m, exp_alerts: []}
      - {alertname: RaterSpendingSpike, eval_time: 300m, exp_alerts: []}
      - alertname: RaterSpendingSpike
        eval_time: 340m
        exp_alerts:
          - exp_labels: {severity: critical, currency: EUR}
            exp_annotations:
              summary: "Spending in EUR is over three times that of the week's busiest hour."
