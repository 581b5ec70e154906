# shellcheck shell=bash
# Running a command on Debian's own kernel, in a QEMU guest, where this kernel lacks a module.

# shellcheck source=scripts/lib/cross.sh
source "$(dirname "${BASH_SOURCE[0]}")/cross.sh"

guest=$cache/guest
guest_modules=(virtio_pci 9pnet_virtio 9p wireguard veth crc32c_generic nf_tables nft_chain_nat
  nft_masq nft_ct nft_fib_ipv4)

# QEMU is unpacked and not installed, since it may conflict with other QEMU packages of this system.
fetch_guest() (
  [ "$(dpkg --print-architecture 2>/dev/null)" = amd64 ] || skip "the guest needs Debian on amd64"
  need kmod cpio
  take_turn
  [ ! -e "$guest/ready" ] || exit 0
  rm -rf "$guest"
  mkdir -p "$guest"
  cd "$guest"
  fetch_sysroot "$guest/tools" amd64 qemu-system-x86 busybox-static
  say "fetching Debian's kernel"
  package=$(apt-cache depends linux-image-amd64 | awk '$1 == "Depends:" { print $2; exit }')
  apt-get -qq -o APT::Sandbox::User="$(id -un)" download "$package"
  dpkg-deb --extract linux-image-*.deb kernel
  [ -d kernel/lib ] || ln -s usr/lib kernel/lib
  version=$(ls kernel/lib/modules)
  /sbin/depmod --basedir kernel "$version"
  mkdir -p initrd/{bin,host,modules}
  cp "$(find tools -name busybox -type f -perm -u+x | head -1)" initrd/bin
  # The modules are numbered in the order in which they must be loaded.
  /sbin/modprobe --dirname kernel --set-version "$version" --show-depends --all "${guest_modules[@]}" |
    awk '$1 == "insmod" && !seen[$2]++ { print 100 + ++count, $2 }' |
    while read -r number module; do cp "$module" "initrd/modules/$number-${module##*/}"; done
  cp kernel/boot/vmlinuz-* vmlinuz
  rm -rf kernel linux-image-*.deb
  touch ready
)

# in_guest COMMAND...: runs it as root in the project's folder. The guest has no network. It sees
# this host's files, read-only, and can write only to /dev/shm and /run.
in_guest() (
  fetch_guest
  work=$(mktemp -d)
  trap 'rm -rf "$work"' EXIT
  cp -r "$guest/initrd" "$work/root"
  {
    declare -p PATH
    [ -z "${TREEKEY_BIN:-}" ] || declare -p TREEKEY_BIN
    printf 'export TMPDIR=/dev/shm PYTHONDONTWRITEBYTECODE=1; cd %q; ip link set lo up\n' "$root"
    printf '%q ' "$@"
  } >"$work/root/command"
  cat >"$work/root/init" <<'END'
#!/bin/busybox sh
/bin/busybox --install /bin
for module in /modules/*; do insmod "$module" 2>/dev/null; done
mount -t 9p -o ro,trans=virtio,cache=loose,msize=512000 host /host
mount -t proc proc /host/proc
mount -t sysfs sys /host/sys
mount -t devtmpfs dev /host/dev
mkdir /host/dev/shm
mount -t tmpfs shm /host/dev/shm
mount -t tmpfs run /host/run
ln -s /proc/self/fd /host/dev/fd
ln -s /proc/self/fd/0 /host/dev/stdin
cp /command /bin/busybox /host/run
# Entering a mount namespace would undo a chroot, so the host's files become the real root.
exec switch_root /host /bin/bash -c \
  'bash /run/command; echo "the command exited $?"; /run/busybox poweroff -f'
END
  chmod +x "$work/root/init"
  (cd "$work/root" && find . | cpio --quiet --create --format=newc >../initrd)

  # The processor is emulated, since KVM inside another virtual machine can hang.
  local tools=$guest/tools lib=lib/x86_64-linux-gnu
  QEMU_MODULE_DIR=$tools/usr/$lib/qemu timeout --foreground 600 \
    "$(find "$tools" -name ld-linux-x86-64.so.2 -type f)" \
    --library-path "$tools/$lib:$tools/usr/$lib" "$tools/usr/bin/qemu-system-x86_64" \
    -L "$tools/usr/share/qemu" -L "$tools/usr/share/seabios" -accel tcg -cpu Nehalem \
    -smp 2 -m 1G -nodefaults -display none -serial stdio -no-reboot \
    -virtfs local,path=/,mount_tag=host,security_model=none,readonly=on,multidevs=remap \
    -kernel "$guest/vmlinuz" -initrd "$work/initrd" \
    -append 'console=ttyS0 quiet panic=-1' </dev/null | tr -d '\r' | tee "$work/output"
  grep -qx 'the command exited 0' "$work/output"
)
