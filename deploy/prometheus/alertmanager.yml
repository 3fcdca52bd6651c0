# As it stands, this shows alerts on Alertmanager's page and tells nobody. Fill in a receiver.

route:
  receiver: operator
  group_by: [alertname]
  group_wait: 15s
  repeat_interval: 12h
  routes:
    - matchers: ['severity="critical"']
      repeat_interval: 1h

receivers:
  - name: operator
#    email_configs:
#      - to: ops@example.com
#        from: alertmanager@example.com
#        smarthost: smtp.example.com:587
#        auth_username: alertmanager
#        auth_password: CHANGE-ME
#        send_resolved: true

inhibit_rules:
  # These follow from an outage, and add nothing to it.
  - source_matchers: ['alertname=~"RaterStoreDown|RaterArchiveDown"']
    target_matchers: ['alertname=~"RaterExportLag|RaterCallsWaitOnDisk"']
    equal: [instance]
