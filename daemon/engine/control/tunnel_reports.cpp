#include "daemon/engine/control/tunnel_reports.hpp"

#include <fmt/ranges.h>

#include "common/util/text.hpp"

namespace treekey {
namespace {

constexpr std::size_t longest_tunnel_reason = 600;
/// Bounds the memory that clients can fill by reporting under ever new names.
constexpr std::size_t max_reports_for_one_peer = 8;

}  // namespace

void TunnelReports::service_stopped(const std::string& interface) {
  running_.erase(interface);
  for (auto& [peer, reports] : by_peer_) {
    const auto report = reports.find(interface);
    if (report == reports.end()) continue;
    if (report->second.state() == v1::TunnelReport::STATE_WAITING) {
      reports.erase(report);
      continue;
    }
    report->second.set_state(v1::TunnelReport::STATE_CLOSED);
    report->second.set_reason(fmt::format(
        R"(the service for {0} has stopped, which sets a random key, at once or after --hold; )"
        R"(start it with "systemctl start treekey-wireguard@{0}")",
        interface));
  }
}

void TunnelReports::put(const std::string& peer, const std::string& interface,
                        const v1::TunnelReport& report) {
  if (!v1::TunnelReport::State_IsValid(report.state())) {
    reject("this daemon does not know the tunnel state {}; upgrade it",
           static_cast<int>(report.state()));
  }
  if (report.state() == v1::TunnelReport::STATE_NONE) {
    if (const auto reports = by_peer_.find(peer); reports != by_peer_.end()) {
      reports->second.erase(interface);
    }
    return;
  }
  auto& reports = by_peer_[peer];
  // The tunnel has moved to this interface from one whose service has stopped.
  if (report.state() == v1::TunnelReport::STATE_KEYED) {
    std::erase_if(reports, [&](const auto& other) { return !running_.contains(other.first); });
  }
  if (reports.size() == max_reports_for_one_peer && !reports.contains(interface)) return;
  v1::TunnelReport& kept = reports[interface];
  kept.set_state(report.state());
  kept.set_reason(printable(report.reason(), longest_tunnel_reason));
}

void TunnelReports::forget_removed(const Peers& peers) {
  std::erase_if(by_peer_,
                [&](const auto& entry) { return peers.with_name(entry.first) == nullptr; });
}

void TunnelReports::complete(v1::PeerReport& peer) const {
  v1::TunnelReport shown;
  if (const auto reports = by_peer_.find(peer.name()); reports != by_peer_.end()) {
    for (const auto& [interface, report] : reports->second) {
      if (report.state() > shown.state()) shown = report;
    }
  }
  if (shown.state() == v1::TunnelReport::STATE_NONE && !peer.wireguard_key().empty()) {
    shown.set_state(v1::TunnelReport::STATE_WAITING);
    shown.set_reason(explain_silence());
  }
  peer.mutable_wireguard()->assign(to_string(shown.state()));
  peer.set_wireguard_reason(shown.reason());
}

std::string TunnelReports::explain_silence() const {
  constexpr std::string_view start = R"("systemctl enable --now treekey-wireguard@INTERFACE")";
  if (running_.empty()) {
    return fmt::format("the WireGuard service is not running on this host; start it with {}",
                       start);
  }
  return fmt::format(
      R"(no peer of {} has the key in wireguard_key; compare it with "wg show", or for another )"
      "interface, run {}",
      printable(fmt::format("{}", fmt::join(running_, " or ")), 100), start);
}

}  // namespace treekey
