#include "tests/sim/schedule.hpp"

#include "tests/sim/world.hpp"

namespace treekey::testing {
namespace {

using namespace std::chrono_literals;

constexpr Duration usual_storm = 2500ms;
/// A silent link takes 10 s to notice, and keys must flow within 5 s more.
constexpr Duration usual_healing = 15s;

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
      stormy_ = false;
      require(world_.run_until([&] { return healed(); }, time_to_heal_),
              "the link did not recover");
      const std::size_t before = handed_.size();
      for (const int side : {0, 1}) ask(side, new_request(1));
      require(world_.run_until([&] { return waiting_.empty(); }, time_to_serve_),
              "a request was never answered");
      require(handed_.size() >= before + 2, "new gave no key after the recovery");
      check_after_restarts();
      require(world_.strays == 0, "a released peer was sent what it does not know");
    } catch (const Violation& violation) {
      verdict_.violation = violation.what();
    }
    verdict_.keys_checked = handed_.size();
    return verdict_;
  }

 private:
  struct Waiting {
    int side;
    ClientId client;
    bool one_time;
  };
  struct Handed {
    int holder;  // the other side
    std::string id, key;
    bool one_time;
    bool acknowledged = false;
  };

  std::uint64_t pick(std::uint64_t choices) { return world_.random().below(choices); }
  Duration within(Duration span) { return Duration(pick(span.count())); }

  /// Returns about how long a link and its key take on a slow path, and zero on any other.
  Duration draw_path(bool vectors) {
    const bool slow = pick(3) == 0;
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
    world_.released_messages = pick(4) == 0;
    const Duration slowness = draw_path(world_.released_messages || form == InputForm::vectors);
    stormy_time_ = usual_storm + 3 * slowness;
    time_to_heal_ = usual_healing + 5 * slowness;
    // Up to 30 keys are on order. With vectors in large batches, each can cost nearly three times
    // the estimate, and so can each of the rotations that go first.
    time_to_serve_ = usual_healing + 100 * slowness;
    storm_end_ = world_.now() + stormy_time_;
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
      world_.after(together ? 0s : within(300ms), [this, side] { start(side); });
    }
    for (int i = 0; i < 8; ++i) world_.after(within(stormy_time_), [this] { act(); });
    fault_odds_ = 10 + pick(150);
    world_.after_frame = [this](int side) { at_boundary(side); };
    world_.observer = [this] { collect(); };
  }

  void start(int side) {
    world_.start(side);
    for (Handed& key : handed_) {
      if (key.holder == side) check(key);
    }
  }

  void act() {
    const int side = static_cast<int>(pick(2));
    if (!world_.node(side).running()) return;
    const std::uint64_t kind = pick(6);
    const auto count = static_cast<std::uint32_t>(1 + pick(3));
    ask(side, kind == 0 ? rotate_request() : kind < 3 ? get_request() : new_request(count));
  }

  void ask(int side, v1::Request request) {
    request.set_timeout_ms(to_milliseconds(4 * time_to_serve_));
    waiting_.push_back({side, world_.node(side).ask(request), request.has_new_keys()});
  }

  void at_boundary(int receiver) {
    if (!stormy_) return;
    const std::uint64_t frame = verdict_.frames++;
    if (schedule_.frame ? frame != *schedule_.frame : pick(fault_odds_) != 0) return;
    ++verdict_.faults;
    const Fault fault = schedule_.frame ? schedule_.fault : static_cast<Fault>(pick(fault_kinds));
    if (fault == Fault::reset || fault == Fault::silence) return world_.cut(fault == Fault::reset);
    if (fault == Fault::kill_answerer) world_.node(receiver).settle();
    restart(fault == Fault::kill_sender ? 1 - receiver : receiver, fault != Fault::vanish_receiver);
  }

  void restart(int side, bool loud) {
    if (!world_.node(side).running()) return;
    world_.kill(side, loud);
    if (schedule_.sabotage) std::filesystem::remove(world_.store_file(side));
    world_.after(within(pick(2) == 0 ? 5ms : 500ms), [this, side] { start(side); });
  }

  void collect() {
    waiting_.remove_if([&](const Waiting& waiting) {
      Node& node = world_.node(waiting.side);
      bool done = !node.running();
      for (const v1::Reply& reply : node.take_replies(waiting.client)) {
        require(!reply.has_failure(), "a request failed");
        for (const v1::Key& key : reply.keys()) {
          check(handed_.emplace_back(
              Handed{1 - waiting.side, key.id(), key.key(), waiting.one_time}));
          require(!waiting.one_time || one_time_ids_.insert(key.id()).second,
                  "new handed out one ID twice");
        }
        done = done || !reply.more();
      }
      if (done) node.hang_up(waiting.client);
      return done;
    });
  }

  /// Runs the instant a key is handed out, and again whenever its holder has restarted.
  void check(Handed& handed) {
    Node& holder = world_.node(handed.holder);
    if (!holder.running()) return;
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
    if (world_.now() < next_look_ || !world_.node(0).running() || !world_.node(1).running()) {
      return false;
    }
    next_look_ = world_.now() + stormy_time_ / 50;
    const v1::PeerReport leader = world_.node(0).report();
    const v1::PeerReport follower = world_.node(1).report();
    require(!leader.identity_shared() && !follower.identity_shared(),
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
  Time storm_end_;
  Time next_look_;
  std::uint64_t fault_odds_ = 0;
  std::list<Waiting> waiting_;
  std::list<Handed> handed_;
  std::set<std::string> one_time_ids_;
};

}  // namespace

Verdict run(const Schedule& schedule) { return Run(schedule).play(); }

}  // namespace treekey::testing
