#include "daemon/engine/peer/peer.hpp"

namespace treekey {
namespace {

/// The pause after an agreement has failed for a cause that will not go away at once.
constexpr Duration failed_agreement_pause = std::chrono::seconds(3);

/// Clones of a running VM may draw the same random numbers, but they do not act in the same
/// nanosecond. So the ID comes from the clock.
std::uint64_t new_instance_id(Time now) {
  return static_cast<std::uint64_t>(now.time_since_epoch().count());
}

}  // namespace

Peer::Peer(Io& io, Random& random, Store& store, Identities& identities, PeerSetup setup,
           StoredPair stored)
    : io_(io),
      identities_(identities),
      config_(std::move(setup.config)),
      credentials_(std::move(setup.credentials)),
      ring_(store, std::move(stored)),
      context_{config_, credentials_.state(), ring_, random},
      rotation_(path_, timers_),
      connector_(io, context_, path_, timers_),
      supply_(context_, timers_),
      health_(context_, path_, timers_, io.now()),
      state_writes_(context_, credentials_, identities, health_),
      changes_({context_, credentials_, state_writes_, identities, links_, health_, timers_}),
      joining_(
          {io, context_, credentials_, state_writes_, identities, links_, connector_, health_}),
      instance_id_(new_instance_id(io.now())) {
  // treekey 0.1 did not mark its keys. With these credentials, all of them are post-quantum.
  if (credentials_.has_released_digest(ring_.record(), identities.own.key) &&
      (credentials_.state().psk.in_use.is_strong() || config_.require_post_quantum)) {
    ring_.mark_pools_post_quantum();
  }
  take_current_key_change();  // a stored current key is where the changes count from
}

// Calls from the engine

void Peer::reconfigure(PeerSetup setup) {
  PeerConfig& config = setup.config;
  const bool new_settings = config.link != config_.link;
  const bool new_machine = config.link.machine != config_.link.machine;
  const bool new_addresses = config.addresses != config_.addresses;
  config_ = std::move(config);
  const Credentials before = std::exchange(credentials_, std::move(setup.credentials));
  ring_.note_credentials(credentials_.digests(identities_.own));
  changes_.reconfigured(before.state());
  joining_.reconfigured();
  handle_link_events();

  const PairState& was = before.state();
  const PairState& is = credentials_.state();
  const bool new_credentials = was.key.in_use != is.key.in_use || was.key.next != is.key.next ||
                               was.psk.next != is.psk.next ||
                               before.fault() != credentials_.fault();
  if (new_settings || new_addresses || new_credentials) connector_.configuration_changed();
  if (!new_settings) return;
  // Every link's Hello carried the old settings. A link with the old machine must make no more
  // keys, but an active link with the old lifetimes may serve until its replacement is there.
  for (Link& link : links_) {
    if (new_machine || link.phase() != Link::Phase::active) link.close();
  }
  handle_link_events();
  request_rotation();
}

void Peer::own_identity_changed(bool switched, Time when) {
  if (switched) connector_.configuration_changed();  // a running dial has the old identity
  changes_.own_identity_changed(switched, when);
  handle_link_events();
}

bool Peer::accepts(const PublicKey& key) const {
  return credentials_.fault().empty() && key.exists() &&
         (credentials_.state().key.accepts(key) || joining_.admits(key));
}

PublicKey Peer::key_to_present() const {
  const std::shared_ptr<const Identity> temporary = joining_.temporary_identity();
  return temporary ? temporary->public_key() : identities_.own.key;
}

void Peer::inherit_counters(const Peer& earlier, const LinkError& error) {
  path_ = earlier.path_;
  clone_detector_ = earlier.clone_detector_;
  health_.inherit_counters(earlier.health_, error);
}

void Peer::link_opened(LinkId id, Handshake handshake) {
  if (handshake.dialled) connector_.dial_ended();
  restart_sequences_if_used_up();
  links_.add(context_, id, std::move(handshake), instance_id_, io_.now());
  handle_link_events();
}

ByteView Peer::link_received(LinkId id, ByteView bytes) {
  Link* link = links_.find(id);
  assert(link != nullptr);
  const Time now = io_.now();
  Link::Turn turn{bytes};
  do {
    link->receive(turn, now);
    handle_link_events();
  } while (!turn.is_over());
  if (link->phase() == Link::Phase::active) health_.note_seen(now);
  health_.count_bytes_received(bytes.size() - turn.unread.size());
  return turn.unread;
}

void Peer::link_closed(LinkId id, const LinkError& error) {
  Link* link = links_.find(id);
  assert(link != nullptr);
  link->connection_lost(error, io_.now());
  handle_link_events();
}

void Peer::dial_failed(const LinkError& error) {
  connector_.dial_ended();
  health_.note_error(error, io_.now());
}

std::uint64_t Peer::request_rotation() {
  restart_sequences_if_used_up();
  rotation_.request_from_this_host(io_.now());
  connector_.rotation_requested();
  return ring_.record().sequence;
}

std::shared_ptr<Order> Peer::place_order(KeyUse use, std::size_t count) {
  return supply_.place_order(std::move(use), count);
}

void Peer::advance() {
  const Time now = io_.now();
  // Not in the constructor, since a Peer that is made after a failed commit must not write at once.
  if (!std::exchange(has_advanced_, true)) {
    ring_.note_credentials(credentials_.digests(identities_.own));
  }
  if (const Link* active = links_.active()) path_ = active->path();
  while (const std::optional<Timer> timer = timers_.take_expired(now)) on_timer(*timer, now);

  const bool rotating = links_.active() != nullptr && rotation_.needs_path(*links_.active(), now);
  for (Link& link : links_) link.advance(rotating, now);
  handle_link_events();

  if (Link* active = links_.active()) {
    notes_.advance(*active);
    changes_.advance(*active, now);
    if (rotation_.request() == RotationRequest::none && changes_.wants_rotation(*active, now)) {
      request_rotation();
    }
    handle_link_events();
  }
  if (!links_.has_starting_link()) {
    if (links_.active() == nullptr) note_all_links_down(now);
    if (credentials_.fault().empty() && joining_.lets_this_host_dial()) {
      connector_.seek_link(
          links_.active(), rotation_.request(),
          {health_.retry_priority(now), path_.dial_rtt(), joining_.temporary_identity()}, now);
    }
  }
  supply_.advance(links_, now);
  assert(links_.with_events() == nullptr);

  const KeyRecord* current = ring_.current(now);
  timers_.set(Timer::current_key_lapses, current != nullptr ? current->current_until : Time::max());
  timers_.set(Timer::key_expires, ring_.next_expiry());
}

std::vector<LinkId> Peer::flush() {
  std::vector<LinkId> closed;
  for (Link& link : links_) {
    for (const ByteView write : link.output()) {
      if (!write.empty()) io_.send(link.id(), write);
      health_.count_bytes_sent(write.size());
    }
    link.clear_output(io_.now());
    if (link.phase() != Link::Phase::closed) continue;
    io_.close(link.id());
    closed.push_back(link.id());
  }
  links_.remove_closed();
  timers_.set(Timer::links, links_.next_deadline());  // sending has put the keep-alives off
  return closed;
}

std::vector<LinkId> Peer::disconnect(const LinkError& error) {
  connector_.cancel_dial();
  for (Link& link : links_) {
    link.close(error);
    link.clear_output(io_.now());
  }
  handle_link_events();
  return flush();
}

bool Peer::take_current_key_change() {
  const KeyRecord* current = ring_.current(io_.now());
  const KeyId id = current != nullptr ? current->id : KeyId();
  return std::exchange(last_current_key_, id) != id;
}

v1::PeerReport Peer::report() const {
  v1::PeerReport report = health_.report(links_, rotation_, io_.now());
  const Link* active = links_.active();
  const Role role = active != nullptr
                        ? active->role()
                        : role_between(identities_.own.key, credentials_.state().key.in_use);
  report.set_leader(role == Role::leader);
  changes_.report(report);
  joining_.report(report);
  if (!credentials_.fault().empty()) report_unusable_credentials(report, credentials_.fault());
  return report;
}

// Events from the links

void Peer::handle_link_events() {
  while (Link* link = links_.with_events()) {
    for (LinkEvent& event : link->take_events()) {
      std::visit([&](auto& each) { on(*link, std::move(each)); }, event);
    }
  }
}

// When both hosts dial at once, there are two links, and each host gets a Hello on both. Only the
// leader chooses between links to one instance, so the hosts cannot disagree. It selects the link
// whose Hello it reads first. If it dialled or accepted the other connection before that moment, it
// closes that connection as a duplicate.
//
// A connection that began later means that its caller wants a rotation or has lost the old link. So
// the leader selects it, with a higher sequence number. A crossing dial that was much delayed looks
// the same, and costs one extra rotation.
void Peer::on(Link& link, const link_event::HelloReceived& event) {
  changes_.hello_received(link, io_.now());
  if (link.phase() == Link::Phase::closed) return;
  joining_.hello_received(link);
  close_links_of_other_instances(link, event.theirs);
  if (link.phase() == Link::Phase::closed) return;
  ring_.note_remote_store(event.theirs.store_id);
  if (link.role() == Role::follower) return;  // it waits for the leader's Select or Close

  const Link* active = links_.active();
  if (active != nullptr && link.handshake().started < active->selected_at()) {
    return link.close_as_duplicate();
  }
  link.select(std::max(ring_.record().sequence, event.theirs.sequence) + 1, io_.now());
}

// The link with the highest sequence number is the active link, on both hosts.
void Peer::on(Link& link, const link_event::Selected& /*event*/) {
  const Time now = io_.now();
  // Select messages travel on different connections, so a later one can arrive first.
  if (link.sequence() <= ring_.record().sequence) return link.retire(now);
  ring_.note_sequence(link.sequence());
  for (Link& other : links_) {
    if (&other != &link && other.phase() == Link::Phase::active) other.retire(now);
  }
  ring_.keep_only_post_quantum(link.terms().post_quantum);
  notes_.link_selected();
  changes_.link_selected();
  rotation_.link_selected();
  connector_.cancel_dial();
}

void Peer::on(Link& link, const link_event::KeyAgreed& event) {
  health_.count_key(event);
  if (event.purpose == KeyPurpose::current) adopt_current_key(link, event);
  if (event.purpose == KeyPurpose::own_pool) ring_.enter_pool(event.key);
}

void Peer::on(Link& link, const link_event::AgreementFailed& event) {
  const Time now = io_.now();
  health_.note_error({event.cause, true, v1::FAULT_KEY}, now);
  supply_.agreement_failed(event, now + failed_agreement_pause);
  if (event.purpose == KeyPurpose::current && link.phase() == Link::Phase::active) {
    health_.mark_down(now);
    rotation_.key_failed(link, now + failed_agreement_pause);
  }
}

void Peer::on(Link& /*link*/, link_event::AssignEnded event) {
  supply_.assign_ended(std::move(event));
}

void Peer::on(Link& /*link*/, const link_event::RedialRequested& /*event*/) {
  rotation_.request_from_peer(io_.now());
  connector_.rotation_requested();
}

// If this daemon has taken a new instance ID since the link opened, it has only displaced itself.
void Peer::on(Link& link, const link_event::DisplacedByClone& /*event*/) {
  if (link.own_instance_id() != instance_id_ || link.is_joining_link()) return;
  health_.note_clone(Health::Cloned::this_host, io_.now());
}

void Peer::on(Link& /*link*/, const link_event::Closed& event) {
  // A connection that breaks beside a working link is no news, unless a new link is wanted.
  const bool link_wanted =
      links_.active() == nullptr || rotation_.request() != RotationRequest::none;
  if (event.error && (link_wanted || event.error->needs_operator)) {
    health_.note_error(joining_.note_link_error(*event.error), io_.now());
  }
  if (event.was_active) connector_.active_link_lost(io_.now());
}

void Peer::on_timer(Timer timer, Time now) {
  switch (timer) {
    case Timer::rotate:
      request_rotation();
      break;
    case Timer::rotation_overdue:
      if (links_.active() != nullptr) health_.note_rotation_overdue(now);
      break;
    case Timer::current_key_lapses:
      if (health_.is_up() && ring_.current(now) == nullptr) {
        health_.write_log(
            log::Level::warning,
            "the current key has lapsed: " + health_.problem(links_, rotation_, now).text, now);
      }
      break;
    case Timer::key_expires:
      health_.count_expired_unclaimed(ring_.expire(now));
      break;
    case Timer::expect_new_link:
    case Timer::dial_backoff:
    case Timer::pool_pause:
    case Timer::clone_warning:
    case Timer::identity_change:
    case Timer::state_write_pause:
    case Timer::links:
    case Timer::count:
      break;  // these only end a wait, and the rest of advance() does the work
  }
}

/// Only one instance of the peer may have links. This closes either `link` or the holder's links.
void Peer::close_links_of_other_instances(Link& link, const Greeting& theirs) {
  using Verdict = CloneDetector::Verdict;
  const Time now = io_.now();
  const auto is_holders = [&](const Link& other) {
    return &other != &link && other.phase() != Link::Phase::awaiting_hello &&
           other.phase() != Link::Phase::closed;
  };
  const bool holder_is_connected = std::ranges::any_of(links_, is_holders);
  switch (clone_detector_.judge(theirs, link.handshake().started, holder_is_connected, now)) {
    case Verdict::holder:
      return;
    case Verdict::stale:
      return link.close_as_duplicate();
    case Verdict::clone_loses:
      health_.note_clone(Health::Cloned::peer, now);
      return link.close_for_clone();
    case Verdict::clone_wins:
      health_.note_clone(Health::Cloned::peer, now);
      [[fallthrough]];
    case Verdict::new_instance:
      for (Link& other : links_) {
        if (is_holders(other)) other.close_for_clone();
      }
  }
}

void Peer::adopt_current_key(const Link& link, const link_event::KeyAgreed& event) {
  const Time now = io_.now();
  ring_.make_current(event.key, link.sequence());
  log::say(log::Level::debug, "{}: key {} after {} steps in {} round trips", config_.name,
           to_string(event.key), event.steps, event.round_trips);
  if (link.phase() != Link::Phase::active) return;  // a newer link is agreeing the next key already

  notes_.key_agreed();
  connector_.link_works(now);
  health_.mark_up(link, now);
  const bool warned = !rotation_.too_short_warning().empty();
  rotation_.key_agreed(link, now);
  if (!warned && !rotation_.too_short_warning().empty()) {
    health_.write_log(log::Level::warning, rotation_.too_short_warning(), now);
  }
}

// A cloned VM starts with the same instance ID as its original. Only one of the two keeps the TCP
// connection, so a host that loses its link picks a new ID. A host that was displaced by a clone
// keeps its ID, since the peer must recognize it when it comes back.
void Peer::note_all_links_down(Time now) {
  if (health_.is_up() && !health_.clone_seen_lately(now)) instance_id_ = new_instance_id(now);
  health_.mark_down(now);
}

// Only a faulty peer can use up the sequence numbers. The old links must close, since their high
// numbers would win over those of new links.
void Peer::restart_sequences_if_used_up() {
  if (ring_.record().sequence < largest_sequence) return;
  for (Link& link : links_) link.close();
  handle_link_events();
  ring_.forget_sequences();
}

}  // namespace treekey
