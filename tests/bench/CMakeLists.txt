if(TREEKEY_SANITIZE)
  return()
endif()
find_package(benchmark CONFIG REQUIRED)
set(CMAKE_RUNTIME_OUTPUT_DIRECTORY ${PROJECT_BINARY_DIR}/tests)

add_executable(core_bench core_bench.cpp)
target_link_libraries(core_bench PRIVATE treekey_test_support benchmark::benchmark)

add_executable(crowd crowd.cpp)
target_link_libraries(crowd PRIVATE treekey_daemon_net)

add_executable(latency_bench latency_bench.cpp)
target_link_libraries(latency_bench PRIVATE treekey_client)
