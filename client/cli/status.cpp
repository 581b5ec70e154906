// `treekey status`, for a person and as JSON.

#include <fmt/ranges.h>

#include <algorithm>
#include <boost/json/serialize.hpp>
#include <boost/json/value.hpp>

#include "client/cli/json_values.hpp"
#include "client/cli/metrics.hpp"
#include "client/cli/output.hpp"
#include "client/lib/report.hpp"
#include "common/protocol/hello.hpp"
#include "common/util/clock.hpp"
#include "common/util/encoding.hpp"
#include "common/util/fail.hpp"

namespace treekey::cli {
namespace {

namespace json = boost::json;

/// Adds a column, if any peer has a WireGuard tunnel.
void add_tunnel_column(Rows& rows, const v1::StatusReply& report) {
  if (std::ranges::all_of(report.peers(), &std::string::empty, &v1::PeerReport::wireguard)) return;
  auto row = rows.begin();
  row->emplace_back("WIREGUARD");
  for (const v1::PeerReport& peer : report.peers()) {
    (++row)->push_back(peer.wireguard().empty() ? "-" : peer.wireguard());
  }
}

void add_lifetime_columns(Rows& rows, const v1::StatusReply& report) {
  auto row = rows.begin();
  row->insert(row->end(), {"ROTATE", "KEEP"});
  for (const v1::PeerReport& peer : report.peers()) {
    ++row;
    for (const std::uint64_t time : {peer.rotate_ms(), peer.keep_ms()}) {
      row->push_back(time == 0 ? "-" : format_duration(from_milliseconds(time)));
    }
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
  add_lifetime_columns(rows, report);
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
      "The daemon runs without these broken files. Fix them, and run \"treekey reload\".\n";
  for (const v1::SkippedFile& file : report.skipped_files()) {
    text += fmt::format("{}\n  {}\n", file.path(), file.error());
  }
  return text;
}

std::string describe_failed_reload(const v1::StatusReply& report) {
  if (report.reload_error().empty()) return "";
  return fmt::format(
      "The last reload failed, so the daemon keeps its earlier configuration.\n  {}\n",
      report.reload_error());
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
        describe_failed_reload(report), describe_refused_callers(report)}) {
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
             {"refused_calls", report.refused_calls()},
             {"failed_reloads", report.failed_reloads()},
             {"reload_error", text_or_null(report.reload_error())},
             {"peers", std::move(peers)},
             {"refused_callers", std::move(refused)},
             {"skipped_files", std::move(skipped)}}) +
         '\n';
}

}  // namespace

void status(const Arguments& arguments) {
  const bool wants_json = arguments.format == Format::json;
  if (wants_json && arguments.prometheus) reject("choose --json or --prometheus, not both");
  if (arguments.out && !arguments.prometheus) {
    reject("--out is for --prometheus; add that, or redirect standard output");
  }
  if (arguments.prometheus) return export_metrics(arguments);
  const v1::StatusReply report = fetch_report(arguments.client, arguments.peer);
  const Status decoded = decode_status(report);
  print(as_bytes(wants_json ? as_json(decoded, report) : as_text(decoded, report)));
}

}  // namespace treekey::cli
