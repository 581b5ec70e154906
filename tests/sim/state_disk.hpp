#pragma once

#include <functional>
#include <map>

#include "common/config/state_folder.hpp"
#include "common/util/fail.hpp"

namespace treekey::testing {

/// A state_dir in memory, on a disk that can fail. It outlasts a kill and a reboot.
class StateDisk final : public StateFiles {
 public:
  enum class Condition {
    sound,
    full,       ///< a write fails, and changes nothing
    uncertain,  ///< a write reaches the disk and then fails, as when the last sync does
  };

  Condition condition = Condition::sound;
  std::map<std::string, std::string> files;
  std::function<void()> after_change = [] {};

  [[nodiscard]] bool is_closed() const override { return false; }
  std::optional<WipedVector<std::uint8_t>> read(const std::string& peer) override {
    const auto file = files.find(peer);
    if (file == files.end()) return std::nullopt;
    return WipedVector<std::uint8_t>(file->second.begin(), file->second.end());
  }
  void write(const std::string& peer, ByteView content) override {
    change([&] { files[peer] = as_chars(content); });
  }
  void remove(const std::string& peer) override {
    if (files.contains(peer)) change([&] { files.erase(peer); });
  }
  std::vector<std::string> list() override {
    std::vector<std::string> peers;
    peers.reserve(files.size());
    for (const auto& [peer, content] : files) peers.push_back(peer);
    return peers;
  }
  [[nodiscard]] std::string name_of(const std::string& peer) const override { return peer; }

 private:
  void change(const std::function<void()>& apply) {
    if (condition != Condition::full) {
      apply();
      after_change();
    }
    if (condition != Condition::sound) fail(ErrorCode::failed, "the disk has failed");
  }
};

}  // namespace treekey::testing
