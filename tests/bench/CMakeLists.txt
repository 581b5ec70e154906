if(TREEKEY_SANITIZE)
  return()
endif()
find_package(benchmark CONFIG REQUIRED)

add_executable(core_bench core_bench.cpp)
target_link_libraries(core_bench PRIVATE treekey_test_support benchmark::benchmark)
set_target_properties(core_bench PROPERTIES RUNTIME_OUTPUT_DIRECTORY ${PROJECT_BINARY_DIR}/tests)
