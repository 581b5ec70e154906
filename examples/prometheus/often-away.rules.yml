# While the link to one of these peers is down, TreekeyNoKey and TreekeyTunnelNotKeyed do not fire
# for it. Copy this file, and put your own peers' names in the pattern.

groups:
  - name: treekey-often-away
    rules:
      - record: treekey:often_away_peer_up
        expr: treekey_peer_up{peer=~"laptop-.*|phone"}
