# Alerts for Prometheus. Scrape /metrics as the job "ferry", with a token from `ferry token --ttl 365d`:
#
#   - job_name: ferry
#     authorization: {credentials_file: /etc/prometheus/ferry.token}
#     static_configs: [{targets: ["127.0.0.1:8080"]}]
groups:
  - name: ferry
    rules:
      - alert: FerryDown
        expr: up{job="ferry"} == 0
        for: 5m
        labels: {severity: critical}
        annotations: {summary: "The node does not answer, or the token has expired."}
      - alert: FerryStorageOffline
        expr: ferry_alarms{kind="storage"} > 0
        for: 2m
        labels: {severity: critical}
        annotations: {summary: "The storage root is not mounted. Run `ferry doctor`."}
      - alert: FerryNoCopyInReach
        expr: ferry_datasets_at_risk{copies="0"} > 0
        for: 15m
        labels: {severity: critical}
        annotations: {summary: "Some files have no reachable copy. `ferry ls --at-risk` lists their datasets."}
      - alert: FerryDatasetsAtRisk
        expr: ferry_alarms{kind="risk"} > 0
        for: 15m
        labels: {severity: warning}
        annotations:
          summary: "Some files have had fewer than two copies for too long. `ferry ls --at-risk` lists their datasets."
      - alert: FerryAlarm
        expr: ferry_alarms{kind!~"storage|risk"} > 0
        for: 15m
        labels: {severity: warning}
        annotations: {summary: "The node has an active {{ $labels.kind }} alarm. `ferry status` shows the details."}
      - alert: FerryCutOff
        expr: ferry_peers == 0 and ferry_members > 1
        for: 15m
        labels: {severity: warning}
        annotations: {summary: "No other member is connected. Run `ferry doctor`."}
      - alert: FerryWorkStuck
        expr: ferry_work{state="stuck"} > 0
        for: 30m
        labels: {severity: warning}
        annotations: {summary: "Work is stuck until someone acts. `ferry status` and `ferry why` give the reason."}
      - alert: FerryDiskFilling
        expr: predict_linear(ferry_free_bytes[6h], 86400) < 0
        for: 1h
        labels: {severity: warning}
        annotations: {summary: "At the current rate, the storage root will be full within a day."}
      - alert: FerryMembershipEnding
        expr: (ferry_membership_end_seconds > 0) - time() < 14 * 86400
        labels: {severity: warning}
        annotations:
          summary: "The node's certificate expires within two weeks. An admin can renew it with `ferry grant`."
