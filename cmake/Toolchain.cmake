# Language level, warnings, hardening and sanitizers for every target.

set(CMAKE_CXX_STANDARD 20)
set(CMAKE_CXX_STANDARD_REQUIRED ON)
set(CMAKE_CXX_EXTENSIONS OFF)
set(CMAKE_CXX_SCAN_FOR_MODULES OFF)
set(CMAKE_POSITION_INDEPENDENT_CODE ON)
set(CMAKE_EXPORT_COMPILE_COMMANDS ON)
set(CMAKE_CXX_VISIBILITY_PRESET hidden)
set(CMAKE_VISIBILITY_INLINES_HIDDEN ON)
set(CMAKE_RUNTIME_OUTPUT_DIRECTORY ${PROJECT_BINARY_DIR}/bin)
set(CMAKE_LIBRARY_OUTPUT_DIRECTORY ${PROJECT_BINARY_DIR}/lib)

# With no build type the code is optimized and keeps its assertions.
option(TREEKEY_OPTIMIZE_CORE_ONLY "Optimize only what the tests spend their time in, to build sooner" OFF)
if(NOT CMAKE_BUILD_TYPE AND NOT TREEKEY_SANITIZE AND NOT TREEKEY_OPTIMIZE_CORE_ONLY)
  add_compile_options(-O2 -U_FORTIFY_SOURCE -D_FORTIFY_SOURCE=2)
endif()

add_compile_options(-Wall -Wextra -Wpedantic -Wshadow -Wconversion -Wno-sign-conversion
                    -Wno-missing-field-initializers -fstack-protector-strong)
add_compile_definitions(_GLIBCXX_ASSERTIONS)
# On a 32-bit system, stat() otherwise fails on a file with a large size or inode number. The size of
# time_t is left to the system, since OpenSSL's functions must agree on it.
add_compile_definitions($<$<EQUAL:${CMAKE_SIZEOF_VOID_P},4>:_FILE_OFFSET_BITS=64>)
add_link_options(LINKER:-z,relro,-z,now,--as-needed)
if(CMAKE_CXX_COMPILER_ID STREQUAL "GNU" AND CMAKE_CXX_COMPILER_VERSION VERSION_LESS 13)
  # g++ 12 reports an impossible overlap inside std::string's operator+ (GCC bug 105329).
  add_compile_options(-Wno-restrict)
endif()
if(CMAKE_CXX_COMPILER_ID STREQUAL "GNU" AND CMAKE_SIZEOF_VOID_P EQUAL 4)
  # On 32-bit ARM, g++ notes each argument that it passed differently before version 7.1.
  add_compile_options(-Wno-psabi)
endif()
# These warnings would fire only because separate files are joined. Other builds keep them.
set(unity_compile_options -Wno-shadow $<$<CXX_COMPILER_ID:GNU>:-Wno-subobject-linkage>)
if(CMAKE_UNITY_BUILD)
  add_compile_options(${unity_compile_options})
endif()
if(TREEKEY_WERROR)
  add_compile_options(-Werror)
endif()

if(TREEKEY_SANITIZE)
  add_compile_options(-g1 -fsanitize=address,undefined -fno-sanitize-recover=all
                      -fno-omit-frame-pointer)
  add_link_options(-fsanitize=address,undefined)
endif()

# A sanitized build, or one with TREEKEY_OPTIMIZE_CORE_ONLY, optimizes only these targets, in which the
# tests spend their time. The rest compiles far sooner without.
function(treekey_optimize_core)
  if(TREEKEY_SANITIZE OR TREEKEY_OPTIMIZE_CORE_ONLY)
    foreach(target IN LISTS ARGN)
      target_compile_options(${target} PRIVATE $<IF:$<BOOL:${TREEKEY_SANITIZE}>,-O1,-O2>)
    endforeach()
  endif()
endfunction()

# Lets libFuzzer see the branches of targets that read untrusted bytes.
function(treekey_trace_for_fuzzing)
  if(TREEKEY_SANITIZE AND CMAKE_CXX_COMPILER_ID STREQUAL "Clang")
    foreach(target IN LISTS ARGN)
      target_compile_options(${target} PRIVATE -fsanitize=fuzzer-no-link)
    endforeach()
  endif()
endfunction()

find_program(CCACHE ccache)
if(CCACHE AND NOT CMAKE_CXX_COMPILER_LAUNCHER)
  # Relative paths let every checkout share one cache.
  set(CMAKE_CXX_COMPILER_LAUNCHER
      env CCACHE_BASEDIR=${PROJECT_SOURCE_DIR} CCACHE_NOHASHDIR=1 ${CCACHE})
endif()
