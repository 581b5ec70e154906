// `treekey status`, for a person, a program and Prometheus.

#include <fmt/ranges.h>

#include <algorithm>
#include <boost/json/serialize.hpp>
#include <boost/json/value.hpp>

#include "client/cli/json_values.hpp"
#include "client/cli/output.hpp"
#include "client/lib/report.hpp"
#include "common/protocol/hello.hpp"
#include "common/util/clock.hpp"
#include "common/util/encoding.hpp"
#include "common/util/fail.hpp"

namespace treekey::cli {
namespace {

namespace json = boost::json;

double key_age_seconds(const PeerStatus& peer) {
  return std::chrono::duration<double>(peer.key_age).count();
}

/// Adds a last column, if any peer has a WireGuard tunnel.
void add_tunnel_column(Rows& rows, const v1::StatusReply& report) {
  if (std::ranges::all_of(report.peers(), &std::string::empty, &v1::PeerReport::wireguard)) return;
  auto row = rows.begin();
  row->emplace_back("WIREGUARD");
  for (const v1::PeerReport& peer : report.peers()) {
    (++row)->push_back(peer.wireguard().empty() ? "-" : peer.wireguard());
  }
}

std::string describe_peers(const Status& status, const v1::StatusReply& report) {
  if (status.peers.empty()) return report.skipped_files().empty() ? std::string(no_peers) : "";
  Rows rows{{"PEER", "STATE", "KEY ID", "AGE", "POST-QUANTUM", "POOL", "UNCLAIMED"}};
  std::string errors;
  for (const PeerStatus& peer : status.peers) {
    const bool keyed = !peer.key_id.empty();
    const std::string quantum = peer.post_quantum ? "yes" : "no";
    rows.push_back(
        {peer.name, peer.state, keyed ? peer.key_id : "-",
         keyed ? format_duration(std::chrono::floor<std::chrono::seconds>(peer.key_age)) : "-",
         peer.group.empty() ? "-" : quantum, std::to_string(peer.pool),
         std::to_string(peer.unclaimed)});
    if (!peer.last_error.empty()) errors += fmt::format("{}: {}\n", peer.name, peer.last_error);
  }
  add_tunnel_column(rows, report);
  for (const v1::PeerReport& peer : report.peers()) {
    if (!peer.wireguard_reason().empty()) errors += describe_tunnel(peer) + '\n';
    if (!peer.weak_psk()) continue;
    errors += fmt::format(
        "{}: its PSK is no secret and protects nothing; replace it on both hosts with one from "
        "\"treekey genpsk\"\n",
        peer.name());
  }
  const auto weak = std::ranges::find_if(status.peers, [](const PeerStatus& peer) {
    return !peer.group.empty() && !peer.post_quantum;
  });
  if (weak != status.peers.end()) {
    errors += fmt::format(
        "To make a link post-quantum, give both hosts OpenSSL 3.5, or one PSK from \"treekey "
        "genpsk\": treekey peer set {} --next-psk-file FILE\n",
        weak->name);
  }
  return format_table(rows) + (errors.empty() ? "" : '\n' + errors);
}

std::vector<std::string> waiting_for(const v1::StatusReply& report) {
  std::vector<std::string> names;
  for (const v1::PeerReport& peer : report.peers()) {
    if (peer.lacks_next_identity()) names.push_back(peer.name());
  }
  return names;
}

std::string describe_changes(const v1::StatusReply& report) {
  std::string text;
  if (!report.next_public_key().empty()) {
    const std::vector<std::string> names = waiting_for(report);
    text += fmt::format("This host's next identity is {}. {}\n",
                        to_base64(as_bytes(report.next_public_key())),
                        names.empty() ? R"(See "treekey identity" for the switch.)"
                                      : fmt::format("Waiting for: {}", fmt::join(names, ", ")));
  }
  for (const v1::PeerReport& peer : report.peers()) {
    const auto add = [&](bool applies, std::string_view line) {
      if (applies) text += fmt::format("{}: {}\n", peer.name(), line);
    };
    add(!peer.next_public_key().empty(),
        "its next public key is " + to_base64(as_bytes(peer.next_public_key())));
    add(peer.renewing_psk(), "the PSK will be renewed on the next link");
    add(!peer.next_psk_id().empty(),
        "the next PSK, with the ID " + peer.next_psk_id() + ", applies once both hosts have it");
    add(!peer.change_error().empty(), peer.change_error());
    add(peer.config_outdated(),
        fmt::format("the configuration has a retired public key or PSK, which would count again if "
                    "state_dir were lost; run: treekey peer set {} --adopt",
                    peer.name()));
  }
  return text;
}

std::string describe_skipped_files(const v1::StatusReply& report) {
  if (report.skipped_files().empty()) return "";
  std::string text =
      "The daemon runs without these broken files. Mend them, and run \"treekey reload\".\n";
  for (const v1::SkippedFile& file : report.skipped_files()) {
    text += fmt::format("{}\n  {}\n", file.path(), file.error());
  }
  return text;
}

std::string describe_refused_callers(const v1::StatusReply& report) {
  if (report.refused_callers().empty()) return "";
  Rows rows{{"REFUSED CALLER", "CALLS", "LAST", "CAUSE"}};
  for (const v1::RefusedCaller& caller : report.refused_callers()) {
    rows.push_back({caller.address(), std::to_string(caller.calls()),
                    fmt::format("{}s ago", caller.age_ms() / 1000),
                    caller.public_key().empty()
                        ? "it rejected this host's identity"
                        : "it claims the unknown key " + to_base64(as_bytes(caller.public_key()))});
  }
  return format_table(rows) +
         "Anybody can call. If you expect a peer, trust only the key that \"treekey pubkey\" "
         "prints on the peer itself.\n" +
         fmt::format("Note that {}.\nFor a peer that used to work: {}.\n", spent_token_advice,
                     restored_backup_advice);
}

std::string as_text(const Status& status, const v1::StatusReply& report) {
  std::string text;
  for (const std::string& part :
       {describe_peers(status, report), describe_changes(report), describe_skipped_files(report),
        describe_refused_callers(report)}) {
    text += text.empty() || part.empty() ? part : '\n' + part;
  }
  return text;
}

struct ToJson {
  json::value operator()(const std::string& text) const { return text_or_null(text); }
  json::value operator()(StatusField::Number number) const {
    return number ? json::value(*number) : json::value();
  }
  json::value operator()(bool flag) const { return flag; }
};

std::string as_json(const Status& status, const v1::StatusReply& report) {
  json::array peers;
  for (const PeerStatus& peer : status.peers) {
    const v1::PeerReport& newer = report.peers(static_cast<int>(peers.size()));
    json::object entry;
    for (const auto& [name, value] : fields_of(peer, newer))
      entry[name] = std::visit(ToJson(), value);
    entry["public_key"] =
        peer.public_key;  // always text, and empty until an invited peer has joined
    peers.push_back(std::move(entry));
  }
  json::array refused;
  for (const v1::RefusedCaller& caller : report.refused_callers()) {
    refused.push_back(
        json::object{{"address", caller.address()},
                     {"cause", caller.public_key().empty() ? "rejected_this_host" : "unknown_key"},
                     {"claimed_key", text_or_null(to_base64(as_bytes(caller.public_key())))},
                     {"calls", caller.calls()},
                     {"age_ms", caller.age_ms()}});
  }
  json::array skipped;
  for (const v1::SkippedFile& file : report.skipped_files()) {
    skipped.push_back(json::object{{"path", file.path()}, {"error", file.error()}});
  }
  const std::vector<std::string> waiting = waiting_for(report);
  return json::serialize(json::object{
             {"version", status.version},
             {"public_key", status.public_key},
             {"next_public_key", text_or_null(to_base64(as_bytes(report.next_public_key())))},
             {"waiting_for", json::array(waiting.begin(), waiting.end())},
             {"denials", report.denials()},
             {"peers", std::move(peers)},
             {"refused_callers", std::move(refused)},
             {"skipped_files", std::move(skipped)}}) +
         '\n';
}

// A peer's name has no character that a label value would need escaped.
std::string as_prometheus(const Status& status, const v1::StatusReply& report) {
  std::string text = fmt::format(
      "# HELP treekey_denials_total Requests that the access rules denied.\n"
      "# TYPE treekey_denials_total counter\ntreekey_denials_total {}\n"
      "# HELP treekey_skipped_files Broken files of peers.d that the daemon runs without.\n"
      "# TYPE treekey_skipped_files gauge\ntreekey_skipped_files {}\n",
      report.denials(), report.skipped_files_size());
  const auto metric = [&](std::string_view name, std::string_view help, const auto& value,
                          bool needs_key = false) {
    text += fmt::format("# HELP treekey_{0} {1}\n# TYPE treekey_{0} {2}\n", name, help,
                        name.ends_with("_total") ? "counter" : "gauge");
    for (const PeerStatus& peer : status.peers) {
      if (needs_key && peer.key_id.empty()) continue;
      text +=
          fmt::format("treekey_{}{{peer=\"{}\"}} {}\n", name, peer.name, +std::invoke(value, peer));
    }
  };
  metric("peer_up", "1 if the link is up.", [](const PeerStatus& p) { return p.state == "up"; });
  metric("peer_failed", "1 if the link needs a person's attention.",
         [](const PeerStatus& p) { return p.state == "failed"; });
  metric("peer_post_quantum", "1 if the link has ML-KEM or a PSK.", &PeerStatus::post_quantum);
  metric("peer_identity_shared", "1 if two hosts have the peer's identity, or this host's.",
         [&](const PeerStatus& p) {
           return report.peers(static_cast<int>(&p - status.peers.data())).identity_shared();
         });
  metric("key_available", "1 if there is a current key.",
         [](const PeerStatus& p) { return !p.key_id.empty(); });
  metric("key_age_seconds", "Age of the current key.", key_age_seconds, true);
  metric("pool_keys", "One-time keys ready for new.", &PeerStatus::pool);
  metric("unclaimed_keys", "One-time keys waiting for claim.", &PeerStatus::unclaimed);
  metric("agreement_steps", "Learning steps of the last agreement.", &PeerStatus::steps);
  metric("agreement_round_trips", "Round trips of the last agreement.", &PeerStatus::round_trips);
  metric("agreements_total", "Agreements completed.", &PeerStatus::agreements);
  metric("sent_bytes_total", "Bytes of frames sent.", &PeerStatus::bytes_sent);
  metric("received_bytes_total", "Bytes of frames received.", &PeerStatus::bytes_received);
  text +=
      "# HELP treekey_wireguard_keyed 1 if the peer's WireGuard tunnel is keyed.\n"
      "# TYPE treekey_wireguard_keyed gauge\n";
  for (const v1::PeerReport& peer : report.peers()) {
    if (peer.wireguard().empty()) continue;
    text += fmt::format("treekey_wireguard_keyed{{peer=\"{}\"}} {:d}\n", peer.name(),
                        peer.wireguard() == "keyed");
  }
  return text;
}

}  // namespace

void status(const Arguments& arguments) {
  const bool wants_json = arguments.format == Format::json;
  if (wants_json && arguments.prometheus) reject("choose --json or --prometheus, not both");
  const v1::StatusReply report = fetch_report(arguments.client, arguments.peer);
  const Status decoded = decode_status(report);
  if (wants_json) return print(as_bytes(as_json(decoded, report)));
  print(as_bytes(arguments.prometheus ? as_prometheus(decoded, report) : as_text(decoded, report)));
}

}  // namespace treekey::cli
