#pragma once

#include <map>
#include <optional>
#include <set>
#include <string>

#include "daemon/engine/io.hpp"

namespace treekey {

/// Bounds the handshakes with callers who have yet to prove who they are. At a limit the oldest one
/// from the busiest source goes, so a flood from one address pushes out only its own.
class Gate {
 public:
  static constexpr std::size_t max_in_all = 512;
  static constexpr std::size_t max_per_source = 64;

  explicit Gate(std::size_t limit = max_in_all) : limit_(limit) {}

  /// Returns the connection to drop in its place, if any. Later connections have higher numbers.
  std::optional<LinkId> admit(LinkId connection, const std::string& source);
  /// The connection has authenticated or ended. An unknown one is ignored.
  void release(LinkId connection);
  /// Releases and returns the oldest connection of the busiest source.
  std::optional<LinkId> evict();

 private:
  std::size_t limit_;
  std::map<LinkId, std::string> sources_;
  std::map<std::string, std::set<LinkId>> by_source_;
};

}  // namespace treekey
