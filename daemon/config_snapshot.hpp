#pragma once

#include <map>

#include "common/config/config.hpp"

namespace treekey {

/// Remembers when the main file and each file of peers.d were last written.
class ConfigSnapshot {
 public:
  explicit ConfigSnapshot(Path main_file);

  [[nodiscard]] const Path& main_file() const { return main_file_; }
  /// Whether one of those files has been changed, added or deleted since.
  [[nodiscard]] bool is_outdated() const { return ConfigSnapshot(main_file_).times_ != times_; }

 private:
  Path main_file_;
  std::map<std::string, std::filesystem::file_time_type> times_;
};

}  // namespace treekey
