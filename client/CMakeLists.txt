add_subdirectory(etsi)

add_library(treekey_client STATIC
  lib/call.cpp
  lib/claim.cpp
  lib/client.cpp
  lib/connection.cpp
  lib/order.cpp
  lib/watcher.cpp)
target_include_directories(treekey_client PUBLIC include)
target_link_libraries(treekey_client PUBLIC treekey_config)

add_library(treekey_os STATIC
  os/folder_owner.cpp
  os/process.cpp
  os/signals.cpp)
target_link_libraries(treekey_os PUBLIC treekey_util)

add_library(treekey_wireguard STATIC
  wireguard/conditions.cpp
  wireguard/daemon_feed.cpp
  wireguard/find_peer.cpp
  wireguard/interface.cpp
  wireguard/notes.cpp
  wireguard/one_peer.cpp
  wireguard/preshared_keys.cpp
  wireguard/record_file.cpp
  wireguard/records.cpp
  wireguard/release.cpp
  wireguard/routes.cpp
  wireguard/service.cpp
  wireguard/tunnel.cpp
  wireguard/whole_interface.cpp)
target_link_libraries(treekey_wireguard PUBLIC treekey_client treekey_os)

add_executable(treekey
  cli/check.cpp
  cli/claim_exec.cpp
  cli/config_change.cpp
  cli/config_lock.cpp
  cli/credential_edits.cpp
  cli/daemon_commands.cpp
  cli/diagnosis.cpp
  cli/hook.cpp
  cli/identity.cpp
  cli/invite.cpp
  cli/invited_entry.cpp
  cli/join.cpp
  cli/key_printer.cpp
  cli/keys.cpp
  cli/listings.cpp
  cli/main.cpp
  cli/metrics.cpp
  cli/missed_reload.cpp
  cli/output.cpp
  cli/own_addresses.cpp
  cli/peer_entries.cpp
  cli/peer_psks.cpp
  cli/peer_removal.cpp
  cli/peer_text.cpp
  cli/peers.cpp
  cli/plan.cpp
  cli/running_daemon.cpp
  cli/setup.cpp
  cli/state_access.cpp
  cli/status.cpp
  cli/syntax.cpp
  cli/syntax_config.cpp
  cli/syntax_daemon.cpp
  cli/syntax_keys.cpp
  cli/token_input.cpp
  cli/watch.cpp
  cli/wireguard.cpp)
target_link_libraries(treekey PRIVATE treekey_wireguard CLI11::CLI11 Boost::json)
if(TREEKEY_SANITIZE)
  # The tests run thousands of commands, and optimizing CLI11 saves a fifth of each one's time.
  set_source_files_properties(cli/syntax.cpp PROPERTIES COMPILE_OPTIONS -O1)
endif()

install(TARGETS treekey)
treekey_install_units(wireguard/treekey-wireguard@.service)
treekey_install_units(
  metrics/treekey-metrics-link.service metrics/treekey-metrics.service metrics/treekey-metrics.timer)
install(DIRECTORY ${PROJECT_SOURCE_DIR}/examples/prometheus
        DESTINATION ${CMAKE_INSTALL_DATADIR}/treekey)
install(FILES cli/completion.bash RENAME treekey
        DESTINATION ${CMAKE_INSTALL_DATADIR}/bash-completion/completions)

install(DIRECTORY python/treekey DESTINATION lib/python3/dist-packages PATTERN __pycache__ EXCLUDE)

include(lib/Library.cmake)
