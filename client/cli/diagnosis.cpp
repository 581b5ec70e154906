#include "client/cli/diagnosis.hpp"

#include <fmt/format.h>

#include <optional>

#include "common/config/address.hpp"
#include "common/protocol/hello.hpp"

namespace treekey::cli {
namespace {

Finding split_at(std::size_t separator, Stage stage, const std::string& error,
                 std::string_view usual_remedy) {
  if (separator == std::string::npos) return {stage, error, std::string(usual_remedy)};
  return {stage, error.substr(0, separator), error.substr(separator + 2)};
}

std::string check_other_host(const v1::PeerReport& peer) {
  return fmt::format(R"(run "treekey check" on {}, and read the daemon's log on both hosts)",
                     peer.name());
}

Address dialled_address(const v1::PeerReport& peer) {
  return Address::parse(peer.fault_address().empty() ? peer.address() : peer.fault_address());
}

std::string open_firewall_of_peer(const v1::PeerReport& peer) {
  const Address address = dialled_address(peer);
  return fmt::format(
      "allow incoming TCP port {0} in the firewall of {1}, and in any firewall or NAT on the way; "
      "check that {1} is switched on, and that {2} is its address",
      address.port, peer.name(), address.host);
}

/// The remedy where this host has no address for the peer, and so waits for it.
std::string let_peer_in(const v1::StatusReply& status, const v1::PeerReport& peer) {
  const std::string dial = fmt::format(
      R"(have this host connect, with "treekey peer set {} --address HOST")", peer.name());
  if (status.listen().empty()) return fmt::format(R"(set "listen" on this host, or {})", dial);
  return fmt::format(
      R"(run "treekey check" on {}, which needs a running daemon and this host's address; allow )"
      R"(incoming TCP port {} in this host's firewall; or {})",
      peer.name(), Address::parse(status.listen(0)).port, dial);
}

/// Puts the cause before the daemon's warning that it is unverified, and shortens that warning.
Finding lead_with_cause(Finding finding) {
  const std::string prefix = fmt::format("{}: ", unverified_warning);
  if (finding.problem.starts_with(prefix)) {
    finding.problem = finding.problem.substr(prefix.size()) +
                      ", or an impostor has the peer's identity but not its PSK";
  }
  return finding;
}

/// The remedy for a connection that was made, and has then ended or stalled.
std::string find_what_answers(const v1::StatusReply& status, const v1::PeerReport& peer) {
  if (peer.address().empty()) return let_peer_in(status, peer);
  return fmt::format(
      "check that treekeyd is running on {}, and that no other program answers at {}; {}",
      peer.name(), to_string(dialled_address(peer)), check_other_host(peer));
}

Finding explain_error(const v1::StatusReply& status, const v1::PeerReport& peer) {
  const std::string& error = peer.last_error();
  const std::string& name = peer.name();
  switch (peer.fault()) {
    case v1::FAULT_NAME_LOOKUP:
      return {Stage::name_lookup, error,
              fmt::format(R"(try the name with "getent hosts {}"; correct it, or give an IP )"
                          R"(address, with "treekey peer set {} --address HOST")",
                          dialled_address(peer).host, name)};
    case v1::FAULT_UNREACHABLE:
      return {Stage::connection, error,
              "check this host's network and routes; " + open_firewall_of_peer(peer)};
    case v1::FAULT_NO_ANSWER:
      return {Stage::connection, error, open_firewall_of_peer(peer)};
    case v1::FAULT_REFUSED:
      return {Stage::connection, error,
              fmt::format(R"(start treekeyd on {0}; check that "listen" there has this address, )"
                          R"(and that no firewall rejects TCP port {1})",
                          name, dialled_address(peer).port)};
    case v1::FAULT_IDENTITY:
      return finding_from(Stage::identity, error, check_other_host(peer));
    case v1::FAULT_PSK:
      return finding_from(Stage::psk, error, check_other_host(peer));
    case v1::FAULT_SETTINGS:  // this cause may list several settings, with semicolons between them
      return split_at(error.rfind("; "), Stage::settings, error, check_other_host(peer));
    case v1::FAULT_KEY:
      return finding_from(Stage::key, error, check_other_host(peer));
    case v1::FAULT_CONNECTION:
      return finding_from(Stage::connection, error, find_what_answers(status, peer));
    default:  // the daemon is older or newer than this client
      return finding_from(peer.state() == "failed" ? Stage::settings : Stage::connection, error,
                          check_other_host(peer));
  }
}

// A refused caller has proved nothing, so the words must leave open whether it is this peer.
Finding explain_refused_caller(const v1::StatusReply& status, const v1::PeerReport& peer) {
  const v1::RefusedCaller& caller = status.refused_callers(0);
  const bool has_unknown_key = !caller.public_key().empty();
  const std::string problem = fmt::format(
      "{} has not connected, and a caller from {}, which may be another host, {}", peer.name(),
      caller.address(),
      has_unknown_key ? "was refused for an unknown identity" : "rejected this host's identity");
  return {Stage::identity, problem,
          fmt::format(
              R"(on each host, compare the key in "treekey peer list" with what "treekey pubkey" )"
              R"(prints on the other; if they are right, {})",
              let_peer_in(status, peer))};
}

/// For a peer that is not up, although nothing has gone wrong that this host could see.
Finding explain_absence(const v1::StatusReply& status, const v1::PeerReport& peer) {
  const std::string& name = peer.name();
  if (peer.state() == "invited") {
    return {Stage::connection, name + " is invited, and has not joined",
            fmt::format(R"(give the token to "treekey join" on {}; {})", name,
                        let_peer_in(status, peer))};
  }
  if (peer.has_active_link()) {
    return {Stage::key, "the first key is still being agreed", "give it more time with --wait 30s"};
  }
  if (!peer.address().empty()) {
    return {Stage::connection, fmt::format("the connection to {} is not up yet", peer.address()),
            "give it more time with --wait 10s; " + open_firewall_of_peer(peer)};
  }
  if (!peer.has_last_seen_ms() && !status.refused_callers().empty()) {
    return explain_refused_caller(status, peer);
  }
  return {Stage::connection,
          fmt::format("{} has not connected, and this host has no address for it", name),
          let_peer_in(status, peer)};
}

std::optional<Finding> find_link_problem(const v1::StatusReply& status,
                                         const v1::PeerReport& peer) {
  if (!peer.last_error().empty()) return lead_with_cause(explain_error(status, peer));
  if (peer.state() != "up") return explain_absence(status, peer);
  if (!peer.key_id().empty()) return std::nullopt;
  return Finding{Stage::key, "there is no current key", check_other_host(peer)};
}

Finding explain_tunnel(const v1::PeerReport& peer) {
  Finding finding = finding_from(Stage::tunnel, peer.wireguard_reason(), check_other_host(peer));
  finding.problem = fmt::format("the tunnel is {}{}{}", peer.wireguard(),
                                finding.problem.empty() ? "" : ": ", finding.problem);
  return finding;
}

}  // namespace

Finding finding_from(Stage stage, const std::string& error, std::string_view usual_remedy) {
  return split_at(error.find("; "), stage, error, usual_remedy);
}

Diagnosis diagnose_host(const v1::StatusReply& status) {
  Diagnosis diagnosis;
  for (const v1::SkippedFile& file : status.skipped_files()) {
    diagnosis.failures.push_back(
        {Stage::settings, fmt::format("the daemon runs without {}: {}", file.path(), file.error()),
         R"(correct the file, and run "treekey reload")"});
  }
  if (status.peers().empty() && diagnosis.failures.empty()) {
    diagnosis.failures.push_back(
        {Stage::settings, "there are no peers",
         R"(add one with "treekey invite", "treekey join" or "treekey peer add")"});
  }
  if (!status.reload_error().empty()) {
    diagnosis.warnings.push_back(
        {Stage::settings, "the last reload failed: " + status.reload_error(),
         R"(correct that and run "treekey reload", or restart treekeyd if the error says so)"});
  }
  return diagnosis;
}

Diagnosis diagnose_peer(const v1::StatusReply& status, const v1::PeerReport& peer) {
  // A key outlasts an outage. After a mistake such as a changed PSK, the peer may have wiped its
  // copy.
  const bool has_key = !peer.key_id().empty() && peer.state() != "failed";
  const bool lacks_tunnel = !peer.wireguard().empty() && peer.wireguard() != "keyed";
  Diagnosis diagnosis;
  if (std::optional<Finding> link = find_link_problem(status, peer)) {
    if (!has_key || (lacks_tunnel && peer.state() != "up")) return {.failures = {*link}};
    diagnosis.warnings.push_back(*link);
  }
  if (lacks_tunnel) {
    diagnosis.failures.push_back(explain_tunnel(peer));
  } else if (!peer.wireguard_reason().empty()) {
    diagnosis.warnings.push_back(explain_tunnel(peer));
  }
  if (peer.weak_psk()) {
    diagnosis.warnings.push_back({Stage::psk, "the PSK is no secret and protects nothing",
                                  R"(replace it on both hosts with one from "treekey genpsk")"});
  }
  return diagnosis;
}

}  // namespace treekey::cli
