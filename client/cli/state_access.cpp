#include "client/cli/state_access.hpp"

#include <grp.h>
#include <sys/fsuid.h>
#include <sys/stat.h>
#include <unistd.h>

#include "common/config/state_folder.hpp"
#include "common/config/state_format.hpp"
#include "common/util/file_changes.hpp"
#include "common/util/text.hpp"

namespace treekey::cli {
namespace {

/// Whoever made a link to the folder could have aimed it anywhere, so that user counts first.
std::optional<Owner> untrusted_owner_of(const Path& folder) {
  const Path entry = folder.has_filename() ? folder : folder.parent_path();
  for (const auto inspect : {lstat, stat}) {
    struct stat status{};
    if (inspect(entry.c_str(), &status) == 0 && status.st_uid != 0) {
      return Owner{status.st_uid, status.st_gid};
    }
  }
  return std::nullopt;
}

/// An absent folder must not be touched: it has no owner to act as, and somebody could put a link
/// in its place at any moment.
bool is_absent(const Path& folder) {
  struct stat status{};
  return stat(folder.c_str(), &status) != 0 && (errno == ENOENT || errno == ENOTDIR);
}

/// While this exists, root has only the rights of a folder's owner to any file. It does nothing for
/// other users. seteuid() would also take away the right to locked memory, and fail allocations.
class AsOwnerOf {
 public:
  explicit AsOwnerOf(const Path& folder) {
    const std::optional<Owner> owner = geteuid() == 0 ? untrusted_owner_of(folder) : std::nullopt;
    if (!owner) return;
    groups_.resize(static_cast<std::size_t>(std::max(getgroups(0, nullptr), 0)));
    dropped_ = getgroups(static_cast<int>(groups_.size()), groups_.data()) >= 0 &&
               setgroups(0, nullptr) == 0;
    if (dropped_ && act_as(*owner)) return;
    restore();
    fail(ErrorCode::failed, "root cannot act as the owner of {} here; run this as that user",
         printable(folder.string()));
  }
  AsOwnerOf(const AsOwnerOf&) = delete;
  AsOwnerOf& operator=(const AsOwnerOf&) = delete;
  ~AsOwnerOf() { restore(); }

 private:
  /// These two calls report no failure, but each returns the ID that was in force before it.
  static bool act_as(const Owner& owner) {
    setfsgid(owner.group);
    setfsuid(owner.user);
    return static_cast<gid_t>(setfsgid(owner.group)) == owner.group &&
           static_cast<uid_t>(setfsuid(owner.user)) == owner.user;
  }

  void restore() const {
    if (!dropped_) return;
    act_as({geteuid(), getegid()});
    setgroups(groups_.size(), groups_.data());
  }

  std::vector<gid_t> groups_;
  bool dropped_ = false;
};

std::optional<PairState> read_state_file(const Path& state_dir, const std::string& peer) {
  const std::optional<StateText> text = read_state_text(state_dir, peer);
  if (!text) return std::nullopt;
  return parse_state(*text, StateFolder(state_dir).name_of(peer));
}

void check_is_present(const Path& state_dir) {
  if (!is_absent(state_dir)) return;
  fail(ErrorCode::failed,
       "there is no folder {}; make it for the daemon's user, or set state_dir to one",
       printable(state_dir.string()));
}

}  // namespace

std::optional<StateText> read_state_text(const Path& state_dir, const std::string& peer) {
  if (is_absent(state_dir)) return std::nullopt;
  const AsOwnerOf owner(state_dir);
  StateFolder folder(state_dir);
  if (folder.is_closed()) {
    fail(ErrorCode::failed, "cannot read {}, which has the credentials in use; use sudo",
         printable(state_dir.string()));
  }
  return folder.read(peer);
}

void check_state_is_writable(const Path& state_dir, const std::string& peer, ByteView text) {
  check_is_present(state_dir);
  const AsOwnerOf owner(state_dir);
  const PendingFile trial(StateFolder(state_dir).file_of(peer), text, {});
}

void write_state_text(const Path& state_dir, const std::string& peer, ByteView text) {
  check_is_present(state_dir);
  const AsOwnerOf owner(state_dir);
  StateFolder(state_dir).write(peer, text);
}

PairState read_credentials(const Config& config, PeerConfig peer) {
  PairState state = read_state_file(config.state_dir, peer.name).value_or(PairState());
  try {
    load_psks(peer, config.secrets_dir);
  } catch (const Error&) {
    // The PSK may be a credential that only the service gets. The state has its ID, if there is
    // any.
    peer.psk = state.psk.configured;
    peer.next_psk = state.psk.spent;
  }
  state.reconfigure(peer);
  return state;
}

std::optional<PairState> try_read_credentials(const Config& config, const PeerConfig& peer) {
  try {
    return read_credentials(config, peer);
  } catch (const Error&) {
    return std::nullopt;
  }
}

bool has_learnt(const Config& config, const std::string& peer, const PublicKey& key) {
  try {
    const std::optional<PairState> saved = read_state_file(config.state_dir, peer);
    return saved && key != saved->key.configured && saved->key.accepts(key);
  } catch (const Error&) {
    return false;
  }
}

void delete_state(const Path& state_dir, const std::string& peer) {
  if (is_absent(state_dir)) return;
  const AsOwnerOf owner(state_dir);
  StateFolder folder(state_dir);
  if (!folder.is_closed()) folder.remove(peer);
}

}  // namespace treekey::cli
