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

add_executable(treekey
  cli/config_lock.cpp
  cli/credential_edits.cpp
  cli/hook.cpp
  cli/identity.cpp
  cli/invite.cpp
  cli/invited_entry.cpp
  cli/join.cpp
  cli/key_printer.cpp
  cli/keys.cpp
  cli/listings.cpp
  cli/main.cpp
  cli/output.cpp
  cli/own_addresses.cpp
  cli/peer_entries.cpp
  cli/peer_psks.cpp
  cli/peer_text.cpp
  cli/peers.cpp
  cli/process.cpp
  cli/running_daemon.cpp
  cli/setup.cpp
  cli/signals.cpp
  cli/state_access.cpp
  cli/status.cpp
  cli/token_input.cpp
  cli/watch.cpp
  cli/wireguard.cpp)
target_link_libraries(treekey PRIVATE treekey_client CLI11::CLI11 Boost::json)

install(TARGETS treekey)
treekey_install_units(cli/treekey-wireguard@.service)
install(FILES cli/completion.bash RENAME treekey
        DESTINATION ${CMAKE_INSTALL_DATADIR}/bash-completion/completions)

install(DIRECTORY python/treekey DESTINATION lib/python3/dist-packages PATTERN __pycache__ EXCLUDE)

include(lib/Library.cmake)
