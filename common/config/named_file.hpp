#pragma once

#include <string>

#include "common/util/fail.hpp"
#include "common/util/files.hpp"

namespace treekey {

/// A file that a setting names.
struct NamedFile {
  Path path;
  std::string origin;  ///< where the setting is, for errors; it starts with "file:line"
};

/// Runs `use`, and puts the file's origin in front of any error.
template <typename Use>
auto with_origin(const NamedFile& file, const Use& use) {
  try {
    return use();
  } catch (const Error& error) {
    reject("{}: {}", file.origin, error.what());
  }
}

}  // namespace treekey
