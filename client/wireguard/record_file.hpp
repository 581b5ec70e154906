#pragma once

#include "client/wireguard/records.hpp"
#include "common/config/state_folder.hpp"

namespace treekey::wireguard {

/// One interface's files in --state-dir: INTERFACE.state with its records, and INTERFACE.lock.
///
/// Three kinds of process share them: the service, its guardian, and --release. Root touches them
/// only with the rights of the folder's owner.
class RecordFile {
 public:
  /// While this exists, no other process changes the records or the interface's keys. A process
  /// that hangs in its turn holds the others up for only a few seconds.
  class Turn {
   public:
    explicit Turn(const RecordFile& file);
    Turn(const Turn&) = delete;
    Turn& operator=(const Turn&) = delete;
    ~Turn();

   private:
    const Descriptor& lock_;
  };

  RecordFile(const Path& folder, std::string interface);

  /// Creates the folder if need be. Without this call, nothing is locked.
  void open_lock();
  [[nodiscard]] bool has_lock() const { return static_cast<bool>(lock_); }
  /// Marks this process as the interface's service, until it ends. Throws if another process is.
  void claim_for_service() const;
  /// The process ID of the service, unless none runs or this process is the service.
  [[nodiscard]] std::optional<pid_t> other_service() const;

  /// Empty if there is no file.
  Records read();
  void write(const Records& records);
  /// Throws what write() would, and changes nothing.
  void check_writable() const;
  /// Whether the file was replaced or deleted since the last read() or write().
  [[nodiscard]] bool has_changed() const { return identify() != identity_; }

 private:
  /// The inode and the time of the last change, or zeros.
  using Identity = std::array<std::int64_t, 3>;
  [[nodiscard]] Identity identify() const;

  StateFolder folder_;
  std::string interface_;
  Descriptor lock_;
  Identity identity_{};
};

/// Brings what --release has written into the service's `records`. Nothing else may change the file
/// while the service runs. Returns whether the file had changed, and must be written again.
bool adopt_releases(RecordFile& file, Records& records);

}  // namespace treekey::wireguard
