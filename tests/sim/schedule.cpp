#include "tests/sim/schedule.hpp"

#include "tests/sim/operators.hpp"

namespace treekey::testing {
namespace {

using namespace std::chrono_literals;

constexpr Duration usual_storm = 2500ms;
/// A silent link takes 10 s to notice, and keys must flow within 5 s more.
constexpr Duration usual_healing = 15s;
/// Changes take a few links each. A short storm keeps their schedules quick, and most faults in
/// them.
constexpr Duration storm_of_changes = 1200ms;
/// A refused announcement is repeated after 10 s, and a host may change its identity twice.
constexpr Duration time_for_changes = 60s;
constexpr Duration longest_jumped_delay = 5s;  // one way
/// A jump lasts for up to this many of its one-way delays, which is time for a rotation or two.
constexpr int delays_in_jump = 40;

struct Violation : std::runtime_error {
  using runtime_error::runtime_error;
};

void require(bool holds, const char* violation) {
  if (!holds) throw Violation(violation);
}

class Run {
 public:
  explicit Run(const Schedule& schedule) : schedule_(schedule), world_(schedule.seed) {}

  Verdict play() {
    try {
      set_up();
      world_.run_for(stormy_time_);
      end_storm();
      if (operators_) finish_changes();
      require(world_.run_until([&] { return healed(); }, time_to_heal_),
              "the link did not recover");
      const std::size_t before = handed_.size();
      for (const int side : {0, 1}) ask(side, new_request(1));
      require(world_.run_until([&] { return waiting_.empty(); }, time_to_serve_),
              "a request was never answered");
      require(handed_.size() >= before + 2, "new gave no key after the recovery");
      check_after_restarts();
      require(!operators_ || !operators_->is_retired_value_accepted(),
              "a retired value is accepted");
      verdict_.leader_changed = !world_.node(0).report().leader();
      require(world_.strays == 0, "a released peer was sent what it does not know");
    } catch (const Violation& violation) {
      verdict_.violation = violation.what();
    }
    verdict_.keys_checked = handed_.size();
    return verdict_;
  }

 private:
  struct Waiting {
    int host;
    ClientId client;
    bool one_time;
  };
  struct Handed {
    int holder;  // the host on the other side
    std::string id, key;
    bool one_time;
    bool acknowledged = false;
  };

  std::uint64_t pick(std::uint64_t choices) { return world_.random().below(choices); }
  Duration within(Duration span) { return Duration(pick(span.count())); }

  /// Returns about how long a link and its key take on a slow path, and zero on any other.
  Duration draw_path(bool vectors) {
    const bool slow = pick(3) == 0 && !schedule_.changes;
    world_.least_delay = within(slow           ? (pick(4) == 0 ? 1500ms : 150ms)
                                : pick(2) == 0 ? 200us
                                               : 10ms);
    world_.most_delay = world_.least_delay + within(pick(4) == 0 ? 40ms : 2ms);
    if (!slow) return {};
    world_.bandwidth = std::uint64_t{9600} << pick(10);
    const std::uint64_t bytes = vectors ? 30'000 : 3000;
    return 20 * world_.most_delay + 8 * bytes * Duration(1s) / world_.bandwidth;
  }

  void set_up() {
    constexpr std::array<std::optional<InputForm>, 4> forms{
        {std::nullopt, std::nullopt, InputForm::vectors, InputForm::seed}};
    const std::optional<InputForm> form = forms.at(pick(forms.size()));
    world_.released_messages = pick(4) == 0 && !schedule_.changes;
    const Duration slowness = draw_path(world_.released_messages || form == InputForm::vectors);
    stormy_time_ = (schedule_.changes ? storm_of_changes : usual_storm) + 3 * slowness;
    time_to_heal_ = usual_healing + 5 * slowness;
    // Up to 30 keys are on order. With vectors in large batches, each can cost nearly three times
    // the estimate, and so can each of the rotations that go first.
    time_to_serve_ = usual_healing + 100 * slowness;
    const std::uint64_t diallers = 1 + pick(3);
    const bool together = pick(2) == 0;
    for (const int side : {0, 1}) {
      Node& node = world_.node(side);
      node.dials = (diallers >> side & 1) != 0;
      node.pool = pick(3);
      node.settings.rotate = 1s + within(1s) + 2 * slowness;
      node.settings.keep += 4 * time_to_serve_;
      node.settings.keepalive = 1s + within(2s);
      node.settings.inputs = form;
      node.on_exit = [this, side] { restart(side, true); };
      world_.after(together ? 0s : within(300ms), [this, side] { start(side); });
    }
    if (schedule_.changes) set_up_changes();
    for (int i = 0; i < (schedule_.changes ? 4 : 8); ++i)
      world_.after(within(stormy_time_), [this] { act(); });
    fault_odds_ = 10 + pick(150);
    world_.after_frame = [this](int host) { at_boundary(host); };
    world_.observer = [this] { collect(); };
  }

