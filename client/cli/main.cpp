#include <sys/auxv.h>

#include <cstdlib>

#include "client/cli/output.hpp"
#include "client/cli/syntax.hpp"
#include "common/util/log.hpp"

namespace {

/// A setuid, setgid or setcap copy of this program must not run a `wg` that its caller chose. The
/// other variables are read with secure_getenv().
void distrust_search_path() {
  if (getauxval(AT_SECURE) == 0) return;
  unsetenv("PATH");  // setenv() would replace only the first of several
  setenv("PATH", "/usr/local/sbin:/usr/local/bin:/usr/sbin:/usr/bin:/sbin:/bin", 1);
}

}  // namespace

int main(int argc, char** argv) {
  try {
    treekey::cli::reserve_standard_descriptors();
    treekey::log::start(treekey::log::Level::info, "treekey");
    treekey::protect_process();
    distrust_search_path();
    return treekey::cli::run_command_line({argv + 1, argv + argc});
  } catch (const treekey::Error& error) {
    treekey::log::write(treekey::log::Level::error, error.what());
    return error.exit_code();
  } catch (const std::exception& error) {
    treekey::log::write(treekey::log::Level::error, error.what());
    return 1;
  }
}
