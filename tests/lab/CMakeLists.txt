pkg_check_modules(mpfr REQUIRED IMPORTED_TARGET mpfr)

treekey_test(lab_test
  SOURCES bayes_test.cpp experiments_test.cpp nist_test.cpp
  LIBRARIES treekey_lab PkgConfig::highway PkgConfig::mpfr)
# The time goes into the library, so optimizing the tests would only slow the build.
target_compile_options(lab_test PRIVATE -Og)
treekey_optimize_core(treekey_lab)
