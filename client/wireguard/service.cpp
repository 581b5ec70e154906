#include "client/wireguard/service.hpp"

#include "client/os/signals.hpp"

namespace treekey::wireguard {
namespace {

using Report = v1::TunnelReport;

/// News from the daemon starts a pass at once, as long as passes start this many times their own
/// duration apart. On a large interface the news of half a second thus shares one pass.
constexpr int pass_spacing = 40;
/// How much unused time a burst of passes can draw on.
constexpr Duration saved_time = std::chrono::seconds(2);

/// A peer has several tunnels only after its wireguard_key has changed. The one that it names now
/// goes first in its note, and gives it its state.
void merge(Statement& all, Statement one, bool is_named) {
  if (is_named ||
      (all.state == Report::STATE_NONE && (one.state != all.state || all.reason.empty()))) {
    all.state = one.state;
    all.reason = std::move(one.reason);
  }
  all.ends.insert(is_named ? all.ends.begin() : all.ends.end(), one.ends.begin(), one.ends.end());
}

}  // namespace

Service::Service(const Options& options, const Interface& interface, RecordFile& file,
                 Records& records)
    : interface_(interface),
      file_(file),
      records_(records),
      feed_(options.client, interface.name()),
      around_{.interface = interface.name(), .hold = options.hold} {
  around_.runs_through_interface = [this](const Flow& flow) {
    try {
      return runs_through(flow, interface_.name());
    } catch (const Error& error) {
      route_log_.write(around_.now, log::Level::warning, error.what());
      return true;  // in doubt, no tunnel becomes keyed
    }
  };
  around_.try_disk = [this] {
    if (std::exchange(has_tried_disk_, true)) return;
    has_unsaved_records_ = true;
    save_records();
  };
}

void Service::run() {
  // The first pass waits for the daemon's keys, or it would close tunnels that have the right ones.
  feed_.wait(BootClock::now() + check_interval);
  Time earliest_pass;
  while (!stop_requested()) {
    const Time start = BootClock::now();
    make_pass();
    const Time end = BootClock::now();
    earliest_pass = std::max(earliest_pass, start - saved_time) + pass_spacing * (end - start);
    earliest_pass = std::min(earliest_pass, end + check_interval);

    Time next_pass = std::clamp(next_expiry(), earliest_pass, end + check_interval);
    do {
      if (feed_.wait(next_pass)) next_pass = earliest_pass;
    } while (BootClock::now() < next_pass && !stop_requested());
  }
}

void Service::make_pass() {
  const RecordFile::Turn turn(file_);
  if (adopt_releases(file_, records_)) has_unsaved_records_ = true;
  around_.wall_time = wall_time_now();
  const InterfaceState state = read_interface();
  around_.now = BootClock::now();
  if (!around_.is_interface_unreadable()) around_.own_key = state.public_key;
  has_tried_disk_ = false;
  around_.has_daemon = feed_.is_complete();

  Decisions decisions = decide(state);
  feed_.forget_changes();
  carry_out(decisions, state);

  daemon_trouble_.report(feed_.outage());
  interface_trouble_.report(around_.interface_error);
  record_trouble_.report(around_.record_error);
  log_changes(decisions.statements);
  feed_.publish(decisions.statements);
}

InterfaceState Service::read_interface() {
  InterfaceState state;
  around_.interface_error.clear();
  try {
    state = interface_.read();
  } catch (const Error& error) {
    around_.interface_error = error.what();
  }
  around_.interface_index = interface_.index();
  if (around_.interface_index != 0 || around_.interface_error.empty()) return state;
  around_.interface_error = fmt::format("there is no interface {}", interface_.name());
  return state;
}

std::map<std::string, Tunnel::Facts> Service::gather_facts(const InterfaceState& state) const {
  std::map<std::string, Tunnel::Facts> all;
  for (const auto& [name, peer] : feed_.peers()) {
    if (!peer.wireguard_key.empty()) all[peer.wireguard_key].candidate = &peer;
  }
  for (const auto& [key, record] : records_) {
    Tunnel::Facts& facts = all[key];
    const auto owner = feed_.peers().find(record.peer);
    if (owner != feed_.peers().end()) facts.owner = &owner->second;
    facts.owner_was_removed = feed_.is_removed(record.peer);
  }
  for (auto& [key, facts] : all) {
    if (const auto peer = state.peers.find(key); peer != state.peers.end())
      facts.wg = &peer->second;
  }
  return all;
}

Service::Decisions Service::decide(const InterfaceState& state) {
  const std::map<std::string, Tunnel::Facts> all = gather_facts(state);
  std::erase_if(tunnels_, [&](const auto& entry) { return !all.contains(entry.first); });
  Decisions decisions;
  for (const auto& [key, facts] : all) {
    Tunnel::Plan plan =
        tunnels_.try_emplace(key, around_, records_, key).first->second.decide(facts);
    has_unsaved_records_ = has_unsaved_records_ || plan.record_changed;
    if (plan.change) decisions.changes.push_back(std::move(*plan.change));
    if (plan.leaves) decisions.leaving.push_back(key);
    if (plan.about_owner) {
      const std::string& owner = records_.at(key).peer;
      merge(decisions.statements[owner], std::move(*plan.about_owner),
            facts.candidate != nullptr && facts.candidate->name == owner);
    }
    if (facts.candidate != nullptr && plan.about_candidate) {
      merge(decisions.statements[facts.candidate->name], std::move(*plan.about_candidate), true);
    }
  }
  return decisions;
}

// A tunnel is recorded before it gets a key, and gets its old key back before the record lets go of
// that. So after a crash at any point, the next process still knows the old key.
//
// If the records cannot be written, the keys are set all the same: the other end is about to set
// them too.
void Service::carry_out(Decisions& decisions, const InterfaceState& state) {
  save_records();
  try {
    interface_.apply(decisions.changes, state);
  } catch (const Error& error) {
    around_.interface_error = error.what();
    for (const KeyChange& change : decisions.changes) {
      Statement& statement = decisions.statements[records_.at(change.peer).peer];
      statement.state = Report::STATE_CLOSED;
      statement.reason = fmt::format("its key could not be set: {}", error.what());
    }
    return;
  }
  if (decisions.leaving.empty()) return;
  for (const std::string& key : decisions.leaving) records_.at(key).give_back(Record::Phase::left);
  has_unsaved_records_ = true;
  save_records();
}

void Service::save_records() {
  if (!has_unsaved_records_) return;
  try {
    if (!file_.has_lock()) {  // the disk was read-only when the service started
      file_.open_lock();
      file_.claim_for_service();
    }
    file_.write(records_);
    has_unsaved_records_ = false;
    around_.record_error.clear();
  } catch (const Error& error) {
    around_.record_error = fmt::format("the service cannot record its tunnels: {}", error.what());
  }
}

// Every change of state is logged. A peer can change a reason at will, so those lines are limited.
void Service::log_changes(const Statements& statements) {
  for (const auto& [name, statement] : statements) {
    Logged& logged = logged_[name];
    if (logged.state == statement.state && logged.reason == statement.reason) continue;
    const bool is_well = statement.state == Report::STATE_NONE || statement.reason.empty();
    const log::Level level = is_well || statement.state == Report::STATE_WAITING
                                 ? log::Level::info
                                 : log::Level::warning;
    const std::string line =
        fmt::format("{}: the tunnel is {}{}{}", name,
                    statement.state == Report::STATE_NONE ? "not in treekey's care"
                                                          : to_string(statement.state),
                    statement.reason.empty() ? "" : ": ", statement.reason);
    logged.state != statement.state ? log::write(level, line)
                                    : logged.limiter.write(around_.now, level, line);
    logged.state = statement.state;
    logged.reason = statement.reason;
  }
  std::erase_if(logged_, [&](const auto& entry) {
    if (statements.contains(entry.first)) return false;
    if (entry.second.state != Report::STATE_NONE) {
      log::say(log::Level::info, "{}: the tunnel is not in treekey's care", entry.first);
    }
    return true;
  });
}

Time Service::next_expiry() const {
  Time earliest = Time::max();
  for (const auto& [name, peer] : feed_.peers()) {
    if (peer.key && peer.key->expires > around_.now)
      earliest = std::min(earliest, peer.key->expires);
  }
  return earliest;
}

}  // namespace treekey::wireguard
