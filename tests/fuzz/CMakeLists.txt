# treekey_fuzzer(NAME LIBRARY...): NAME_fuzz.cpp, with seeds in corpus/NAME. Without libFuzzer it is
# only compiled, so that the warnings and the linter still cover it.
function(treekey_fuzzer name)
  set(target ${name}_fuzz)
  if(TREEKEY_SANITIZE AND CMAKE_CXX_COMPILER_ID STREQUAL "Clang")
    add_executable(${target} ${target}.cpp)
    target_compile_options(${target} PRIVATE -fsanitize=fuzzer)
    target_link_options(${target} PRIVATE -fsanitize=fuzzer)
    set_target_properties(${target} PROPERTIES RUNTIME_OUTPUT_DIRECTORY ${PROJECT_BINARY_DIR}/fuzz)
  else()
    add_library(${target} OBJECT ${target}.cpp)
  endif()
  target_link_libraries(${target} PRIVATE ${ARGN})
endfunction()

treekey_fuzzer(config treekey_common)
treekey_fuzzer(control treekey_simulation)
treekey_fuzzer(etsi_request treekey_etsi_request)
treekey_fuzzer(peer treekey_simulation)
