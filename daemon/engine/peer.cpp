#include "daemon/engine/peer.hpp"

#include <algorithm>

namespace treekey {
namespace {

using namespace std::chrono_literals;
using log::Level;
using Phase = Link::Phase;

constexpr std::size_t max_links = 8;
/// After an agreement that failed for a cause that will not go away at once.
constexpr Duration failure_pause = 3s;
/// How long the other side gets to dial before this side tries as well.
constexpr Duration redial_patience = 400ms;
constexpr Duration rotation_overdue = 5s;
constexpr Duration lately = 5min;
/// A copy that was refused calls again within seconds.
constexpr Duration copy_relevance = 1min;

constexpr std::string_view peer_is_copied =
    R"(two hosts share this peer's identity, and only one gets keys; stop the copy, or move its )"
    R"(identity away and run "treekey init" there)";
constexpr std::string_view host_is_copied =
    R"(two hosts share this host's identity, and only one gets keys; stop the copy, or move its )"
    R"(identity away and run "treekey init" there)";

/// A key is current for 1.5 × `rotate`. Where the last one `took` much of that half, the next
/// begins early, with time to take twice as long.
Duration until_rotation(Duration rotate, Duration took) {
  return std::clamp(rotate * 3 / 2 - 2 * took, rotate / 2, rotate);
}

/// Clones of a running host may draw the same random numbers, but do not act in the same
/// nanosecond.
std::uint64_t run_at(Time now) {
  return static_cast<std::uint64_t>(now.time_since_epoch().count());
}

}  // namespace

Peer::Peer(Io& io, Random& random, Store& store, PeerConfig config, Role role, StoredPeer stored)
    : io_(io),
      random_(random),
      config_(std::move(config)),
      role_(role),
      ring_(store, std::move(stored)),
      run_(run_at(io.now())),
      down_since_(io.now()) {}

void Peer::reconfigure(PeerConfig config) {
  const bool relink = config.link != config_.link;
  const bool new_machine = config.link.machine != config_.link.machine;
  const bool redial = relink || config.addresses != config_.addresses;
  config_ = std::move(config);
  if (redial) {
    cancel_dial();
    backoff_.hurry();
  }
  if (!relink) return;
  // Hello carried the old settings. A link with the old machine must make no more keys; one with
  // old lifetimes may serve until its replacement is there.
  for (Link& link : links_) {
    if (new_machine || &link != active_) link.close(std::nullopt);
  }
  rotate();
}

void Peer::link_opened(LinkId id, Handshake handshake) {
  if (handshake.dialled) dialling_ = false;
  const auto is_open = [](const Link& link) { return link.phase() != Phase::closed; };
  if (std::cmp_greater_equal(std::ranges::count_if(links_, is_open), max_links)) {
    const auto spare = [&](const Link& link) { return is_open(link) && &link != active_; };
    std::ranges::find_if(links_, spare)->close(std::nullopt);
  }
  renumber_if_used_up();
  const Link::Context context{*this, io_, random_, config_, ring_, role_, run_};
  links_.emplace_back(context, id, std::move(handshake)).begin();
}

ByteView Peer::link_received(LinkId id, ByteView bytes) {
  Link* link = find(id);
  const ByteView rest = link != nullptr ? link->receive(bytes) : ByteView();
  counters_.set_bytes_received(counters_.bytes_received() + bytes.size() - rest.size());
  return rest;
}

void Peer::link_closed(LinkId id, const Trouble& trouble) {
  if (Link* link = find(id)) link->broke(trouble);
}

void Peer::dial_failed(const Trouble& trouble) {
  dialling_ = false;
  note(trouble);
}

void Peer::succeed(const Peer& earlier, const Trouble& trouble) {
  counters_ = earlier.counters_;
  log_ = earlier.log_;
  copies_ = earlier.copies_;
  trouble_ = trouble;
  go_down();
}

void Peer::advance() {
  const Time now = io_.now();
  const bool expects_link = wish_ && now - wish_->since < rotation_overdue;
  const bool rotating = active_ != nullptr && (expects_link || active_->making_current_key());
  for (Link& link : links_) link.maintain(rotating);
  if (active_ != nullptr && active_->phase() != Phase::active) active_ = nullptr;
  if (active_ == nullptr && !link_pending()) {
    // The clone of a running host has its run too, but cannot keep its link. A displaced copy must
    // stay recognizable.
    if (up_ && now >= shared_until_) run_ = run_at(now);
    go_down();
  }
  if (rotate_at_ && now >= *rotate_at_) rotate();
  seek_link(now);
  supply_keys(now);
}

Time Peer::due() const {
  const bool supplied = orders_.empty() && ring_.pool_size() >= config_.pool;
  if (active_ != nullptr && (wish_ || !supplied)) return {};
  Time due = std::min(ring_.next_expiry(), rotate_at_.value_or(Time::max()));
  if (active_ == nullptr && can_dial() && !dialling_) due = std::min(due, backoff_.next());
  for (const Link& link : links_) due = std::min(due, link.due());
  return due;
}

std::vector<LinkId> Peer::flush() {
  std::vector<LinkId> closed;
  links_.remove_if([&](Link& link) {
    counters_.set_bytes_sent(counters_.bytes_sent() + link.flush());
    if (link.phase() != Phase::closed) return false;
    io_.close(link.id());
    closed.push_back(link.id());
    return true;
  });
  return closed;
}

std::vector<LinkId> Peer::disconnect(const Trouble& trouble) {
  cancel_dial();
  for (Link& link : links_) {
    link.close(trouble);
    link.discard_output();
  }
  return flush();
}

std::uint64_t Peer::rotate() {
  renumber_if_used_up();
  rotate_at_.reset();
  if (!wish_ || !wish_->own) wish_ = Wish{io_.now()};
  if (backoff_.first_attempt()) backoff_.hurry();
  return ring_.record().sequence;
}

v1::PeerReport Peer::report() const {
  v1::PeerReport report = counters_;
  report.set_name(config_.name);
  const bool connecting = can_dial() || !links_.empty();
  report.set_state(up_                     ? "up"
                   : trouble_.needs_person ? "failed"
                   : connecting            ? "connecting"
                                           : "waiting");
  report.mutable_public_key()->assign(as_chars(config_.public_key.bytes));
  if (can_dial()) report.set_address(to_string(config_.addresses.front()));
  report.set_leader(role_ == Role::leader);
  if (const KeyRecord* key = ring_.current(io_.now())) {
    report.mutable_key_id()->assign(as_chars(key->id.bytes));
    report.set_key_age_ms(to_milliseconds(io_.now() - key->stored));
  }
  report.set_last_error(trouble_.text);
  // A request times out before its link does, and the next link's key clears the cause.
  if (trouble_.text.empty() && active_ != nullptr && active_->stalling()) {
    report.set_last_error(fmt::format("the link has stalled{}", mtu_advice));
  }
  if (io_.now() < shared_until_) {
    report.set_identity_shared(true);
    report.mutable_last_error()->assign(shared_identity_);
  }
  report.set_pool(static_cast<std::uint32_t>(ring_.pool_size()));
  report.set_pool_target(static_cast<std::uint32_t>(config_.pool));
  report.set_unclaimed(static_cast<std::uint32_t>(ring_.unclaimed()));
  return report;
}

void Peer::greeted(Link& link, const Greeting& theirs) {
  if (!admit_copy(link, theirs)) return;
  ring_.meet(theirs.store_id);
  if (role_ == Role::follower) return;
  // A call that began before the active link was chosen crossed it. One that began later means
  // that the caller wants a new link, or has lost the old one.
  if (active_ != nullptr && link.handshake().started < active_->selected_at()) {
    return link.close_as_duplicate();
  }
  link.select(std::max(ring_.record().sequence, theirs.sequence) + 1);
}

bool Peer::admit_copy(Link& link, const Greeting& theirs) {
  using Verdict = Copies::Verdict;
  const auto of_holder = [&](const Link& other) { return &other != &link && other.greeted(); };
  const Verdict verdict = copies_.greet(theirs, link.handshake().started,
                                        std::ranges::any_of(links_, of_holder), io_.now());
  if (verdict == Verdict::returns || verdict == Verdict::refused)
    note_shared_identity(peer_is_copied);
  if (verdict == Verdict::stale) link.close_as_duplicate();
  if (verdict == Verdict::refused) link.close_for_other_copy();
  if (verdict == Verdict::newcomer || verdict == Verdict::returns) {
    for (Link& other : links_) {
      if (of_holder(other)) other.close_for_other_copy();
    }
  }
  return link.phase() != Phase::closed;
}

void Peer::displaced(Link& link) {
  if (link.own_run() != run_) return;  // by this daemon's own later run
  note_shared_identity(host_is_copied);
  trouble_ = {std::string(host_is_copied), true};
}

void Peer::note_shared_identity(std::string_view text) {
  const Time now = io_.now();
  shared_identity_ = text;
  if (std::exchange(shared_until_, now + copy_relevance) > now) return;
  log_.write(now, Level::error, fmt::format("{}: {}", config_.name, text));
}

// Only a faulty peer gets there. Old links must go, since their numbers would win.
void Peer::renumber_if_used_up() {
  if (ring_.record().sequence < largest_sequence) return;
  for (Link& link : links_) link.close(std::nullopt);
  ring_.forget_sequences();
}

void Peer::selected(Link& link) {
  // Select messages on two links can overtake each other.
  if (link.sequence() <= ring_.record().sequence) return link.retire();
  ring_.note_sequence(link.sequence());
  // With a PSK or the requirement, every stored key is post-quantum, whatever its record says.
  ring_.keep_only_post_quantum(link.post_quantum() && config_.psk.empty() &&
                               !config_.require_post_quantum);
  if (active_ != nullptr) active_->retire();
  active_ = &link;
  wish_.reset();
  rotate_at_.reset();
  cancel_dial();
}

void Peer::agreed(Link& link, const Outcome& outcome) {
  const bool current = outcome.purpose == v1::PURPOSE_CURRENT;
  if (outcome.key) {
    counters_.set_steps(outcome.steps);
    counters_.set_round_trips(outcome.round_trips);
    counters_.mutable_inputs()->assign(to_string(outcome.form));
    counters_.set_agreements(counters_.agreements() + 1);
    return current ? got_current_key(link, outcome) : ring_.enter_pool(*outcome.key);
  }
  if (outcome.failure.empty()) return;
  note({outcome.failure, true});
  pool_paused_until_ = io_.now() + failure_pause;
  if (current && &link == active_) {
    go_down();
    if (role_ == Role::leader) rotate_at_ = io_.now() + failure_pause;
  }
  if (outcome.purpose != pool_of(role_)) return;
  for (const auto& placed : orders_) {
    if (const auto order = placed.lock())
      order->failure = Error(ErrorCode::failed, outcome.failure);
  }
}

void Peer::got_current_key(const Link& link, const Outcome& outcome) {
  const Time now = io_.now();
  ring_.make_current(*outcome.key, link.sequence());
  log::say(Level::debug, "{}: key {} after {} steps in {} round trips", config_.name,
           to_string(*outcome.key), outcome.steps, outcome.round_trips);
  if (&link != active_) return;
  // The follower's timer is for a link that has died unnoticed between two rare keep-alives.
  const Duration period = link.lifetimes().rotate;
  rotate_at_ = now + (role_ == Role::leader ? until_rotation(period, now - link.handshake().started)
                                            : period + std::max(period / 4, 2 * rotation_overdue));
  backoff_.succeed(now);
  trouble_ = {};
  counters_.set_group(link.handshake().group);
  counters_.set_post_quantum(link.post_quantum());
  if (std::exchange(up_, true)) return;
  log_.write(now, Level::info,
             fmt::format("{}: up as {} over {}, {}", config_.name,
                         role_ == Role::leader ? "leader" : "follower", link.handshake().group,
                         link.post_quantum() ? "post-quantum" : "not post-quantum"));
}

void Peer::asked_to_redial() {
  if (!wish_) wish_ = Wish{io_.now(), false};
  if (backoff_.first_attempt()) backoff_.hurry();
}

void Peer::ended(Link& link, const std::optional<Trouble>& trouble) {
  // A connection that breaks beside a working link, with no new one wanted, is no news.
  const bool matters = active_ == nullptr || &link == active_ || wish_;
  if (trouble && (matters || trouble->needs_person)) note(*trouble);
  if (&link != active_) return;
  active_ = nullptr;
  backoff_.shorten(io_.now());
}

Link* Peer::find(LinkId id) {
  const auto link = std::ranges::find(links_, id, &Link::id);
  return link != links_.end() ? &*link : nullptr;
}

bool Peer::link_pending() const {
  return std::ranges::any_of(links_, [](const Link& link) {
    return link.phase() == Phase::awaiting_hello || link.phase() == Phase::awaiting_select;
  });
}

// The side that dialled the active link is known to get through, so it goes first. After that, both
// sides try.
void Peer::seek_link(Time now) {
  if (active_ != nullptr && !wish_) return;
  Link* const link = active_;
  const bool own_wish = link != nullptr && wish_->own;
  const Duration handshake = own_wish ? link->usual_handshake() : Duration();
  if (own_wish && trouble_.text.empty() &&
      now - wish_->since >= fit_to_path(rotation_overdue, 2 * handshake)) {
    note(
        {"the rotation is overdue: no new link has come; one host must be able to dial the other"});
  }
  if (link_pending() || !backoff_.due(now)) return;
  const bool first = own_wish && backoff_.first_attempt();
  const bool dials_first = can_dial() && own_wish && link->handshake().dialled;
  const bool dial = can_dial() && !dialling_ && (!first || dials_first);
  const bool ask = own_wish && !(first && dials_first);
  if (!dial && !ask) return;
  if (ask) link->ask_to_redial();
  if (dial) io_.dial(config_, urgency(now));
  dialling_ = dialling_ || dial;
  backoff_.attempt(now, random_, first ? fit_to_path(redial_patience, handshake) : Duration());
}

Urgency Peer::urgency(Time now) const {
  if (backoff_.first_attempt()) return Urgency::first;
  if (up_) return Urgency::up;
  const bool recent = counters_.agreements() > 0 && now - down_since_ < lately;
  return recent ? Urgency::recent : Urgency::stale;
}

void Peer::supply_keys(Time now) {
  std::erase_if(orders_, [](const auto& order) { return order.expired(); });
  if (active_ == nullptr) return;
  std::size_t ordered = 0;
  for (const auto& placed : orders_) {
    const std::shared_ptr<Order> order = placed.lock();
    std::vector<KeyRecord> keys;
    while (keys.size() < std::min(order->open(), active_->room_to_assign())) {
      std::optional<KeyRecord> key = ring_.take_from_pool(now);
      if (!key) break;
      keys.push_back(std::move(*key));
    }
    if (!keys.empty()) active_->assign(order, std::move(keys));
    ordered += order->open();
  }
  // The order that was served first goes last, so that a large one cannot starve the others.
  if (!orders_.empty()) std::ranges::rotate(orders_, orders_.begin() + 1);

  const std::size_t wanted = ordered + (now >= pool_paused_until_ ? config_.pool : 0);
  std::size_t coming = ring_.pool_size();
  for (const Link& link : links_) coming += link.phase() != Phase::closed ? link.making() : 0;
  active_->make_keys(wanted - std::min(wanted, coming));
}

void Peer::cancel_dial() {
  if (std::exchange(dialling_, false)) io_.cancel_dial(config_.name);
}

void Peer::go_down() {
  if (std::exchange(up_, false)) down_since_ = io_.now();
  counters_.clear_group();
  counters_.clear_post_quantum();
}

void Peer::note(const Trouble& trouble) {
  if (trouble.text != trouble_.text) {
    log_.write(io_.now(), trouble.needs_person ? Level::error : Level::warning,
               fmt::format("{}: {}", config_.name, trouble.text));
  }
  trouble_ = trouble;
}

}  // namespace treekey
