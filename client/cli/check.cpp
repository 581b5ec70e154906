// `treekey check`: asks the daemon until all is well or the time is up, and prints the diagnosis.

#include <algorithm>
#include <boost/json/serialize.hpp>
#include <boost/json/value.hpp>
#include <thread>

#include "client/cli/diagnosis.hpp"
#include "client/cli/output.hpp"
#include "client/lib/report.hpp"
#include "common/util/fail.hpp"

namespace treekey::cli {
namespace {

namespace json = boost::json;

constexpr Duration shortest_pause_between_checks = std::chrono::milliseconds(100);

struct CheckedPeer {
  std::string name;
  std::string summary;  ///< of a peer that passes
  Diagnosis diagnosis;
};

struct CheckResult {
  Diagnosis host;
  std::vector<CheckedPeer> peers;

  [[nodiscard]] std::size_t count_failures() const {
    std::size_t count = host.failures.size();
    for (const CheckedPeer& peer : peers) count += peer.diagnosis.failures.size();
    return count;
  }

  /// Null if all is well.
  [[nodiscard]] const Finding* first_failure() const {
    if (!host.failures.empty()) return host.failures.data();
    for (const CheckedPeer& peer : peers) {
      if (!peer.diagnosis.failures.empty()) return peer.diagnosis.failures.data();
    }
    return nullptr;
  }
};

std::string summarize(const v1::PeerReport& peer) {
  if (peer.state() != "up") {
    const auto left =
        std::chrono::ceil<std::chrono::seconds>(from_milliseconds(peer.key_expires_in_ms()));
    return fmt::format("the link is down, and the current key expires in {}",
                       format_duration(left));
  }
  return fmt::format("current key, {}post-quantum{}", peer.post_quantum() ? "" : "not ",
                     peer.wireguard().empty() ? "" : ", tunnel keyed");
}

CheckResult check_once(const Arguments& arguments) {
  v1::StatusReply status;
  try {
    status = fetch_report(arguments.client, arguments.peer);
  } catch (const Error& error) {
    const Finding finding =
        error.code() == ErrorCode::unknown_peer
            ? finding_from(Stage::settings, error.what(), R"(see "treekey peer list")")
            : finding_from(Stage::daemon, error.what(),
                           R"(run "treekeyd --check", and see the daemon's log)");
    return {.host = {.failures = {finding}}};
  }
  CheckResult result;
  if (arguments.peer.empty()) result.host = diagnose_host(status);
  for (const v1::PeerReport& peer : status.peers()) {
    result.peers.push_back({peer.name(), summarize(peer), diagnose_peer(status, peer)});
  }
  return result;
}

CheckResult check_until_well(const Arguments& arguments) {
  const Time deadline = BootClock::now() + arguments.wait;
  for (;;) {
    const Time asked = BootClock::now();
    CheckResult result = check_once(arguments);
    const Time now = BootClock::now();
    if (result.first_failure() == nullptr || now >= deadline) return result;
    // The status of thousands of peers is work for the daemon, which must have time to connect.
    const Duration pause = std::max(shortest_pause_between_checks, 4 * (now - asked));
    std::this_thread::sleep_for(std::min(pause, deadline - now));
  }
}

struct StageName {
  std::string_view in_json;
  std::string_view in_text;
};

StageName name_of(Stage stage) {
  constexpr std::array<StageName, 8> names{{{"daemon", "daemon"},
                                            {"name_lookup", "name lookup"},
                                            {"connection", "connection"},
                                            {"identity", "identity"},
                                            {"psk", "PSK"},
                                            {"settings", "settings"},
                                            {"key", "key"},
                                            {"tunnel", "tunnel"}}};
  return names.at(static_cast<std::size_t>(stage));
}

/// The steps of a remedy have semicolons between them, and each gets a line.
std::string describe_finding(std::string_view subject, std::string_view verdict,
                             const Finding& finding) {
  std::string remedy = finding.remedy;
  for (std::size_t at = 0; (at = remedy.find("; ", at)) != std::string::npos; ++at) {
    remedy.replace(at, 2, ";\n           ");
  }
  return fmt::format("{}: {} at {}\n  Problem: {}\n  Remedy:  {}\n", subject, verdict,
                     name_of(finding.stage).in_text, finding.problem, remedy);
}

std::string describe_diagnosis(std::string_view subject, const Diagnosis& diagnosis) {
  std::string text;
  for (const Finding& each : diagnosis.failures) text += describe_finding(subject, "FAILED", each);
  for (const Finding& each : diagnosis.warnings) text += describe_finding(subject, "warning", each);
  return text;
}

std::string describe_result(const CheckResult& result) {
  std::string text = describe_diagnosis("this host", result.host);
  for (const auto& [name, summary, diagnosis] : result.peers) {
    if (diagnosis.failures.empty()) text += fmt::format("{}: ok ({})\n", name, summary);
    text += describe_diagnosis(name, diagnosis);
  }
  return text;
}

json::object encode_finding(const Finding* finding) {
  if (finding == nullptr) return {{"stage", nullptr}, {"problem", nullptr}, {"remedy", nullptr}};
  return {{"stage", std::string(name_of(finding->stage).in_json)},
          {"problem", finding->problem},
          {"remedy", finding->remedy}};
}

json::object encode_verdict(const Finding* failure, const std::vector<Finding>& warnings) {
  json::object verdict{{"ok", failure == nullptr}};
  for (const auto& field : encode_finding(failure)) verdict.insert(field);
  json::array& listed = verdict["warnings"].emplace_array();
  for (const Finding& warning : warnings) listed.push_back(encode_finding(&warning));
  return verdict;
}

std::string encode_result(const CheckResult& result) {
  json::object all = encode_verdict(result.first_failure(), result.host.warnings);
  json::array& peers = all["peers"].emplace_array();
  for (const auto& [name, summary, diagnosis] : result.peers) {
    const Finding* failure = diagnosis.failures.empty() ? nullptr : diagnosis.failures.data();
    json::object peer{{"name", name}};
    for (const auto& field : encode_verdict(failure, diagnosis.warnings)) peer.insert(field);
    peers.push_back(std::move(peer));
  }
  return json::serialize(all) + '\n';
}

}  // namespace

void check(const Arguments& arguments) {
  const CheckResult result = check_until_well(arguments);
  print(
      as_bytes(arguments.format == Format::json ? encode_result(result) : describe_result(result)));
  const Finding* failure = result.first_failure();
  if (failure == nullptr) return;
  if (const std::size_t count = result.count_failures(); count > 1) {
    fail(ErrorCode::timeout, "the check has found {} failures", count);
  }
  fail(failure->stage == Stage::daemon ? ErrorCode::unreachable : ErrorCode::timeout,
       "the check has failed at {}", name_of(failure->stage).in_text);
}

}  // namespace treekey::cli
