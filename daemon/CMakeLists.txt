# Each part is a library that brings in the ones above it in this file. Up to treekey_engine they
# have no sockets and no clock, so the simulation and the fuzzers drive them too.

add_library(treekey_store STATIC
  store/key_ring.cpp
  store/migrations.cpp
  store/schema.cpp
  store/sqlite.cpp
  store/store.cpp
  store/store_file.cpp)
target_link_libraries(treekey_store PUBLIC treekey_protocol PRIVATE PkgConfig::sqlite)

add_library(treekey_link STATIC
  engine/link/agreements.cpp
  engine/link/assignments.cpp
  engine/link/changes.cpp
  engine/link/link.cpp
  engine/link/liveness.cpp)
target_link_libraries(treekey_link PUBLIC treekey_store treekey_config)

add_library(treekey_peer STATIC
  engine/peer/clone_detector.cpp
  engine/peer/connector.cpp
  engine/peer/credential_changes.cpp
  engine/peer/credentials.cpp
  engine/peer/health.cpp
  engine/peer/joining.cpp
  engine/peer/key_supply.cpp
  engine/peer/peer.cpp
  engine/peer/peers.cpp
  engine/peer/rotation.cpp
  engine/peer/set_aside_pairs.cpp
  engine/peer/state_writes.cpp
  engine/peer/wiped_keys.cpp)
target_link_libraries(treekey_peer PUBLIC treekey_link)

add_library(treekey_control STATIC
  engine/control/access.cpp
  engine/control/claims.cpp
  engine/control/clients.cpp
  engine/control/refused_callers.cpp
  engine/control/reloads.cpp
  engine/control/session.cpp
  engine/control/session_tasks.cpp
  engine/control/status.cpp
  engine/control/subscriptions.cpp
  engine/control/tunnel_reports.cpp)
target_link_libraries(treekey_control PUBLIC treekey_peer)

add_library(treekey_engine STATIC engine/engine.cpp)
target_link_libraries(treekey_engine PUBLIC treekey_control)

set(parts_without_sockets treekey_store treekey_link treekey_peer treekey_control treekey_engine)
treekey_trace_for_fuzzing(${parts_without_sockets})
treekey_optimize_core(${parts_without_sockets})

add_library(treekey_daemon_net STATIC
  net/dial_queue.cpp
  net/dialler.cpp
  net/handshaker.cpp
  net/network.cpp
  net/stream.cpp
  net/tls.cpp)
target_link_libraries(treekey_daemon_net PUBLIC treekey_engine treekey_net PRIVATE OpenSSL::SSL)

add_executable(treekeyd
  config_reader.cpp
  config_snapshot.cpp
  control_socket.cpp
  daemon.cpp
  local_users.cpp
  main.cpp
  runtime_folder.cpp
  service_manager.cpp)
target_link_libraries(treekeyd PRIVATE treekey_daemon_net CLI11::CLI11 PkgConfig::systemd)

install(TARGETS treekeyd)
treekey_install_units(systemd/treekeyd.service)
install(FILES systemd/sysusers.conf RENAME treekey.conf DESTINATION lib/sysusers.d)
