#include "daemon/config_snapshot.hpp"

namespace treekey {

// What cannot be read is no error here. Loading the configuration reports it.
ConfigSnapshot::ConfigSnapshot(Path main_file) : main_file_(std::move(main_file)) {
  const auto record = [this](const Path& file) {
    std::error_code unreadable;
    times_.emplace(file.native(), std::filesystem::last_write_time(file, unreadable));
  };
  record(main_file_);
  try {
    for (const Path& file : peer_files(main_file_)) record(file);
  } catch (const Error&) {
    return;
  }
}

}  // namespace treekey
