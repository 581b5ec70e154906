#include "daemon/engine/control/status.hpp"

#include "common/util/text.hpp"

namespace treekey {
namespace {

/// With the longest errors, a frame of these stays well below the limit.
constexpr int entries_per_frame = 250;
constexpr std::size_t longest_skipped_text = 1000;

/// Returns the status in the last frame, after starting a new frame if that one is full.
v1::StatusReply& with_room(std::vector<v1::Reply>& frames) {
  const v1::StatusReply& last = frames.back().status();
  if (last.peers_size() + last.skipped_files_size() == entries_per_frame) frames.emplace_back();
  return *frames.back().mutable_status();
}

}  // namespace

std::vector<v1::Reply> report_status(const Services& services, const Caller& caller,
                                     const std::string& only) {
  Peers& peers = services.peers;
  const auto may_see = [&](const std::string& peer) {
    return services.access.grants(caller, {Operation::status, peer});
  };
  std::vector<v1::Reply> frames(1);
  const auto add = [&](const Peer& peer) {
    services.subscriptions.tunnels().complete(*with_room(frames).add_peers() = peer.report());
  };
  if (!only.empty()) {
    add(peers.requested(only, may_see));
  } else {
    for (const auto& [name, peer] : peers.all()) {
      if (may_see(name)) add(*peer);
    }
  }
  // A failed reload, a skipped file or a refused caller may concern any peer.
  if (may_see(Access::every_peer)) {
    services.reloads.report(*frames.back().mutable_status());
    for (const SkippedFile& file : peers.skipped_files()) {
      v1::SkippedFile& shown = *with_room(frames).add_skipped_files();
      shown.set_path(printable(file.path.string(), longest_skipped_text));
      shown.set_error(file.error);
    }
    services.refused_callers.report(
        *frames.back().mutable_status(),
        [&](const PublicKey& key) { return peers.with_key(key) != nullptr; }, services.io.now());
  }
  for (const Address& address : services.listen) {
    frames.front().mutable_status()->add_listen(to_string(address));
  }
  for (v1::Reply& frame : frames) {
    v1::StatusReply& status = *frame.mutable_status();
    status.set_version(TREEKEY_VERSION);
    const OwnIdentity& own = peers.own_identity();
    status.mutable_public_key()->assign(as_chars(own.key.bytes));
    if (own.next) status.mutable_next_public_key()->assign(as_chars(own.next->public_key().bytes));
    status.set_identity_is_managed(own.is_managed);
    status.set_denials(services.access.denials());
  }
  return frames;
}

// A link's error holds addresses and public keys, so it is part of the peer's status.
std::string explain_timeout(const Services& services, const Caller& caller, const Peer& peer) {
  if (!services.access.grants(caller, {Operation::status, peer.config().name})) {
    return R"("sudo treekey status" shows the cause, which no rule lets this user see)";
  }
  const v1::PeerReport report = peer.report();
  if (!report.last_error().empty()) return report.last_error();
  if (report.state() == "invited") {
    return R"(it is invited, and has not joined; there, give the token to "treekey join")";
  }
  if (report.state() == "waiting") {
    return R"(it has not connected, and this host has no address for it; if it should have connected, )"
           R"(see whether "treekey status" lists refused callers)";
  }
  return fmt::format("the link is {}; try a longer --timeout", report.state());
}

}  // namespace treekey
