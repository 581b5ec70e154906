// `treekey wireguard --release`. It is for emergencies, so it needs neither the service nor the
// daemon.

#include <fmt/ranges.h>

#include <tuple>

#include "client/lib/call.hpp"
#include "client/wireguard/commands.hpp"
#include "client/wireguard/interface.hpp"
#include "client/wireguard/record_file.hpp"
#include "common/config/wireguard_key.hpp"
#include "common/util/log.hpp"

namespace treekey::wireguard {
namespace {

/// The WireGuard key of the record that has this peer's name or this key. A name may also belong to
/// a removed host, whose tunnel must not open by accident.
std::string find_record(const Records& records, const std::string& which, const Options& options) {
  const std::optional<std::string> given_key = parse_wireguard_key(which);
  std::vector<std::string> ours;
  std::optional<std::string> restored;
  bool may_mean_another = false;
  for (const auto& [key, record] : records) {
    if (record.peer != which && key != given_key) continue;
    if (record.is_ours()) {
      ours.push_back(key);
    } else {
      restored = key;
    }
    may_mean_another = may_mean_another || record.phase == Record::Phase::released ||
                       record.phase == Record::Phase::removed;
  }
  if (ours.size() > 1 || (!ours.empty() && restored && may_mean_another)) {
    reject(
        R"({} has had several WireGuard keys, so give --release the one that you mean; "sudo wg )"
        R"(show" lists them. Not yet released: {})",
        which, fmt::join(ours, ", "));
  }
  if (!ours.empty() || restored) return ours.empty() ? *restored : ours.front();
  fail(ErrorCode::unknown_peer,
       "{} has no record of a keyed tunnel of {} with that peer; give the treekey peer's name or "
       "the "
       "WireGuard public key, and the service's --state-dir",
       printable(options.state_dir.string()), options.interface);
}

/// The daemon still has the stopped service's report that the tunnel is closed.
void withdraw_report(const Options& options, const std::string& peer) {
  v1::Request request;
  v1::WatchAllRequest& watch = *request.mutable_watch_all();
  watch.mutable_label()->assign(wireguard_label);
  watch.set_name(options.interface);
  watch.add_statements()->set_peer(peer);
  ClientOptions client = options.client;
  client.timeout = {};
  try {
    Calls calls(client);
    run_call(calls.plain(std::move(request), [](const v1::Reply&) {}));
  } catch (const Error&) {
    return;  // without a daemon there is no report either
  }
}

}  // namespace

ReleaseTarget find_release_target(const Options& options, const std::string& which) {
  const Records records = RecordFile(options.state_dir, Interface(options.interface).name()).read();
  const std::string key = find_record(records, which, options);
  const Record& record = records.at(key);
  return {record.peer, !record.is_ours()};
}

void check_may_release(const Options& options) {
  const Interface interface(options.interface);
  if (interface.exists()) std::ignore = interface.read();
  RecordFile(options.state_dir, interface.name()).check_writable();
}

void release_tunnel(const Options& options, const std::string& which) {
  const Interface interface(options.interface);
  RecordFile file(options.state_dir, interface.name());
  try {
    file.open_lock();
  } catch (const Error& error) {
    log::write(log::Level::warning, error.what());  // the key matters more
  }
  const RecordFile::Turn turn(file);
  Records records = file.read();
  const std::string key = find_record(records, which, options);
  Record& record = records.at(key);
  if (!record.is_ours()) return;  // another process has just done it
  const InterfaceState state = interface.exists() ? interface.read() : InterfaceState();
  std::vector<KeyChange> changes;
  if (state.peers.contains(key)) changes.push_back({key, Secret(record.old_key.bytes())});
  interface.apply(changes, state);
  record.give_back(Record::Phase::released);
  try {
    file.write(records);
  } catch (const Error& error) {
    fail(error.code(),
         "the old key is in place, but only while the service does not run, so if it does, "
         "stop it and repeat this. The release could not be recorded: {}",
         error.what());
  }
  if (!file.other_service()) withdraw_report(options, record.peer);
  log::say(log::Level::info, "released the tunnel with {}; {}", record.peer,
           changes.empty() ? "the interface does not have that peer now"
           : record.old_key_is_static
               ? "it has its old key on this host, and the other end needs the same"
               : "it has the key that --wg-peer had left, until WireGuard is reloaded");
}

}  // namespace treekey::wireguard
