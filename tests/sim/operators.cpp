#include "tests/sim/operators.hpp"

#include <algorithm>

namespace treekey::testing {

using namespace std::chrono_literals;

Operators::Operators(World& world, Hosts hosts, Duration span, bool hasty)
    : world_(world), hosts_(std::move(hosts)), hasty_(hasty) {
  if (pick(8) == 0) {
    read_only_ = static_cast<int>(pick(2));
    world_.node(*read_only_).state.condition = StateDisk::Condition::full;
  }
  const std::uint64_t changes = 1 + pick(7);  // a bit for each identity, and one for the PSK
  const bool has_psk = pick(4) != 0;
  for (const int host : {0, 1}) {
    if (has_psk) world_.node(host).credentials.psk = test_psk(0);
    if ((changes >> host & 1) != 0) plan_identity_changes(host, span);
    if (pick(3) == 0) start({adopt(host)}, 2 * span);
  }
  if ((changes & 4) != 0) plan_psk_changes(span);
}

void Operators::plan_identity_changes(int host, Duration span) {
  const Step make_next = edit(
      host, [this](ConfiguredCredentials& files) { files.make_next_identity(world_.random()); });
  const Step cancel = edit(host, [](ConfiguredCredentials& files) { files.next_identity.reset(); });
  const Step declare = edit(1 - host, [this, host](ConfiguredCredentials& files) {
    files.next_peer_key = world_.node(host).credentials.next_identity->public_key();
  });
  const Step move = switch_identity(host);
  switch (is_read_only(1 - host) ? 0 : pick(6)) {
    case 0:
      return start({make_next, declare, move}, span);
    case 1:
      return start({make_next, cancel, make_next, move}, span);
    case 2:
      return start({make_next, move, make_next, move}, span);
    default:
      return start({make_next, move}, span);
  }
}

void Operators::plan_psk_changes(Duration span) {
  retired_psk_ = world_.node(0).credentials.psk;
  if (read_only_ || !retired_psk_->exists() || pick(6) == 0) {
    for (const int host : {0, 1}) {
      start({edit(host, [](ConfiguredCredentials& files) { files.next_psk = test_psk(1); })}, span);
    }
    return;
  }
  const std::uint64_t renewers = 1 + pick(3);
  for (const int host : {0, 1}) {
    if ((renewers >> host & 1) == 0) continue;
    start(std::deque<Step>(pick(4) == 0 ? 2 : 1, renew_psk(host)), span);
  }
}

// Half of all tasks start at one moment, so that the changes of the two hosts cross.
void Operators::start(std::deque<Step> steps, Duration span) {
  std::deque<Step>& task = tasks_.emplace_back(std::move(steps));
  world_.after(pick(2) == 0 ? span / 2 : Duration(pick(span.count())),
               [this, &task] { go_on(task); });
}

void Operators::go_on(std::deque<Step>& steps) {
  const bool done = steps.front()();
  after_step();
  if (done) steps.pop_front();
  if (steps.empty()) return;
  const Duration longest_pause = done && pick(2) == 0 ? 2ms : 100ms;
  world_.after(Duration(pick(longest_pause.count())), [this, &steps] { go_on(steps); });
}

Operators::Step Operators::edit(int host,
                                const std::function<void(ConfiguredCredentials&)>& change) {
  return [=, this] {
    Node& node = world_.node(host);
    change(node.credentials);
    if (node.running()) pick(8) == 0 ? hosts_.restart(host) : node.reload();
    return true;
  };
}

Operators::Step Operators::switch_identity(int host) {
  return [=, this] {
    if (!hosts_.serving(host)) return false;
    Node& node = world_.node(host);
    node.reload();
    if (node.report().lacks_next_identity() && !hasty_) return false;
    retired_keys_.at(host).push_back(node.credentials.own_key);
    return edit(host, &ConfiguredCredentials::switch_identity)();
  };
}

Operators::Step Operators::renew_psk(int host) {
  struct Command {
    ClientId client;
    std::size_t starts;
  };
  return [host, this, command = std::optional<Command>()]() mutable {
    Node& node = world_.node(host);
    if (!node.running()) return false;
    if (!command || command->starts != node.starts()) {
      command = {node.ask(renew_psk_request()), node.starts()};
    }
    const std::vector<v1::Reply> replies = node.take_replies(command->client);
    if (replies.empty()) return false;
    node.hang_up(command->client);
    command.reset();
    return !replies.front().has_failure();
  };
}

Operators::Step Operators::adopt(int host) {
  return [=, this] {
    const PairState state = world_.node(host).state_on_disk();
    if (state.renewing_psk || state.psk.has_learnt_next()) return true;  // the command refuses
    return edit(host, [&](ConfiguredCredentials& files) {
      files.peer_key = state.key.in_use;
      files.psk = state.psk.in_use;
      if (state.key.spent) files.next_peer_key.reset();
      if (state.psk.spent) files.next_psk.reset();
    })();
  };
}

bool Operators::are_done() const { return std::ranges::all_of(tasks_, &std::deque<Step>::empty); }

bool Operators::is_retired_value_accepted() const {
  return std::ranges::any_of(std::array{0, 1}, [&](int host) {
    if (is_read_only(host)) return false;
    const PairState state = world_.node(host).state_on_disk();
    const auto is_accepted = [&](const PublicKey& key) {
      return state.key.accepts(key) || world_.node(host).engine().peer_with(key) != nullptr;
    };
    return std::ranges::any_of(retired_keys_.at(1 - host), is_accepted) ||
           (retired_psk_ && state.psk.accepts(*retired_psk_));
  });
}

}  // namespace treekey::testing
