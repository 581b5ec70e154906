# Run with: promtool test rules treekey.test.yml
# Each series has one value a minute, and "1x9" is ten values of 1.

rule_files: [often-away.rules.yml, treekey.rules.yml]
group_eval_order: [treekey-often-away, treekey]
evaluation_interval: 1m

tests:
  - name: a daemon restarts, and later stays down
    interval: 1m
    input_series:
      - series: 'treekey_up{instance="hub"}'
        values: 1 0 1 0x5 1
    alert_rule_test:
      - {alertname: TreekeyDaemonDown, eval_time: 1m, exp_alerts: []}
      - {alertname: TreekeyDaemonDown, eval_time: 4m, exp_alerts: []}
      - alertname: TreekeyDaemonDown
        eval_time: 5m
        exp_alerts:
          - exp_labels: {severity: critical, instance: hub}
            exp_annotations:
              summary: "treekeyd on hub gives no status"
              description: "Run: systemctl status treekeyd"
      - {alertname: TreekeyDaemonDown, eval_time: 9m, exp_alerts: []}

  - name: bob has no key for ten minutes, and a laptop that is asleep is exempt
    interval: 1m
    input_series:
      - series: 'treekey_key_available{instance="hub", peer="bob"}'
        values: 0x9 1
      - series: 'treekey_peer_up{instance="hub", peer="bob"}'
        values: 0x9 1
      - series: 'treekey_key_available{instance="hub", peer="laptop-1"}'
        values: 0x10
      - series: 'treekey_peer_up{instance="hub", peer="laptop-1"}'
        values: 0x10
    alert_rule_test:
      - {alertname: TreekeyNoKey, eval_time: 4m, exp_alerts: []}
      - alertname: TreekeyNoKey
        eval_time: 5m
        exp_alerts:
          - exp_labels: {severity: critical, instance: hub, peer: bob}
            exp_annotations:
              summary: "hub has no current key for bob"
              description: "Run: treekey check bob"
      - {alertname: TreekeyNoKey, eval_time: 10m, exp_alerts: []}

  - name: a laptop wakes up, and still has no key
    interval: 1m
    input_series:
      - series: 'treekey_key_available{instance="hub", peer="laptop-1"}'
        values: 0x20
      - series: 'treekey_peer_up{instance="hub", peer="laptop-1"}'
        values: 0x9 1x10
    alert_rule_test:
      - {alertname: TreekeyNoKey, eval_time: 14m, exp_alerts: []}
      - alertname: TreekeyNoKey
        eval_time: 15m
        exp_alerts:
          - exp_labels: {severity: critical, instance: hub, peer: laptop-1}
            exp_annotations:
              summary: "hub has no current key for laptop-1"
              description: "Run: treekey check laptop-1"

  - name: bob has no keyed tunnel for ten minutes, and a laptop that is asleep is exempt
    interval: 1m
    input_series:
      - series: 'treekey_wireguard_keyed{instance="hub", peer="bob"}'
        values: 0x9 1
      - series: 'treekey_peer_up{instance="hub", peer="bob"}'
        values: 0x9 1
      - series: 'treekey_wireguard_keyed{instance="hub", peer="laptop-1"}'
        values: 0x10
      - series: 'treekey_peer_up{instance="hub", peer="laptop-1"}'
        values: 0x10
    alert_rule_test:
      - {alertname: TreekeyTunnelNotKeyed, eval_time: 4m, exp_alerts: []}
      - alertname: TreekeyTunnelNotKeyed
        eval_time: 5m
        exp_alerts:
          - exp_labels: {severity: critical, instance: hub, peer: bob}
            exp_annotations:
              summary: "The tunnel from hub to bob is not keyed"
              description: "Run: treekey check bob"
      - {alertname: TreekeyTunnelNotKeyed, eval_time: 10m, exp_alerts: []}

  - name: a laptop wakes up, and still has no keyed tunnel
    interval: 1m
    input_series:
      - series: 'treekey_wireguard_keyed{instance="hub", peer="laptop-1"}'
        values: 0x20
      - series: 'treekey_peer_up{instance="hub", peer="laptop-1"}'
        values: 0x9 1x10
    alert_rule_test:
      - {alertname: TreekeyTunnelNotKeyed, eval_time: 14m, exp_alerts: []}
      - alertname: TreekeyTunnelNotKeyed
        eval_time: 15m
        exp_alerts:
          - exp_labels: {severity: critical, instance: hub, peer: laptop-1}
            exp_annotations:
              summary: "The tunnel from hub to laptop-1 is not keyed"
              description: "Run: treekey check laptop-1"

  - name: bob's link is not post-quantum, carol's is, and dave is asleep without being exempt
    interval: 1m
    input_series:
      - series: 'treekey_peer_up{instance="hub", peer="bob"}'
        values: 1x10
      - series: 'treekey_peer_post_quantum{instance="hub", peer="bob"}'
        values: 0x9 1
      - series: 'treekey_peer_up{instance="hub", peer="carol"}'
        values: 1x10
      - series: 'treekey_peer_post_quantum{instance="hub", peer="carol"}'
        values: 1x10
      - series: 'treekey_peer_up{instance="hub", peer="dave"}'
        values: 1 0x9
      - series: 'treekey_peer_post_quantum{instance="hub", peer="dave"}'
        values: 1 0x9
    alert_rule_test:
      - {alertname: TreekeyLinkNotPostQuantum, eval_time: 4m, exp_alerts: []}
      - alertname: TreekeyLinkNotPostQuantum
        eval_time: 9m
        exp_alerts:
          - exp_labels: {severity: warning, instance: hub, peer: bob}
            exp_annotations:
              summary: "The link from hub to bob is not post-quantum"
              description: "Give both hosts OpenSSL 3.5, or give the pair a PSK."
      - {alertname: TreekeyLinkNotPostQuantum, eval_time: 10m, exp_alerts: []}

  - name: a link fails, and is fixed
    interval: 1m
    input_series:
      - series: 'treekey_peer_failed{instance="hub", peer="bob"}'
        values: 0x9 1x9 0
    alert_rule_test:
      - {alertname: TreekeyLinkFailed, eval_time: 14m, exp_alerts: []}
      - alertname: TreekeyLinkFailed
        eval_time: 15m
        exp_alerts:
          - exp_labels: {severity: warning, instance: hub, peer: bob}
            exp_annotations:
              summary: "The link from hub to bob has failed"
              description: "Run: treekey check bob"
      - {alertname: TreekeyLinkFailed, eval_time: 20m, exp_alerts: []}

  - name: a reload fails, and a later reload succeeds
    interval: 1m
    input_series:
      - series: 'treekey_last_reload_failed{instance="hub"}'
        values: 0x9 1x9 0
    alert_rule_test:
      - {alertname: TreekeyReloadFailed, eval_time: 14m, exp_alerts: []}
      - alertname: TreekeyReloadFailed
        eval_time: 15m
        exp_alerts:
          - exp_labels: {severity: warning, instance: hub}
            exp_annotations:
              summary: "treekeyd on hub could not reload its configuration"
              description: "Run: treekey status"
      - {alertname: TreekeyReloadFailed, eval_time: 20m, exp_alerts: []}

  - name: two files are skipped, and then fixed
    interval: 1m
    input_series:
      - series: 'treekey_skipped_files{instance="hub"}'
        values: 0x9 2x9 0
    alert_rule_test:
      - {alertname: TreekeyFilesSkipped, eval_time: 14m, exp_alerts: []}
      - alertname: TreekeyFilesSkipped
        eval_time: 15m
        exp_alerts:
          - exp_labels: {severity: warning, instance: hub}
            exp_annotations:
              summary: "treekeyd on hub has skipped broken files in peers.d"
              description: "Run: treekey status"
      - {alertname: TreekeyFilesSkipped, eval_time: 20m, exp_alerts: []}

  - name: a key from bob expires, and carol's counter is only reset
    interval: 1m
    input_series:
      - series: 'treekey_expired_unclaimed_keys_total{instance="hub", peer="bob"}'
        values: 0x9 1x70
      - series: 'treekey_expired_unclaimed_keys_total{instance="hub", peer="carol"}'
        values: 3x4 0x75
    alert_rule_test:
      - {alertname: TreekeyKeysExpiredUnclaimed, eval_time: 9m, exp_alerts: []}
      - alertname: TreekeyKeysExpiredUnclaimed
        eval_time: 10m
        exp_alerts:
          - exp_labels: {severity: warning, instance: hub, peer: bob}
            exp_annotations:
              summary: "One-time keys from bob expired on hub"
              description: "Check the program that claims them, or raise keep on both hosts."
      - {alertname: TreekeyKeysExpiredUnclaimed, eval_time: 75m, exp_alerts: []}

  - name: one change waits for a day, and another for an hour
    interval: 1m
    input_series:
      - series: 'treekey_credential_change_pending{instance="hub", peer="bob", change="psk"}'
        values: 1x1440
      - series: 'treekey_credential_change_pending{instance="hub", peer="bob", change="own_identity"}'
        values: 1x59 0x1380
    alert_rule_test:
      - {alertname: TreekeyCredentialChangeWaiting, eval_time: 23h, exp_alerts: []}
      - alertname: TreekeyCredentialChangeWaiting
        eval_time: 24h
        exp_alerts:
          - exp_labels: {severity: warning, instance: hub, peer: bob, change: psk}
            exp_annotations:
              summary: "A change of psk on hub waits for bob"
              description: "Run: treekey status bob"

  - name: treekey's file is not written after ten minutes, and another program's never is
    interval: 1m
    input_series:
      - series: 'node_textfile_mtime_seconds{instance="hub", file="/var/lib/prometheus/node-exporter/treekey.prom"}'
        values: 0+60x10 600x9
      - series: 'node_textfile_mtime_seconds{instance="hub", file="/var/lib/prometheus/node-exporter/apt.prom"}'
        values: 0x20
    alert_rule_test:
      - {alertname: TreekeyMetricsStale, eval_time: 15m, exp_alerts: []}
      - alertname: TreekeyMetricsStale
        eval_time: 16m
        exp_alerts:
          - exp_labels: {severity: warning, instance: hub, file: /var/lib/prometheus/node-exporter/treekey.prom}
            exp_annotations:
              summary: "treekey's metrics on hub are no longer updated"
              description: "Run: systemctl status treekey-metrics.service"

  - name: the hub's timer stops for a while, a laptop is off, and a third host never had treekey
    interval: 1m
    input_series:
      - series: 'treekey_up{instance="hub", job="node"}'
        values: 1x4 stale _x14 1
      - series: 'up{instance="hub", job="node"}'
        values: 1x20
      - series: 'treekey_up{instance="laptop-1", job="node"}'
        values: 1x4 stale
      - series: 'up{instance="laptop-1", job="node"}'
        values: 1x4 0x15
      - series: 'up{instance="web", job="node"}'
        values: 1x20
    alert_rule_test:
      - {alertname: TreekeyMetricsMissing, eval_time: 9m, exp_alerts: []}
      - alertname: TreekeyMetricsMissing
        eval_time: 10m
        exp_alerts:
          - exp_labels: {severity: warning, instance: hub, job: node}
            exp_annotations:
              summary: "hub no longer serves treekey's metrics"
              description: "Run: systemctl status treekey-metrics.timer"
      - {alertname: TreekeyMetricsMissing, eval_time: 20m, exp_alerts: []}
