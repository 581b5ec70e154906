// `treekey wireguard --release`. It is for emergencies, so it needs neither the service nor the
// daemon.

#include "client/lib/call.hpp"
#include "client/wireguard/commands.hpp"
#include "client/wireguard/interface.hpp"
#include "client/wireguard/record_file.hpp"
#include "common/config/wireguard_key.hpp"
#include "common/util/log.hpp"

namespace treekey::wireguard {
namespace {

/// The WireGuard keys of the records that have this peer's name or this key.
std::vector<std::string> find_records(const Records& records, const std::string& which) {
  const std::optional<std::string> given_key = parse_wireguard_key(which);
  std::vector<std::string> keys;
  for (const auto& [key, record] : records) {
    if (record.peer == which || key == given_key) keys.push_back(key);
  }
  return keys;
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

void release_tunnel(const Options& options, const std::string& which) {
  const Interface interface(options.interface);
  RecordFile file(options.state_dir, interface.name());
  if (find_records(file.read(), which).empty()) {
    fail(ErrorCode::unknown_peer,
         "{} has no record of a keyed tunnel of {} with that peer; give the treekey peer's name or "
         "the "
         "WireGuard public key, and the service's --state-dir",
         printable(options.state_dir.string()), interface.name());
  }
  file.open_lock();
  const RecordFile::Turn turn(file);
  Records records = file.read();
  for (const std::string& key : find_records(records, which)) {
    Record& record = records.at(key);
    if (!record.is_ours()) {
      log::say(log::Level::info, "the tunnel with {} has its old key already", record.peer);
      continue;
    }
    const InterfaceState state = interface.exists() ? interface.read() : InterfaceState();
    std::vector<KeyChange> changes;
    if (state.peers.contains(key)) changes.push_back({key, Secret(record.old_key.bytes())});
    interface.apply(changes, state);
    record.give_back(Record::Phase::released);
    try {
      file.write(records);
    } catch (const Error& error) {
      fail(error.code(),
           "the old key is in place, but a running service will replace it again, and so "
           "will a stopping one: {}",
           error.what());
    }
    if (!file.other_service()) withdraw_report(options, record.peer);
    log::say(log::Level::info, "released the tunnel with {}; {}", record.peer,
             changes.empty() ? "the interface does not have that peer now"
             : record.old_key_hash
                 ? "it has its old key on this host, and the other end needs the same"
                 : "it has the key that --wg-peer had left, until WireGuard is reloaded");
  }
}

}  // namespace treekey::wireguard
