# Only kissfft's template header is used, not its single-precision library.
find_path(KISSFFT_INCLUDE_DIR kissfft/kissfft.hh REQUIRED)

add_library(treekey_lab STATIC
  attacks/bayes.cpp
  attacks/beliefs.cpp
  attacks/guesses.cpp
  attacks/listener.cpp
  attacks/population.cpp
  bare/connection.cpp
  bare/eavesdrop.cpp
  bare/exchange.cpp
  experiments/entropy.cpp
  experiments/paper.cpp
  experiments/reconciliation.cpp
  experiments/recording.cpp
  experiments/simulation.cpp
  experiments/trial.cpp
  input/bits.cpp
  input/labels.cpp
  input/npy.cpp
  input/numbers.cpp
  input/step_table.cpp
  input/weights.cpp
  nist/assessment.cpp
  nist/spectrum.cpp
  nist/tests.cpp
  runs.cpp
  statistics.cpp)
target_include_directories(treekey_lab SYSTEM PRIVATE ${KISSFFT_INCLUDE_DIR})
target_link_libraries(treekey_lab
  PUBLIC treekey_protocol Threads::Threads
  PRIVATE treekey_net PkgConfig::highway)
# Highway includes this file again for each instruction set.
set_source_files_properties(attacks/beliefs.cpp PROPERTIES SKIP_UNITY_BUILD_INCLUSION ON)
# A transform of bits meets no infinity, so its complex products need not check for one.
set_source_files_properties(nist/spectrum.cpp PROPERTIES COMPILE_OPTIONS -fcx-limited-range)

add_executable(treekey-lab
  commands.cpp
  main.cpp
  report/documents.cpp
  report/json.cpp
  report/plots.cpp
  report/text.cpp)
target_link_libraries(treekey-lab PRIVATE treekey_lab Boost::json CLI11::CLI11)
# Nothing in these is hot, and optimizing CLI11 alone takes longer than compiling them all.
# So -Og lowers the usual -O2. The two builds that are left out here do not optimize these files.
if(NOT TREEKEY_SANITIZE AND NOT TREEKEY_OPTIMIZE_CORE_ONLY)
  target_compile_options(treekey-lab PRIVATE -Og)
endif()

install(TARGETS treekey-lab)
