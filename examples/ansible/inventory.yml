# One hub and its spokes. A host's name here is also its name as a treekey peer.
all:
  vars:
    wireguard_interface: wg0
  children:
    hubs:
      hosts:
        hub:
          ansible_host: hub.example
          # Where the spokes reach TCP port 7423. It must be outside the tunnel.
          treekey_address: hub.example
          wireguard_address: 10.0.0.1
          # Spokes that have left. The hub removes them, which closes their tunnels.
          treekey_removed_peers: []
    spokes:
      hosts:
        bob:
          ansible_host: bob.example
          wireguard_address: 10.0.0.2
        carol:
          ansible_host: carol.example
          wireguard_address: 10.0.0.3
