// How the service starts and stops. Nobody would retire a key that it left behind, so every way out
// closes its tunnels.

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
        record.phase == Record::Phase::cut_off || record.is_static_key(in_place);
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
    if (next) file.write(records);
  } catch (const Error& error) {
    log::say(log::Level::warning, "the next service will not know of the hold: {}", error.what());
  }
  return next;
}

/// For the guardian, which blocks every signal: whether SIGTERM came within the time.
bool wait_for_sigterm(std::chrono::nanoseconds time) {
  sigset_t wanted;
  sigemptyset(&wanted);
  sigaddset(&wanted, SIGTERM);
  const timespec limit{0, static_cast<long>(time.count())};
  return sigtimedwait(&wanted, nullptr, &limit) == SIGTERM;
}

/// What the guardian does once the service has gone: it closes each tunnel when its hold is over,
/// unless a new service has taken over. SIGTERM, as at a shutdown, ends the hold.
void outlast_service(const Interface& interface, RecordFile& file, Duration hold) {
  using namespace std::chrono_literals;
  Time hold_until = BootClock::now() + hold;
  wait_for_sigterm(0ms);  // one that was sent to all processes of this name has stopped the service
  for (std::optional<Time> next = Time(); next;) {
    while (BootClock::now() < std::min(*next, hold_until) && !file.other_service()) {
      if (wait_for_sigterm(100ms)) hold_until = Time();
    }
    const RecordFile::Turn turn(file);
    if (file.other_service()) return;
    Records records = file.read();
    next = close_tunnels(interface, file, records, hold_until);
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
    Guardian guardian([&] { outlast_service(interface, file, options.hold); });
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
