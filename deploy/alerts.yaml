# Rules for Prometheus, which scrapes /-/metrics on each gateway.
groups:
  - name: nacre
    rules:
      - alert: NacreDataLost
        expr: nacre_segments_lost > 0
        for: 0m
        labels: {severity: critical}
        annotations: {summary: "Data is lost. `nacre audit` names the objects."}
      - alert: NacreRepairStuck
        expr: nacre_segments_awaiting_repair > 0
        for: 1h
        labels: {severity: critical}
        annotations: {summary: "Damage is not being mended. See `nacre status`."}
      - alert: NacrePassBehind
        expr: nacre_unchecked_seconds > nacre_pass_period_seconds
        for: 1h
        labels: {severity: warning}
        annotations: {summary: "Some data is overdue for its audit. Check the auditor and the nodes."}
      - alert: NacreNodeAway
        expr: nacre_node_up == 0
        for: 5m
        labels: {severity: warning}
        annotations: {summary: "{{ $labels.node }} does not answer. Start it, or replace it."}
      - alert: NacreNodeFailing
        expr: nacre_node_failing == 1
        for: 0m
        labels: {severity: warning}
        annotations: {summary: "{{ $labels.node }} keeps losing data. Replace its disk."}
      - alert: NacreDiskFilling
        expr: nacre_node_free_bytes < 0.1 * nacre_node_total_bytes
        for: 15m
        labels: {severity: warning}
        annotations: {summary: "{{ $labels.node }} is nearly full. Add a node."}
      - alert: NacreSnapshotOld
        expr: nacre_journal_bytes > 2 * nacre_snapshot_bytes + 64e6
        for: 2h
        labels: {severity: warning}
        annotations: {summary: "Snapshots fail, so the journal keeps growing. See the auditor's log."}
      - alert: NacreCatalogInDoubt
        expr: nacre_collection_held == 1
        for: 1m
        labels: {severity: critical}
        annotations: {summary: "The catalog is on hold, and takes no writes. See `nacre status`."}
      - alert: NacreCatalogUnwell
        expr: nacre_catalog_problems > 0
        for: 5m
        labels: {severity: critical}
        annotations: {summary: "The catalog, its journal or a snapshot is in trouble. See `nacre status`."}
      - alert: NacreJobWaiting
        expr: nacre_jobs_waiting > 0
        for: 30m
        labels: {severity: warning}
        annotations: {summary: "A job is held up. See `nacre jobs`."}
      - alert: NacreRequestsFailing
        expr: sum(rate(nacre_requests_total{status=~"5.."}[5m])) > 0.05 * sum(rate(nacre_requests_total[5m]))
        for: 10m
        labels: {severity: warning}
        annotations: {summary: "Over 5% of the requests fail. See the gateways' logs."}
      - alert: NacreSilent
        expr: absent(nacre_objects)
        for: 5m
        labels: {severity: critical}
        annotations: {summary: "No service can read the catalog. Check them, and the database."}
