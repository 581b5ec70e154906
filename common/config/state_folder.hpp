#pragma once

#include <optional>
#include <string>
#include <vector>

#include "common/util/files.hpp"

namespace treekey {

/// One file for each peer, which outlasts a reboot. The simulation has a faulty one of its own.
/// Every function throws an Error that names the cause.
class StateFiles {
 public:
  virtual ~StateFiles() = default;

  /// Whether this process is kept out of a folder that may exist. It then reads as empty.
  [[nodiscard]] virtual bool is_closed() const = 0;
  /// Empty if the peer has no file.
  virtual std::optional<WipedVector<std::uint8_t>> read(const std::string& peer) = 0;
  /// The change is on the disk when these two return. If they throw, the file is whole, and has
  /// either its old content or the new.
  virtual void write(const std::string& peer, ByteView content) = 0;
  virtual void remove(const std::string& peer) = 0;
  /// The peers that have a file.
  virtual std::vector<std::string> list() = 0;
  /// For messages.
  [[nodiscard]] virtual std::string name_of(const std::string& peer) const = 0;
};

/// The folder state_dir, with the files NAME.state. It follows no link in the folder. The WireGuard
/// service has such a folder too, with a file for each interface.
///
/// A host that changes no credentials needs no such folder. So a folder that is absent, or closed
/// to this user, reads as empty.
class StateFolder final : public StateFiles {
 public:
  static constexpr mode_t mode = 0700;

  explicit StateFolder(Path folder, std::size_t max_file_size = 16384)
      : folder_(std::move(folder)), max_file_size_(max_file_size) {}

  [[nodiscard]] const Path& path() const { return folder_; }
  /// For a daemon: locks the folder, if that exists. If another daemon has the lock, the folder is
  /// closed to this one, which would take the other's files for those of removed peers.
  void claim();
  /// Ends the writes that a crash has cut short. It deletes their temporary files, which may hold a
  /// PSK, and syncs the folder, since a peer is about to rely on any file that is in place.
  void finish_interrupted_writes() const;

  [[nodiscard]] bool is_closed() const override;
  std::optional<WipedVector<std::uint8_t>> read(const std::string& peer) override;
  /// Makes the folder if it is absent.
  void write(const std::string& peer, ByteView content) override;
  void remove(const std::string& peer) override;
  std::vector<std::string> list() override;
  [[nodiscard]] std::string name_of(const std::string& peer) const override;
  [[nodiscard]] Path file_of(const std::string& peer) const;

 private:
  [[nodiscard]] std::vector<Path> entries() const;

  Path folder_;
  std::size_t max_file_size_;
  Descriptor lock_;
  bool has_other_daemon_ = false;
};

}  // namespace treekey
