# The daemon without sockets or a clock, which the simulation and the fuzzers also drive.
add_library(treekey_engine STATIC
  engine/access.cpp
  engine/agreements.cpp
  engine/copies.cpp
  engine/engine.cpp
  engine/link.cpp
  engine/liveness.cpp
  engine/peer.cpp
  engine/peers.cpp
  engine/session.cpp
  engine/window.cpp
  store/key_ring.cpp
  store/sqlite.cpp
  store/store.cpp)
target_link_libraries(treekey_engine PUBLIC treekey_common PRIVATE PkgConfig::sqlite)
treekey_trace_for_fuzzing(treekey_engine)

add_library(treekey_links STATIC
  net/dial_queue.cpp
  net/handshaker.cpp
  net/network.cpp
  net/stream.cpp
  net/tls.cpp)
target_link_libraries(treekey_links PUBLIC treekey_engine treekey_net PRIVATE OpenSSL::SSL)

add_executable(treekeyd daemon.cpp main.cpp runtime_folder.cpp service_manager.cpp)
target_link_libraries(treekeyd PRIVATE treekey_links CLI11::CLI11 PkgConfig::systemd)

install(TARGETS treekeyd)
treekey_install_units(systemd/treekeyd.service systemd/treekey-wireguard@.service)
install(FILES systemd/sysusers.conf RENAME treekey.conf DESTINATION lib/sysusers.d)
