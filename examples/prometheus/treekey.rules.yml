# Prometheus alerts for treekey. docs/guides/monitoring.md explains them.
# treekey:often_away_peer_up is optional, and comes from your copy of often-away.rules.yml.

groups:
  - name: treekey
    rules:
      - alert: TreekeyDaemonDown
        expr: treekey_up == 0
        for: 2m
        labels:
          severity: critical
        annotations:
          summary: "treekeyd on {{ $labels.instance }} gives no status"
          description: "Run: systemctl status treekeyd"

      - alert: TreekeyNoKey
        expr: treekey_key_available == 0 unless treekey:often_away_peer_up == 0
        for: 5m
        labels:
          severity: critical
        annotations:
          summary: "{{ $labels.instance }} has no current key for {{ $labels.peer }}"
          description: "Run: treekey check {{ $labels.peer }}"

      - alert: TreekeyTunnelNotKeyed
        expr: treekey_wireguard_keyed == 0 unless treekey:often_away_peer_up == 0
        for: 5m
        labels:
          severity: critical
        annotations:
          summary: "The tunnel from {{ $labels.instance }} to {{ $labels.peer }} is not keyed"
          description: "Run: treekey check {{ $labels.peer }}"

      # treekey_peer_post_quantum is also 0 while the link is down.
      - alert: TreekeyLinkNotPostQuantum
        expr: treekey_peer_post_quantum == 0 and treekey_peer_up == 1
        for: 5m
        labels:
          severity: warning
        annotations:
          summary: "The link from {{ $labels.instance }} to {{ $labels.peer }} is not post-quantum"
          description: "Give both hosts OpenSSL 3.5, or give the pair a PSK."

      - alert: TreekeyLinkFailed
        expr: treekey_peer_failed == 1
        for: 5m
        labels:
          severity: warning
        annotations:
          summary: "The link from {{ $labels.instance }} to {{ $labels.peer }} has failed"
          description: "Run: treekey check {{ $labels.peer }}"

      - alert: TreekeyReloadFailed
        expr: treekey_last_reload_failed == 1
        for: 5m
        labels:
          severity: warning
        annotations:
          summary: "treekeyd on {{ $labels.instance }} could not reload its configuration"
          description: "Run: treekey status"

      - alert: TreekeyFilesSkipped
        expr: treekey_skipped_files > 0
        for: 5m
        labels:
          severity: warning
        annotations:
          summary: "treekeyd on {{ $labels.instance }} has skipped broken files in peers.d"
          description: "Run: treekey status"

      - alert: TreekeyKeysExpiredUnclaimed
        expr: increase(treekey_expired_unclaimed_keys_total[1h]) > 0
        labels:
          severity: warning
        annotations:
          summary: "One-time keys from {{ $labels.peer }} expired on {{ $labels.instance }}"
          description: "Check the program that claims them, or raise keep on both hosts."

      - alert: TreekeyCredentialChangeWaiting
        expr: treekey_credential_change_pending == 1
        for: 1d
        labels:
          severity: warning
        annotations:
          summary: "A change of {{ $labels.change }} on {{ $labels.instance }} waits for {{ $labels.peer }}"
          description: "Run: treekey status {{ $labels.peer }}"

      - alert: TreekeyMetricsStale
        expr: time() - node_textfile_mtime_seconds{file=~"(.*/)?treekey\\.prom"} > 180
        for: 2m
        labels:
          severity: warning
        annotations:
          summary: "treekey's metrics on {{ $labels.instance }} are no longer updated"
          description: "Run: systemctl status treekey-metrics.service"

      # A stopped timer deletes its file, and without metrics no alert above can fire.
      # A host that is off is not treekey's to report.
      - alert: TreekeyMetricsMissing
        expr: (last_over_time(treekey_up[1d]) unless treekey_up) and on (job, instance) up == 1
        for: 5m
        labels:
          severity: warning
        annotations:
          summary: "{{ $labels.instance }} no longer serves treekey's metrics"
          description: "Run: systemctl status treekey-metrics.timer"