  void set_up_changes() {
    operators_.emplace(world_,
                       Operators::Hosts{[this](int host) { return serving(host); },
                                        [this](int host) { restart(host, true); }},
                       stormy_time_ / 2, schedule_.sabotage == Sabotage::hasty_switch);
    operators_->after_step = [this] { check_changes(); };
    // Where rotations are frequent they cross the changes. Where they are rare, no fault lasts long
    // enough for the current key to lapse, so a gap would be the fault of a change.
    rotations_are_rare_ = pick(4) != 0;
    for (const int side : {0, 1}) {
      Node& node = world_.node(side);
      node.settings.machine = Settings(2, 3, 2, 100);
      if (rotations_are_rare_) node.settings.rotate = 1h;
      node.state.after_change = [this] { invariant_held_ &= invariant_holds(); };
    }
  }

  bool invariant_holds() { return have_credentials_in_common(world_.node(0), world_.node(1)); }

  void check_changes() {
    require(invariant_held_ && invariant_holds(), "the hosts have no credentials in common");
    if (!rotations_are_rare_ || rebooted_[0] || rebooted_[1]) return;
    for (const int side : {0, 1}) {
      if (!serving(side)) continue;
      const bool has_key = !world_.node(side).report().key_id().empty();
      require(has_key || !had_key_.at(side), "the current key has a gap");
      had_key_.at(side) = has_key;
    }
  }

  /// A write that failed is tried again on the next link, so the changes end with a rotation.
  void finish_changes() {
    require(world_.run_until([&] { return operators_->are_done() && serving(0) && serving(1); },
                             time_for_changes),
            "a change did not end");
    storm_end_ = world_.now();
    require(world_.run_until([&] { return rotate_until_healed(); }, time_for_changes),
            "the link did not recover from a change");
    check_changes();
  }

  bool rotate_until_healed() {
    if (healed()) return true;
    if (world_.now() >= next_rotation_) {
      next_rotation_ = world_.now() + 5s;
      ask(0, rotate_request());
    }
    return false;
  }

  void start(int host) {
    world_.node(host).write_limit.reset();
    world_.start(host);
    check_all_held_by(host);
  }

  void check_all_held_by(int host) {
    for (Handed& key : handed_) {
      if (key.holder == host) check(key);
    }
  }

  /// Whether the host can be expected to answer a client.
  bool serving(int host) { return world_.node(host).running() && !world_.node(host).write_limit; }

  void act() {
    const int host = static_cast<int>(pick(world_.has_clone() ? 3 : 2));
    if (!world_.node(host).running()) return;
    const std::uint64_t kind = pick(6);
    const auto count = static_cast<std::uint32_t>(1 + pick(3));
    ask(host, kind == 0 ? rotate_request() : kind < 3 ? get_request() : new_request(count));
  }

  void ask(int host, v1::Request request) {
    request.set_timeout_ms(
        to_milliseconds(4 * time_to_serve_ + 2 * delays_in_jump * longest_jumped_delay));
    waiting_.push_back({host, world_.node(host).ask(request), request.has_new_keys()});
  }

