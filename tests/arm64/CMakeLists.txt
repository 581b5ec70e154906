# The kernel and equalization tests alone, which scripts/suites/arm64 cross-compiles. They need few
# of the project's files and libraries.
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
# The code under test is optimized. An option of its own also keeps a file out of the unity build.
set_source_files_properties(${tpm} PROPERTIES COMPILE_OPTIONS -O2)

add_executable(tpm_test ${tpm} ${others})
target_include_directories(tpm_test PRIVATE ${top} ${top}/common/include)
target_link_libraries(tpm_test PRIVATE gtest_main gtest rapidcheck boost_json hwy fmt crypto)
