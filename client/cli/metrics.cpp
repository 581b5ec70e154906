// The daemon's status in Prometheus's text format. docs/guides/monitoring.md lists the metrics.

#include "client/cli/metrics.hpp"

#include <functional>

#include "client/cli/output.hpp"
#include "client/lib/report.hpp"
#include "common/util/fail.hpp"
#include "common/util/files.hpp"
#include "common/util/users.hpp"

namespace treekey::cli {
namespace {

using v1::PeerReport;

double to_seconds(std::uint64_t milliseconds) { return static_cast<double>(milliseconds) / 1000; }

class Exposition {
 public:
  /// Starts a metric, whose name comes without the prefix "treekey_".
  void declare(std::string_view name, std::string_view help) {
    name_ = name;
    text_ += fmt::format("# HELP treekey_{0} {1}\n# TYPE treekey_{0} {2}\n", name, help,
                         name.ends_with("_total") ? "counter" : "gauge");
  }
  /// No peer's name or version has a character that a label's value would need escaped.
  void sample(std::string_view labels, auto value) {
    const std::string braced = labels.empty() ? "" : fmt::format("{{{}}}", labels);
    text_ += fmt::format("treekey_{}{} {}\n", name_, braced, +value);
  }
  void single(std::string_view name, std::string_view help, auto value) {
    declare(name, help);
    sample("", value);
  }
  [[nodiscard]] const std::string& text() const { return text_; }

 private:
  std::string name_;
  std::string text_;
};

void add_up(Exposition& out, bool up) { out.single("up", "1 if the daemon gave its status.", up); }

void add_host_metrics(Exposition& out, const v1::StatusReply& status) {
  out.declare("build_info", "The daemon's version, as a label.");
  out.sample(fmt::format(R"(version="{}")", status.version()), 1);
  out.single("denials_total", "Requests that the access rules denied.", status.denials());
  out.single("skipped_files", "Broken files of peers.d that the daemon runs without.",
             status.skipped_files_size());
  out.single("refused_callers", "Callers whose handshake failed on an identity in the last minute.",
             status.refused_callers_size());
  out.single("refused_calls_total", "Handshakes of callers that failed on an identity.",
             status.refused_calls());
  out.single("failed_reloads_total", "Reloads that failed.", status.failed_reloads());
  out.single("last_reload_failed", "1 if the latest reload failed.",
             !status.reload_error().empty());
  out.single("next_identity", "1 if this host has a next identity that it has not switched to.",
             !status.next_public_key().empty());
}

void add_peer_metrics(Exposition& out, const v1::StatusReply& status) {
  using Filter = bool (*)(const PeerReport&);
  const auto metric = [&](std::string_view name, std::string_view help, const auto& value,
                          Filter applies = nullptr) {
    out.declare(name, help);
    for (const PeerReport& peer : status.peers()) {
      if (applies != nullptr && !applies(peer)) continue;
      out.sample(fmt::format(R"(peer="{}")", peer.name()), std::invoke(value, peer));
    }
  };
  const auto seconds = [](auto milliseconds) {
    return [=](const PeerReport& peer) { return to_seconds(std::invoke(milliseconds, peer)); };
  };
  const Filter has_key = [](const PeerReport& p) { return !p.key_id().empty(); };
  const Filter has_lifetimes = [](const PeerReport& p) { return p.rotate_ms() != 0; };

  metric("peer_up", "1 if the link is up.", [](const PeerReport& p) { return p.state() == "up"; });
  metric("peer_failed", "1 if the link needs a person's attention.",
         [](const PeerReport& p) { return p.state() == "failed"; });
  metric("peer_post_quantum", "1 if the link has ML-KEM or a PSK.", &PeerReport::post_quantum);
  metric("peer_identity_shared", "1 if two hosts have the peer's identity, or this host's.",
         &PeerReport::identity_shared);
  metric("peer_last_seen_age_seconds", "Time since the peer last sent anything.",
         seconds(&PeerReport::last_seen_ms),
         [](const PeerReport& p) { return p.has_last_seen_ms(); });
  metric("key_available", "1 if there is a current key.", has_key);
  metric("key_age_seconds", "Age of the current key.", seconds(&PeerReport::key_age_ms), has_key);
  metric("key_expires_in_seconds", "Time until the current key expires, unless it is replaced.",
         seconds(&PeerReport::key_expires_in_ms),
         [](const PeerReport& p) { return p.key_expires_in_ms() != 0; });
  metric("rotate_seconds", "The rotate that applies on the link.", seconds(&PeerReport::rotate_ms),
         has_lifetimes);
  metric("keep_seconds", "The keep that applies on the link.", seconds(&PeerReport::keep_ms),
         has_lifetimes);
  metric("pool_keys", "One-time keys ready for new.", &PeerReport::pool);
  metric("unclaimed_keys", "One-time keys waiting for claim.", &PeerReport::unclaimed);
  metric("expired_unclaimed_keys_total", "One-time keys that expired while waiting for claim.",
         &PeerReport::expired_unclaimed);
  metric("agreement_steps", "Learning steps of the last agreement.", &PeerReport::steps);
  metric("agreement_round_trips", "Round trips of the last agreement.", &PeerReport::round_trips);
  metric("agreements_total", "Agreements completed.", &PeerReport::agreements);
  metric("sent_bytes_total", "Bytes of frames sent.", &PeerReport::bytes_sent);
  metric("received_bytes_total", "Bytes of frames received.", &PeerReport::bytes_received);
  metric(
      "wireguard_keyed", "1 if the peer's WireGuard tunnel is keyed.",
      [](const PeerReport& p) { return p.wireguard() == "keyed"; },
      [](const PeerReport& p) { return !p.wireguard().empty(); });

  out.declare("credential_change_pending", "1 if a change of credentials waits for the peer.");
  for (const PeerReport& peer : status.peers()) {
    const auto change = [&](std::string_view kind, bool waits) {
      out.sample(fmt::format(R"(peer="{}",change="{}")", peer.name(), kind), waits);
    };
    change("own_identity", peer.lacks_next_identity());
    change("peer_identity", !peer.next_public_key().empty());
    change("psk", peer.renewing_psk() || !peer.next_psk_id().empty());
  }
}

void deliver(const Exposition& out, const Arguments& arguments) {
  if (!arguments.out) return print(as_bytes(out.text()));
  write_file(expand_home(*arguments.out), as_bytes(out.text()), {.mode = 0644});
}

}  // namespace

void export_metrics(const Arguments& arguments) {
  Exposition out;
  v1::StatusReply status;
  try {
    status = fetch_report(arguments.client, arguments.peer);
  } catch (const Error& error) {
    // Whatever the cause, a collector must not go on reading the last good status.
    add_up(out, error.code() == ErrorCode::unknown_peer);
    deliver(out, arguments);
    throw;
  }
  add_up(out, true);
  add_host_metrics(out, status);
  add_peer_metrics(out, status);
  deliver(out, arguments);
}

}  // namespace treekey::cli
