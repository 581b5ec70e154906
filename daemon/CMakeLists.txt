# The daemon without sockets or a clock, which the simulation and the fuzzers also drive.
add_library(treekey_engine STATIC
  engine/agreements.cpp
  engine/engine.cpp
  engine/link.cpp
  engine/liveness.cpp
  engine/peer.cpp
  engine/peers.cpp
  engine/session.cpp
  engine/window.cpp
  log.cpp
  net/gate.cpp
  store/key_ring.cpp
  store/sqlite.cpp
  store/store.cpp)
target_link_libraries(treekey_engine PUBLIC treekey_common PRIVATE spdlog::spdlog SQLite::SQLite3)
treekey_trace_for_fuzzing(treekey_engine)

add_executable(treekeyd
  daemon.cpp
  main.cpp
  net/loop.cpp
  net/network.cpp
  net/sockets.cpp
  net/stream.cpp
  net/tls.cpp
  runtime_folder.cpp
  service_manager.cpp)
target_link_libraries(treekeyd
  PRIVATE treekey_engine CLI11::CLI11 OpenSSL::SSL PkgConfig::systemd Threads::Threads)

install(TARGETS treekeyd)
treekey_install_units(systemd/treekeyd.service systemd/treekey-wireguard@.service)
install(FILES systemd/sysusers.conf RENAME treekey.conf DESTINATION lib/sysusers.d)
