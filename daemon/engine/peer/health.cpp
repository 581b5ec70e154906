#include "daemon/engine/peer/health.hpp"

namespace treekey {
namespace {

/// For this long after an outage begins, the peer's dials do not queue behind long-dead peers'.
constexpr Duration recent_outage = std::chrono::minutes(5);
/// A clone that was refused calls again within seconds, so after this long it is gone.
constexpr Duration clone_warning_time = std::chrono::minutes(1);

LinkError clone_error(Health::Cloned whose) {
  return {
      fmt::format(
          R"(two hosts share this {}'s identity, and only one gets keys; stop the copy, or move its )"
          R"(identity away and run "treekey init" there)",
          whose == Health::Cloned::peer ? "peer" : "host"),
      true, v1::FAULT_IDENTITY};
}

}  // namespace

void Health::inherit_counters(const Health& earlier, const LinkError& error) {
  counters_ = earlier.counters_;
  last_seen_ = earlier.last_seen_;
  log_ = earlier.log_;
  error_ = error;
  mark_down(down_since_);
}

void Health::mark_up(const Link& link, Time now) {
  const bool post_quantum = link.terms().post_quantum;
  error_ = {};
  counters_.set_group(link.handshake().group);
  counters_.set_post_quantum(post_quantum);
  counters_.set_rotate_ms(to_milliseconds(link.terms().lifetimes.rotate));
  counters_.set_keep_ms(to_milliseconds(link.terms().lifetimes.keep));
  if (std::exchange(up_, true)) return;
  write_log(log::Level::info,
            fmt::format("up as {} over {}, {}", link.role() == Role::leader ? "leader" : "follower",
                        link.handshake().group, post_quantum ? "post-quantum" : "not post-quantum"),
            now);
}

void Health::mark_down(Time now) {
  if (std::exchange(up_, false)) down_since_ = now;
  counters_.clear_group();
  counters_.clear_post_quantum();
  counters_.clear_rotate_ms();
  counters_.clear_keep_ms();
}

void Health::note_error(const LinkError& error, Time now) {
  if (error.text != error_.text) {
    write_log(error.needs_operator ? log::Level::error : log::Level::warning, error.text, now);
  }
  error_ = error;
}

void Health::note_rotation_overdue(Time now) {
  if (!error_.text.empty()) return;
  note_error(
      {"the rotation is overdue: no new link has come; one host must be able to dial the other"},
      now);
}

void Health::note_clone(Cloned whose, Time now) {
  cloned_ = whose;
  if (!clone_seen_lately(now)) write_log(log::Level::error, clone_error(whose).text, now);
  timers_.set(Timer::clone_warning, now + clone_warning_time);
  if (whose == Cloned::this_host) error_ = clone_error(whose);
}

void Health::write_log(log::Level level, std::string_view text, Time now) {
  log_.write(now, level, fmt::format("{}: {}", context_.config.name, text));
}

void Health::count_key(const link_event::KeyAgreed& agreed) {
  counters_.set_steps(agreed.steps);
  counters_.set_round_trips(agreed.round_trips);
  counters_.mutable_inputs()->assign(to_string(agreed.form));
  counters_.set_agreements(counters_.agreements() + 1);
}

void Health::count_expired_unclaimed(std::size_t keys) {
  counters_.set_expired_unclaimed(counters_.expired_unclaimed() + keys);
}

void Health::count_bytes_sent(std::size_t size) {
  counters_.set_bytes_sent(counters_.bytes_sent() + size);
}

void Health::count_bytes_received(std::size_t size) {
  counters_.set_bytes_received(counters_.bytes_received() + size);
}

bool Health::clone_seen_lately(Time now) const {
  return timers_.is_running(Timer::clone_warning, now);
}

DialPriority Health::retry_priority(Time now) const {
  if (up_) return DialPriority::peer_up;
  const bool was_up = counters_.agreements() > 0 && now - down_since_ < recent_outage;
  return was_up ? DialPriority::recently_up : DialPriority::long_down;
}

LinkError Health::problem(const LinkSet& links, const Rotation& rotation, Time now) const {
  if (clone_seen_lately(now)) return clone_error(cloned_);
  if (!error_.text.empty()) return error_;
  // A client's request times out before a stalled link does, and must be told the cause.
  const Link* active = links.active();
  if (active != nullptr && active->is_stalling(now)) {
    return {fmt::format("the link has stalled{}", mtu_advice)};
  }
  if (!up_) return {};
  if (!rotation.too_short_warning().empty()) {
    return {.text = rotation.too_short_warning(), .fault = v1::FAULT_KEY};
  }
  if (context_.ring.current(now) != nullptr) return {};
  if (links.has_starting_link() || (active != nullptr && active->is_agreeing_current_key())) {
    return {.text = fmt::format(
                "there is no current key, since the next is still being agreed over a round trip "
                "of {}; if this recurs, rotate is too short for the path, so raise it on both "
                "hosts",
                format_duration(path_.min_rtt())),
            .fault = v1::FAULT_KEY};
  }
  return {
      "there is no current key, since no new link has come to agree the next; one host must be "
      "able to dial the other, and rotate must leave the time for that"};
}

v1::PeerReport Health::report(const LinkSet& links, const Rotation& rotation, Time now) const {
  const PeerConfig& config = context_.config;
  const KeyRing& ring = context_.ring;
  const bool connecting = !config.addresses.empty() || !links.empty();
  v1::PeerReport report = counters_;
  report.set_name(config.name);
  report.set_state(up_                     ? "up"
                   : error_.needs_operator ? "failed"
                   : connecting            ? "connecting"
                                           : "waiting");
  if (!config.addresses.empty()) report.set_address(to_string(config.addresses.front()));
  if (const KeyRecord* key = ring.current(now)) {
    report.mutable_key_id()->assign(as_chars(key->id.bytes));
    report.set_key_age_ms(to_milliseconds(now - key->stored));
    report.set_key_expires_in_ms(to_milliseconds(key->current_until - now));
  }
  report.set_has_active_link(links.active() != nullptr);
  if (last_seen_) report.set_last_seen_ms(to_milliseconds(now - *last_seen_));
  if (const LinkError error = problem(links, rotation, now); !error.text.empty()) {
    report.set_last_error(error.text);
    report.set_fault(error.fault);
    report.set_fault_address(error.dialled_address);
  }
  report.set_identity_shared(clone_seen_lately(now));
  report.set_require_post_quantum(config.require_post_quantum);
  report.set_wireguard_key(config.wireguard_key);
  report.set_pool(static_cast<std::uint32_t>(ring.pool_size()));
  report.set_pool_target(static_cast<std::uint32_t>(config.pool));
  report.set_unclaimed(static_cast<std::uint32_t>(ring.unclaimed()));
  return report;
}

void report_unusable_credentials(v1::PeerReport& report, const std::string& cause) {
  report.set_state("failed");
  report.set_last_error(cause);
  report.set_fault(v1::FAULT_IDENTITY);
}

}  // namespace treekey
