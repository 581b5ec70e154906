#pragma once

#include <map>
#include <string>
#include <vector>

#include "common/util/clock.hpp"
#include "common/util/wipe.hpp"
#include "treekey/secret.hpp"

namespace treekey::wireguard {

/// A peer of a WireGuard interface.
struct WgPeer {
  Secret preshared_key;
  WallTime last_handshake;  ///< the epoch if there has been none
  // As "wg set" takes them. Each is empty if the peer has none.
  std::string endpoint;
  std::string allowed_ips;
  std::string keepalive;

  [[nodiscard]] bool has_had_session() const { return last_handshake != WallTime(); }
  /// The allowed IPs must fit one argument of a command.
  [[nodiscard]] bool can_end_session() const { return allowed_ips.size() < 100'000; }
};

struct InterfaceState {
  std::string public_key;
  std::map<std::string, WgPeer> peers;  ///< by public key
};

struct KeyChange {
  std::string peer;  ///< its public key
  Secret preshared_key;
  /// A new key leaves the live session running. Only removing the peer and adding it again ends it.
  bool ends_session = false;
};

/// A WireGuard interface, reached through the wg command. No secret goes on a command line.
class Interface {
 public:
  /// Throws for a name that no interface can have.
  explicit Interface(std::string name);

  [[nodiscard]] const std::string& name() const { return name_; }
  /// The kernel's number for it, or 0 if there is no such interface.
  [[nodiscard]] unsigned index() const;
  [[nodiscard]] bool exists() const { return index() != 0; }
  [[nodiscard]] InterfaceState read() const;
  /// Every peer must be in `state`, which must be fresh: wg creates a peer that it does not find.
  void apply(const std::vector<KeyChange>& changes, const InterfaceState& state) const;

  /// Runs "wg VERB NAME ARGUMENT...", and returns its output.
  WipedVector<char> wg(const std::string& verb, std::vector<std::string> arguments,
                       ByteView input = {}) const;

 private:
  std::string name_;
};

/// Runs wg with these arguments, and returns its output.
WipedVector<char> run_wg(std::vector<std::string> arguments, ByteView input = {});
/// Leaves out the empty parts.
std::vector<std::string_view> split(std::string_view text, char separator);
/// In base64, as wg reads a key.
Secret encode_for_wg(const Secret& key);

}  // namespace treekey::wireguard
