add_library(treekey_common STATIC
  config/address.cpp
  config/config.cpp
  config/secret_files.cpp
  config/toml_table.cpp
  crypto/hash.cpp
  crypto/identity.cpp
  crypto/key_id.cpp
  crypto/key_schedule.cpp
  crypto/openssl.cpp
  crypto/random.cpp
  crypto/secret.cpp
  crypto/wipe.cpp
  protocol/agreement.cpp
  protocol/framing.cpp
  protocol/hello.cpp
  tpm/equalization.cpp
  tpm/inputs.cpp
  tpm/kernel.cpp
  tpm/machine.cpp
  tpm/settings.cpp
  util/clock.cpp
  util/encoding.cpp
  util/files.cpp
  util/text.cpp)
target_include_directories(treekey_common PUBLIC ${PROJECT_SOURCE_DIR} include)
target_compile_definitions(treekey_common PUBLIC TREEKEY_VERSION="${PROJECT_VERSION}")
target_link_libraries(treekey_common
  PUBLIC treekey_proto Boost::headers fmt::fmt OpenSSL::Crypto
  PRIVATE PkgConfig::highway PkgConfig::toml)
treekey_trace_for_fuzzing(treekey_common)

if(NOT TREEKEY_SANITIZE AND NOT CMAKE_BUILD_TYPE STREQUAL "Debug")
  set_source_files_properties(tpm/kernel.cpp tpm/machine.cpp PROPERTIES COMPILE_OPTIONS -O3)
endif()
