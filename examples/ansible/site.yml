# Pairs a hub with its spokes, and has treekey key their WireGuard tunnels.
# Each host needs the treekey package, wireguard-tools, and a WireGuard interface that is up.
# docs/guides/automation.md explains it.
- name: Pair a hub with its spokes and key their tunnels
  hosts: hubs:spokes
  become: true
  gather_facts: false

  vars:
    is_hub: "{{ inventory_hostname in groups.hubs }}"
    # A host that is unreachable, or left out by --limit, has given no public key. Its entries stay
    # as they are. In check mode, a host that is not set up yet has no key either.
    peers: >-
      {{ groups['spokes' if is_hub | bool else 'hubs'] | map('extract', hostvars)
         | selectattr('treekey_public_key', 'defined') | selectattr('treekey_public_key')
         | map(attribute='inventory_hostname') | list if treekey_public_key else [] }}
    # The commands run in check mode too, and then only say whether they would change anything.
    change_options: "{{ ['--json', '--dry-run'] if ansible_check_mode else ['--json'] }}"

  tasks:
    # Under no_log, further down, a missing variable would give an error that names no cause.
    - name: Check the inventory
      ansible.builtin.assert:
        that:
          - wireguard_interface is defined
          - wireguard_address is defined
          - treekey_address is defined or not is_hub | bool
        quiet: true

    - name: Make the configuration and the identity
      ansible.builtin.command:
        argv: "{{ ['treekey', 'init', '--if-missing'] + change_options }}"
      check_mode: false
      register: init
      changed_when: init.rc == 0 and (init.stdout | from_json).changed

    - name: Share the public key with the other hosts
      ansible.builtin.set_fact:
        treekey_public_key: "{{ (init.stdout | from_json).public_key or '' }}"

    - name: Remove the spokes that have left
      ansible.builtin.command:
        argv: "{{ ['treekey', 'peer', 'remove', item, '--if-exists'] + change_options }}"
      loop: "{{ treekey_removed_peers | default([]) if treekey_public_key else [] }}"
      check_mode: false
      register: removal
      changed_when: removal.rc == 0 and (removal.stdout | from_json).changed

    - name: Pair the hosts
      vars:
        peer: "{{ hostvars[item] }}"
        pair_name: "{{ [inventory_hostname, item] | sort | join('+') }}"
        psk_file: "{{ treekey_psk_dir | default(playbook_dir ~ '/secrets') }}/{{ pair_name }}.psk"
      ansible.builtin.command:
        argv: >-
          {{ ['treekey', 'peer', 'ensure', item, peer.treekey_public_key, '--psk-file', '-',
              '--require-post-quantum', '--wireguard', peer.wireguard_address]
             + ([] if is_hub | bool else ['--address', peer.treekey_address]) + change_options }}
        # The lookup draws 256 random bits the first time, and keeps them in psk_file.
        stdin: "{{ lookup('ansible.builtin.password', psk_file ~ ' length=64 chars=0123456789abcdef') }}"
      loop: "{{ peers }}"
      check_mode: false
      no_log: true
      register: pairing
      changed_when: pairing.rc == 0 and (pairing.stdout | from_json).changed
      failed_when: false

    # no_log hides the errors of the task above along with the PSK. treekey's messages hold no secret.
    - name: Report the pairings that have failed
      vars:
        failures: "{{ pairing.results | default([]) | rejectattr('rc', 'eq', 0) | list }}"
      ansible.builtin.fail:
        msg: "{{ failures | map(attribute='stderr') | list }}"
      when: failures | length > 0

    - name: Start the daemon and the WireGuard service
      ansible.builtin.systemd:
        name: "{{ item }}"
        enabled: true
        state: started
      loop:
        - treekeyd
        - treekey-wireguard@{{ wireguard_interface }}

    - name: Wait until each tunnel is keyed
      ansible.builtin.command:
        argv: [treekey, check, "{{ item }}", --wait, 60s]
      loop: "{{ peers }}"
      when: not ansible_check_mode
      changed_when: false
