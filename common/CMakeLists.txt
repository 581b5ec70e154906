# Each folder is a library, so that a program links only what it uses. A library brings in the
# ones above it in this file.

add_library(treekey_util STATIC
  util/clock.cpp
  util/encoding.cpp
  util/file_changes.cpp
  util/files.cpp
  util/log.cpp
  util/secret.cpp
  util/text.cpp
  util/users.cpp
  util/wipe.cpp)
target_include_directories(treekey_util PUBLIC ${PROJECT_SOURCE_DIR} include)
target_compile_definitions(treekey_util PUBLIC TREEKEY_VERSION="${PROJECT_VERSION}")
target_link_libraries(treekey_util PUBLIC Boost::headers fmt::fmt OpenSSL::Crypto)
# Loading spdlog as a shared library would add about a tenth to the start of every command.
target_link_libraries(treekey_util PRIVATE spdlog::spdlog_header_only)
# As an object of its own, the log stays out of libtreekey.so, and so does spdlog.
set_source_files_properties(util/log.cpp PROPERTIES SKIP_UNITY_BUILD_INCLUSION ON)

add_library(treekey_crypto STATIC
  crypto/hash.cpp
  crypto/identity.cpp
  crypto/key_id.cpp
  crypto/openssl.cpp
  crypto/psk.cpp
  crypto/random.cpp)
target_link_libraries(treekey_crypto PUBLIC treekey_util)

add_library(treekey_tpm STATIC
  tpm/equalization.cpp
  tpm/inputs.cpp
  tpm/kernel.cpp
  tpm/machine.cpp
  tpm/settings.cpp)
target_link_libraries(treekey_tpm PUBLIC treekey_crypto PRIVATE PkgConfig::highway)
# Highway includes this file again for each instruction set.
set_source_files_properties(tpm/kernel.cpp PROPERTIES SKIP_UNITY_BUILD_INCLUSION ON)
if(NOT TREEKEY_SANITIZE AND NOT CMAKE_BUILD_TYPE STREQUAL "Debug")
  set_source_files_properties(tpm/kernel.cpp tpm/machine.cpp PROPERTIES COMPILE_OPTIONS -O3)
endif()

add_library(treekey_protocol STATIC
  protocol/agreement.cpp
  protocol/framing.cpp
  protocol/hello.cpp
  protocol/key_schedule.cpp
  protocol/peer_frames.cpp)
target_link_libraries(treekey_protocol PUBLIC treekey_tpm treekey_proto)

add_library(treekey_config STATIC
  config/access_rules.cpp
  config/address.cpp
  config/config.cpp
  config/loading.cpp
  config/pair_state.cpp
  config/secret_files.cpp
  config/state_folder.cpp
  config/state_format.cpp
  config/token.cpp
  config/toml_table.cpp
  config/weak_psk.cpp
  config/zones.cpp)
target_link_libraries(treekey_config PUBLIC treekey_protocol PRIVATE tomlplusplus::tomlplusplus)

add_library(treekey_net STATIC
  net/dial.cpp
  net/gate.cpp
  net/interface_watch.cpp
  net/resolver.cpp
  net/signals.cpp
  net/sockets.cpp)
target_link_libraries(treekey_net PUBLIC treekey_config Threads::Threads)
if(CMAKE_CXX_COMPILER_ID STREQUAL "GNU" AND CMAKE_CXX_COMPILER_VERSION VERSION_GREATER_EQUAL 13)
  # g++ takes the allocator of Asio's coroutine frames for a mismatched pair.
  target_compile_options(treekey_net PUBLIC -Wno-mismatched-new-delete)
endif()

set(parts_without_sockets treekey_util treekey_crypto treekey_tpm treekey_protocol treekey_config)
treekey_trace_for_fuzzing(${parts_without_sockets})
treekey_optimize_core(${parts_without_sockets})
