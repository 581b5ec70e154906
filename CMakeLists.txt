cmake_minimum_required(VERSION 3.25)
project(treekey VERSION 0.3.0 LANGUAGES CXX
        DESCRIPTION "Key agreement by tree parity machines inside TLS 1.3")

option(BUILD_TESTING "Build the tests and benchmarks" ${PROJECT_IS_TOP_LEVEL})
option(TREEKEY_LAB "Build treekey-lab" ON)
option(TREEKEY_WERROR "Treat compiler warnings as errors" OFF)
option(TREEKEY_SANITIZE "Build under ASan and UBSan; with Clang, also the fuzz targets" OFF)

include(GNUInstallDirs)
include(cmake/Toolchain.cmake)
include(cmake/Dependencies.cmake)
include(cmake/Install.cmake)

add_subdirectory(proto)
add_subdirectory(common)
add_subdirectory(daemon)
add_subdirectory(client)
if(TREEKEY_LAB)
  add_subdirectory(lab)
endif()

if(BUILD_TESTING)
  enable_testing()
  add_subdirectory(tests)
  add_subdirectory(examples)
endif()
