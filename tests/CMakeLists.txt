find_package(GTest CONFIG REQUIRED)
find_package(rapidcheck CONFIG REQUIRED)

option(TREEKEY_UNITY_TESTS "Compile several files of the tests as one, to save time" OFF)
if(TREEKEY_UNITY_TESTS)
  set(CMAKE_UNITY_BUILD ON)
  add_compile_options(${unity_compile_options})
endif()

add_library(treekey_test_support STATIC support/reference.cpp support/vectors.cpp)
target_link_libraries(treekey_test_support PUBLIC treekey_config PRIVATE Boost::json)
# The benchmark's baseline is this code as a compiler leaves it without vector instructions.
set_source_files_properties(support/reference.cpp PROPERTIES COMPILE_OPTIONS -fno-tree-vectorize)

# treekey_test(NAME SOURCES file... [LIBRARIES target...]): one GoogleTest program, which runs in
# the project's root.
function(treekey_test name)
  cmake_parse_arguments(test "" "" "SOURCES;LIBRARIES" ${ARGN})
  add_executable(${name} ${test_SOURCES})
  target_link_libraries(${name} PRIVATE treekey_test_support GTest::gtest_main ${test_LIBRARIES})
  target_compile_options(${name} PRIVATE -O0 -U_FORTIFY_SOURCE)  # it compiles in half the time
  set_target_properties(${name} PROPERTIES RUNTIME_OUTPUT_DIRECTORY ${PROJECT_BINARY_DIR}/tests)
  add_test(NAME ${name} COMMAND ${name} --gtest_brief=1 WORKING_DIRECTORY ${PROJECT_SOURCE_DIR})
  set_tests_properties(${name} PROPERTIES TIMEOUT 600 ENVIRONMENT "RC_PARAMS=seed=7423")
endfunction()

treekey_test(log_test SOURCES unit/log_test.cpp)
treekey_test(tpm_test
  SOURCES unit/machine_test.cpp unit/equalization_test.cpp
  LIBRARIES rapidcheck PkgConfig::highway)
treekey_test(protocol_test
  SOURCES unit/agreement_test.cpp unit/key_schedule_test.cpp)

# scripts/suites/unit builds this one, and runs it under valgrind.
add_executable(constant_time EXCLUDE_FROM_ALL unit/constant_time.cpp)
target_link_libraries(constant_time PRIVATE treekey_config GTest::gtest_main PkgConfig::highway)
target_compile_options(constant_time PRIVATE -O0 -U_FORTIFY_SOURCE)
set_target_properties(constant_time PROPERTIES RUNTIME_OUTPUT_DIRECTORY ${PROJECT_BINARY_DIR}/tests)

# integration/test_c_api.py runs this one.
add_executable(c_api_test integration/c_api_test.cpp integration/overlap_test.cpp)
target_link_libraries(c_api_test PRIVATE treekey::client GTest::gtest_main)
target_compile_definitions(c_api_test PRIVATE TREEKEY_VERSION="${PROJECT_VERSION}")
target_compile_options(c_api_test PRIVATE -O0 -U_FORTIFY_SOURCE)
set_target_properties(c_api_test PROPERTIES RUNTIME_OUTPUT_DIRECTORY ${PROJECT_BINARY_DIR}/tests)

add_library(treekey_simulation STATIC sim/join.cpp sim/node.cpp sim/operators.cpp
                                      sim/schedule.cpp sim/world.cpp sim/write_limit.cpp)
target_link_libraries(treekey_simulation PUBLIC treekey_engine PRIVATE PkgConfig::sqlite)
treekey_test(engine_test
  SOURCES sim/bulk_test.cpp sim/clients_test.cpp sim/engine_test.cpp sim/long_path_test.cpp
          sim/slow_path_test.cpp
          unit/access_test.cpp unit/gate_test.cpp unit/pair_state_test.cpp unit/store_test.cpp
          unit/stream_test.cpp unit/token_test.cpp
  LIBRARIES treekey_simulation treekey_daemon_net)
set_tests_properties(engine_test PROPERTIES COST 1)  # the longest starts first
treekey_test(simulation_test
  SOURCES sim/join_test.cpp sim/simulation_test.cpp
  LIBRARIES treekey_simulation)

treekey_optimize_core(treekey_proto treekey_test_support)

add_subdirectory(bench)
add_subdirectory(fuzz)
add_subdirectory(release)
if(TREEKEY_LAB)
  add_subdirectory(lab)
endif()