  void at_boundary(int receiver) {
    if (!stormy_) return;
    const std::uint64_t frame = verdict_.frames++;
    if (schedule_.frame ? frame != *schedule_.frame : pick(fault_odds_) != 0) return;
    ++verdict_.faults;
    const Fault fault =
        schedule_.frame ? schedule_.fault : schedule_.faults()[pick(schedule_.faults().size())];
    const int side = world_.node(receiver).side();
    switch (fault) {
      case Fault::reset:
      case Fault::silence:
        return world_.cut(fault == Fault::reset);
      case Fault::kill_answerer:
        world_.node(receiver).settle();
        [[fallthrough]];
      case Fault::kill_receiver:
      case Fault::vanish_receiver:
        return restart(side, fault != Fault::vanish_receiver);
      case Fault::kill_sender:
        return restart(1 - side, true);
      case Fault::failed_writes:
        return fail_writes(side);
      case Fault::clone:
        if (!world_.has_clone()) world_.start_clone(side, pick(2) == 0);
        return;
      case Fault::delay_jumps:
        return jump_delay();
      case Fault::reboot_receiver:
        world_.node(receiver).settle();
        return reboot(side);
      case Fault::reboot_sender:
        return reboot(1 - side);
      case Fault::failed_state:
        return fail_state_writes();
    }
  }

  /// The promise does not cover the keys that a host had when it rebooted.
  void reboot(int side) {
    Node& node = world_.node(side);
    restart(side, pick(2) == 0);
    node.boot_id += '+';
    if (schedule_.sabotage == Sabotage::state_forgets) node.state.files.clear();
    rebooted_.at(side) = true;
    handed_.remove_if([&](const Handed& key) { return key.holder == side; });
  }

  /// Whether the giver may still be serving keys that the holder has lost in a reboot.
  bool misses_reboot(int giver, int holder) {
    if (!rebooted_.at(holder)) return false;
    if (!serving(giver) || !serving(holder)) return true;
    const std::string current = world_.node(giver).report().key_id();
    return current.empty() || world_.node(holder).call(get_request(current)).keys().empty();
  }

  void fail_state_writes() {
    using Condition = StateDisk::Condition;
    const std::uint64_t hosts = 1 + pick(3);
    for (const int side : {0, 1}) {
      if ((hosts >> side & 1) == 0 || operators_->is_read_only(side)) continue;
      StateDisk& disk = world_.node(side).state;
      disk.condition = pick(2) == 0 ? Condition::full : Condition::uncertain;
      const Duration length = within(stormy_time_ / 4);
      calm_at_ = std::max(calm_at_, world_.now() + length);
      world_.after(length, [&disk] { disk.condition = Condition::sound; });
    }
  }

  void restart(int side, bool loud) {
    if (!world_.node(side).running()) return;
    world_.kill(side, loud);
    if (schedule_.sabotage == Sabotage::store_forgets) {
      std::filesystem::remove(world_.store_file(side));
    }
    world_.after(within(pick(2) == 0 ? 5ms : 500ms), [this, side] { start(side); });
  }

