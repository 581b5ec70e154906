// How the service starts and stops. Nobody would retire a key that it left behind, so every way out
// closes its tunnels.

#include <unistd.h>

#include <csignal>

#include "client/os/signals.hpp"
#include "client/wireguard/service.hpp"

namespace treekey::wireguard {
namespace {

/// Closes the tunnels, except those whose keys may stay until `hold_until`. Returns when the first
/// of those must close, or nothing if all are closed.
std::optional<Time> close_tunnels(const Interface& interface, RecordFile& file, Records& records,
                                  Time hold_until) {
  if (records.empty() || !interface.exists()) return std::nullopt;
  const InterfaceState state = interface.read();
  std::vector<KeyChange> changes;
  std::optional<Time> next;
  for (auto& [key, record] : records) {
    const auto peer = state.peers.find(key);
    if (!record.is_ours() || peer == state.peers.end()) continue;
    const Secret& in_place = peer->second.preshared_key;
    if (is_closing_key(in_place)) continue;
    const bool ends_session =
        record.phase == Record::Phase::removed || record.is_static_key(in_place);
    Record::Hold hold{hold_until, hash_of(in_place)};
    if (record.hold && record.hold->key_hash == hold.key_hash)
      hold.until = std::min(hold.until, record.hold->until);
    if (ends_session || hold.until <= BootClock::now()) {
      changes.push_back({key, make_closing_key(), ends_session});
    } else {
      record.hold = hold;
      next = std::min(next.value_or(hold.until), hold.until);
    }
  }
  interface.apply(changes, state);
  try {
    if (hold_until > BootClock::now()) file.write(records);
  } catch (const Error& error) {
    log::say(log::Level::warning, "the next service will not know of the hold: {}", error.what());
  }
  return next;
}

/// For the guardian, which blocks every signal: whether SIGTERM has come since the last call.
bool take_sigterm() {
  sigset_t wanted;
  sigemptyset(&wanted);
  sigaddset(&wanted, SIGTERM);
  const timespec no_wait{};
  return sigtimedwait(&wanted, nullptr, &no_wait) == SIGTERM;
}

/// Returns whether the daemon has removed the peer of some keyed tunnel.
bool mark_removed(Records& records, const DaemonFeed& feed) {
  bool found = false;
  for (auto& [key, record] : records) {
    if (record.phase != Record::Phase::keyed || !feed.is_removed(record.peer)) continue;
    record.phase = Record::Phase::removed;
    record.hold.reset();
    found = true;
  }
  return found;
}

/// What the guardian does once the service has gone, unless a new service takes over: it closes
/// each tunnel when its hold is over or its peer is removed. SIGTERM, as at a shutdown, ends every
/// hold.
void outlast_service(const Options& options, const Interface& interface, RecordFile& file) {
  Time hold_until = BootClock::now() + options.hold;
  take_sigterm();  // one that was sent to all processes of this name has only stopped the service
  std::optional<DaemonFeed> feed;
  while (true) {
    Records records;
    std::optional<Time> next;
    {
      const RecordFile::Turn turn(file);
      if (file.other_service()) return;
      records = file.read();
      if (feed) mark_removed(records, *feed);
      next = close_tunnels(interface, file, records, hold_until);
    }
    if (!next) break;
    try {
      if (!feed)
        feed.emplace(options.client, fmt::format("{} (hold {})", interface.name(), getpid()));
      while (BootClock::now() < std::min(*next, hold_until) && !file.other_service()) {
        if (feed->wait(BootClock::now() + std::chrono::milliseconds(100)) &&
            mark_removed(records, *feed))
          break;
        if (take_sigterm()) hold_until = Time();
      }
    } catch (const Error& error) {
      log::say(log::Level::warning, "the hold ends early: {}", error.what());
      hold_until = Time();
    }
  }
  log::say(log::Level::info, "the service has gone, so the tunnels of {} have random keys",
           interface.name());
}

/// A first start fails on any fault. But once there are tunnels, their other ends depend on the
/// service, so it waits for the interface and does without a writable disk.
Records take_over(const Interface& interface, RecordFile& file) {
  const bool is_first_start = file.read().empty();
  if (is_first_start) std::ignore = interface.read();
  try {
    file.open_lock();
  } catch (const Error& error) {
    if (is_first_start) throw;
    log::write(log::Level::warning, error.what());
  }
  file.claim_for_service();
  const RecordFile::Turn turn(file);
  Records records = file.read();
  if (records.empty()) file.write(records);
  return records;
}

}  // namespace

void serve_interface(const Options& options) {
  const Interface interface(options.interface);
  RecordFile file(options.state_dir, interface.name());
  Records records = take_over(interface, file);
  catch_stop_signals();
  {
    Guardian guardian([&] { outlast_service(options, interface, file); });
    const auto stop = [&] {
      try {
        const RecordFile::Turn turn(file);
        adopt_releases(file, records);
        if (!close_tunnels(interface, file, records, BootClock::now() + options.hold)) {
          return log::write(log::Level::info,
                            "stopping, with a random key set for each keyed tunnel");
        }
        guardian.leave_running();
        log::say(log::Level::info, "stopping; a second process sets random keys in {}",
                 format_duration(options.hold));
      } catch (const Error& error) {
        log::say(log::Level::error, "stopping, but no random keys could be set: {}", error.what());
      }
    };
    log::say(log::Level::info, "serving the tunnels of {}", interface.name());
    try {
      Service(options, interface, file, records).run();
    } catch (const std::exception&) {
      stop();
      throw;
    }
    stop();
  }
  obey_stop_signal();
}

}  // namespace treekey::wireguard
