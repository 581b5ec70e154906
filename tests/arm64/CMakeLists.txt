# The kernel and equalization tests alone, for a cross-compiler. scripts/suites/arm64 unpacks the
# arm64 libraries into LIBRARIES; headers that are the same on every architecture are the host's.
cmake_minimum_required(VERSION 3.25)
project(treekey_arm64 LANGUAGES CXX)

cmake_path(SET top NORMALIZE ${PROJECT_SOURCE_DIR}/../..)
include(${top}/cmake/Toolchain.cmake)

file(GLOB tpm ${top}/common/tpm/*.cpp)
set(others
  common/crypto/hash.cpp common/crypto/openssl.cpp common/crypto/random.cpp
  common/util/secret.cpp common/util/wipe.cpp common/util/encoding.cpp common/util/text.cpp
  tests/support/reference.cpp tests/support/vectors.cpp
  tests/unit/equalization_test.cpp tests/unit/machine_test.cpp)
list(TRANSFORM others PREPEND ${top}/)
set_source_files_properties(${others} PROPERTIES COMPILE_OPTIONS -O0)  # they compile far sooner
set_source_files_properties(${others} PROPERTIES COMPILE_FLAGS -U_FORTIFY_SOURCE)

add_executable(tpm_test ${tpm} ${others})
target_include_directories(tpm_test PRIVATE ${top} ${top}/common/include)
target_include_directories(tpm_test SYSTEM PRIVATE ${LIBRARIES}/usr/include/aarch64-linux-gnu)
target_link_directories(tpm_test PRIVATE ${LIBRARIES}/usr/lib/aarch64-linux-gnu)
target_link_libraries(tpm_test PRIVATE gtest_main gtest rapidcheck boost_json hwy fmt libcrypto.a)
target_link_options(tpm_test PRIVATE LINKER:--allow-shlib-undefined)