  /// A limit above zero lets a part of the journal or of the store be written. Depending on which
  /// write fails, the engine rolls back and goes on, or gives up and is restarted.
  void fail_writes(int side) {
    if (!serving(side)) return;
    world_.node(side).limit_writes(pick(2) == 0 ? 0 : pick(30'000));
    had_failed_writes_.at(side) = true;
    const Duration length = within(stormy_time_ / 4);
    calm_at_ = std::max(calm_at_, world_.now() + length);
    world_.after(length, [this, side] {
      world_.node(side).write_limit.reset();
      check_all_held_by(side);
    });
  }

  void jump_delay() {
    if (jumped_) return;
    jumped_ = true;
    const Duration jump = within(pick(4) == 0 ? longest_jumped_delay : 300ms);
    const Duration length = within(delays_in_jump * jump + 1ms);
    world_.least_delay += jump;
    world_.most_delay += jump;
    world_.after(length, [this, jump] {
      world_.least_delay -= jump;
      world_.most_delay -= jump;
    });
    calm_at_ = std::max(calm_at_, world_.now() + length);
    // What is under way then still takes a round trip, and a timeout has stretched to four.
    time_to_heal_ += 10 * jump;
    // With `released_messages` each host takes the other for 0.1, so both pace the link, which no
    // real pair does. A link that has met the jump then moves by one message in four round trips.
    if (world_.released_messages) time_to_serve_ += 300 * jump;
  }

  void end_storm() {
    stormy_ = false;
    world_.unplug_clone();
    waiting_.remove_if([&](const Waiting& waiting) { return waiting.host == World::clone_host; });
    if (calm_at_ > world_.now()) world_.run_for(calm_at_ - world_.now());
    storm_end_ = world_.now();
  }

  /// A host can have made a key with the clone in place of the original. Only the clone has it
  /// then.
  int find_holder(int giver, const v1::Key& key, bool one_time) {
    const int side = 1 - world_.node(giver).side();
    if (!world_.has_clone() || world_.node(World::clone_host).side() != side) return side;
    const v1::Request fetch = one_time ? claim_request(key.id(), 1) : get_request(key.id());
    return world_.node(World::clone_host).call(fetch).keys_size() == 1 ? World::clone_host : side;
  }

  void collect() {
    waiting_.remove_if([&](const Waiting& waiting) {
      Node& node = world_.node(waiting.host);
      bool done = !node.running();
      for (const v1::Reply& reply : node.take_replies(waiting.client)) {
        const bool expected = had_failed_writes_.at(waiting.host) &&
                              reply.failure().message().starts_with("cannot write the key store");
        require(!reply.has_failure() || expected, "a request failed");
        for (const v1::Key& key : reply.keys()) {
          const int holder = find_holder(waiting.host, key, waiting.one_time);
          if (misses_reboot(waiting.host, holder)) continue;
          check(handed_.emplace_back(Handed{holder, key.id(), key.key(), waiting.one_time}));
          require(!waiting.one_time || one_time_ids_.insert(key.id()).second,
                  "new handed out one ID twice");
        }
        done = done || !reply.more();
      }
      if (done) node.hang_up(waiting.client);
      return done;
    });
  }

  /// Runs the instant a key is handed out, and again whenever its holder is back in service.
  void check(Handed& handed) {
    if (!serving(handed.holder)) return;
    Node& holder = world_.node(handed.holder);
    if (!handed.acknowledged) {
      if (handed.one_time && stormy_ && pick(3) == 0) return;  // leave some unclaimed for now
      const v1::Reply reply =
          holder.call(handed.one_time ? claim_request(handed.id, 1) : get_request(handed.id));
      require(reply.keys_size() == 1, "a key that was handed out is missing on the other side");
      require(handed.key.empty() || reply.keys(0).key() == handed.key, "one ID has two keys");
    }
    if (!handed.one_time) return;
    if (pick(2) == 0) {
      holder.call(acknowledge_request(handed.id, 1));
      handed.acknowledged = true;
    }
    const bool again =
        holder.call(claim_request(handed.id, 2)).keys_size() > 0 ||
        (handed.acknowledged && holder.call(claim_request(handed.id, 1)).keys_size() > 0);
    require(!again, "a one-time key was claimed twice");
  }

  bool healed() {
    if (world_.now() < next_look_ || !serving(0) || !serving(1)) {
      return false;
    }
    next_look_ = world_.now() + stormy_time_ / 50;
    const v1::PeerReport leader = world_.node(0).report();
    const v1::PeerReport follower = world_.node(1).report();
    require(world_.has_clone() || (!leader.identity_shared() && !follower.identity_shared()),
            "a restart was taken for a clone");
    // Only a key agreed after the last fault shows that the link works.
    return leader.state() == "up" && follower.state() == "up" && !leader.key_id().empty() &&
           leader.key_id() == follower.key_id() &&
           world_.now() - from_milliseconds(leader.key_age_ms()) > storm_end_;
  }

  void check_after_restarts() {
    for (const int side : {0, 1}) {
      world_.kill(side);
      start(side);
    }
  }

  Schedule schedule_;
  World world_;
  Verdict verdict_;
  bool stormy_ = true;
  Duration stormy_time_{};
  Duration time_to_heal_{};
  Duration time_to_serve_{};
  Time calm_at_;  // when the last lasting fault is over
  Time storm_end_;
  bool jumped_ = false;
  std::array<bool, 3> had_failed_writes_{};  // by host
  std::optional<Operators> operators_;
  bool invariant_held_ = true;  // after every write to either state_dir
  bool rotations_are_rare_ = false;
  std::array<bool, 2> had_key_{};
  std::array<bool, 3> rebooted_{};
  Time next_rotation_;
  Time next_look_;
  std::uint64_t fault_odds_ = 0;
  std::list<Waiting> waiting_;
  std::list<Handed> handed_;
  std::set<std::string> one_time_ids_;
};

}  // namespace

Verdict run(const Schedule& schedule) { return Run(schedule).play(); }

}  // namespace treekey::testing
