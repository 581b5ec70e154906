#pragma once

#include <cstdint>
#include <map>
#include <optional>
#include <set>
#include <string>

namespace treekey {

/// Bounds the handshakes with callers who have yet to prove who they are. At a limit the oldest one
/// from the busiest source goes, so a flood from one address pushes out only its own.
class Gate {
 public:
  using Id = std::uint64_t;

  static constexpr std::size_t max_in_all = 512;
  static constexpr std::size_t max_per_source = 64;

  explicit Gate(std::size_t limit = max_in_all, std::size_t source_limit = max_per_source)
      : limit_(limit), source_limit_(source_limit) {}

  /// Returns the connection to drop in its place, if any. Later connections have higher numbers.
  std::optional<Id> admit(Id connection, const std::string& source);
  /// The connection has authenticated or ended. An unknown one is ignored.
  void release(Id connection);
  /// Releases and returns the oldest connection of the busiest source.
  std::optional<Id> evict();

 private:
  std::size_t limit_;
  std::size_t source_limit_;
  std::map<Id, std::string> sources_;
  std::map<std::string, std::set<Id>> by_source_;
};

}  // namespace treekey
