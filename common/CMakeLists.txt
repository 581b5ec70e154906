add_library(treekey_common STATIC
  config/access_rules.cpp
  config/address.cpp
  config/config.cpp
  config/secret_files.cpp
  config/toml_table.cpp
  crypto/hash.cpp
  crypto/identity.cpp
  crypto/key_id.cpp
  crypto/openssl.cpp
  crypto/random.cpp
  protocol/agreement.cpp
  protocol/framing.cpp
  protocol/hello.cpp
  protocol/key_schedule.cpp
  protocol/peer_frames.cpp
  tpm/equalization.cpp
  tpm/inputs.cpp
  tpm/kernel.cpp
  tpm/machine.cpp
  tpm/settings.cpp
  util/clock.cpp
  util/encoding.cpp
  util/files.cpp
  util/log.cpp
  util/secret.cpp
  util/text.cpp
  util/users.cpp
  util/wipe.cpp)
target_include_directories(treekey_common PUBLIC ${PROJECT_SOURCE_DIR} include)
target_compile_definitions(treekey_common PUBLIC TREEKEY_VERSION="${PROJECT_VERSION}")
target_link_libraries(treekey_common
  PUBLIC treekey_proto Boost::headers fmt::fmt OpenSSL::Crypto
  PRIVATE PkgConfig::highway tomlplusplus::tomlplusplus)
treekey_trace_for_fuzzing(treekey_common)
# Highway includes this file again for each instruction set.
set_source_files_properties(tpm/kernel.cpp PROPERTIES SKIP_UNITY_BUILD_INCLUSION ON)

# Apart, so that the client library links no Asio.
add_library(treekey_net STATIC net/dial.cpp net/gate.cpp net/resolver.cpp net/sockets.cpp)
target_link_libraries(treekey_net PUBLIC treekey_common Threads::Threads)
if(CMAKE_CXX_COMPILER_ID STREQUAL "GNU" AND CMAKE_CXX_COMPILER_VERSION VERSION_GREATER_EQUAL 13)
  # g++ takes the allocator of Asio's coroutine frames for a mismatched pair.
  target_compile_options(treekey_net PUBLIC -Wno-mismatched-new-delete)
endif()

if(NOT TREEKEY_SANITIZE AND NOT CMAKE_BUILD_TYPE STREQUAL "Debug")
  set_source_files_properties(tpm/kernel.cpp tpm/machine.cpp PROPERTIES COMPILE_OPTIONS -O3)
endif()
