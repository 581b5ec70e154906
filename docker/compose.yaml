# Two peers, alice and bob, each with an application that follows the key. scripts/compose starts
# them and shows the key on both.

x-confined: &confined
  image: ${TREEKEY_IMAGE:-treekey}
  read_only: true
  cap_drop: [ALL]
  security_opt: ["no-new-privileges:true"]
  restart: unless-stopped

# An application needs the socket's group, and neither the daemon's user nor a network. Its user
# gets only the label that treekey-pair is given for it.
x-application: &application
  <<: *confined
  command: [treekey, watch, --label, app, --out, /tmp/key]
  # Healthy means that the file holds the current key. Docker records what a check prints, so this
  # one prints no key.
  healthcheck:
    test: treekey get --label app --timeout 2s | cmp -s - /tmp/key || exit 1
  user: "65534:7423"
  network_mode: none
  tmpfs: [/tmp]

# Keys stay off the disk. The volume lasts while a container has it mounted, so the application
# keeps them through a restart of its daemon.
x-in-memory: &in-memory
  driver_opts:
    type: tmpfs
    device: tmpfs
    o: uid=7423,gid=7423,mode=0750

services:
  alice:
    <<: *confined
    build:
      context: ..
      dockerfile: docker/Dockerfile
      args:
        BASE_IMAGE: ${TREEKEY_BASE_IMAGE:-debian:13-slim}
    command: [treekey-pair, alice, bob, 65534=app]
    networks: [link]
    volumes:
      - alice-config:/etc/treekey
      - alice-run:/run/treekey
      - public-keys:/var/lib/treekey-public

  bob:
    <<: *confined
    command: [treekey-pair, bob, alice, 65534=app]
    depends_on: [alice] # which builds the image
    networks: [link]
    volumes:
      - bob-config:/etc/treekey
      - bob-run:/run/treekey
      - public-keys:/var/lib/treekey-public

  alice-app:
    <<: *application
    depends_on: [alice]
    volumes: ["alice-run:/run/treekey:ro"]

  bob-app:
    <<: *application
    depends_on: [bob]
    volumes: ["bob-run:/run/treekey:ro"]

networks:
  link:
    internal: true

volumes:
  alice-config:
  alice-run: *in-memory
  bob-config:
  bob-run: *in-memory
  public-keys: # where treekey-pair passes the invitation; the name is that of earlier versions
