#pragma once

#include <cassert>
#include <deque>

#include "tests/sim/node.hpp"
#include "tests/support/temporary.hpp"

namespace treekey::testing {

/// Two engines on one link, whose frames wait until the fuzzer passes them on. The current key has
/// vectors, and one-time keys have seeds.
class Pair {
 public:
  static constexpr LinkId link{1};

  /// A `changing` pair has a PSK, which both sides renew while they announce a next identity.
  explicit Pair(bool changing = false) {
    static const TemporaryFolder folder;
    static std::uint64_t boots = 0;  // a new boot ID empties the stores
    ++boots;
    for (const int side : {0, 1}) {
      Node& node = nodes_.emplace_back(side, folder.path() / std::to_string(side), now, random_);
      node.settings.machine = Settings(1, 4, 3, 170);
      node.settings.batch = 4;
      node.boot_id = std::to_string(boots);
      node.on_send = [this, side](LinkId, ByteView bytes) {
        for (std::string& frame : split_frames(bytes)) to.at(1 - side).push_back(std::move(frame));
      };
      if (changing) {
        node.credentials.psk = test_psk(0);
        node.credentials.make_next_identity(random_);
      }
      node.start();
      if (changing) node.ask(renew_psk_request());
      now += std::chrono::milliseconds(1);  // only a link that opens later can renew the PSK
      node.engine().link_opened(link, node.handshake(1, side == 0, now));
      node.settle();
    }
  }

  Random& random() { return random_; }
  Node& node(int side) { return nodes_.at(side); }

  void deliver(int side, std::string_view bytes) {
    node(side).receive(link, as_bytes(bytes));
    node(side).settle();
  }

  /// Passes on up to `count` waiting frames, unchanged.
  void pass(int count) {
    for (; count > 0 && !(to[0].empty() && to[1].empty()); --count) {
      const int side = to[0].empty() ? 1 : 0;
      const std::string frame = std::move(to.at(side).front());
      to.at(side).pop_front();
      deliver(side, frame);
    }
  }

  void tick(Duration duration) {
    now += duration;
    for (Node& each : nodes_) {
      each.engine().tick();
      each.settle();
    }
  }

  Time now{std::chrono::hours(1)};
  std::array<std::deque<std::string>, 2> to;

 private:
  SeededRandom random_{1};
  std::deque<Node> nodes_;
};

/// Takes the fuzzer's input apart. Past its end, every byte is zero.
class Script {
 public:
  Script(const std::uint8_t* data, std::size_t size) : rest_(as_chars({data, size})) {}

  [[nodiscard]] bool ended() const { return rest_.empty(); }
  std::uint8_t byte() { return rest_.empty() ? 0 : as_bytes(take(1))[0]; }
  /// A length byte and that many more.
  std::string_view text() { return take(byte()); }
  /// text() in a frame.
  std::string frame() {
    const std::string_view body = text();
    return std::string(3, '\0') + static_cast<char>(body.size()) + std::string(body);
  }

 private:
  std::string_view take(std::size_t size) {
    const std::string_view taken = rest_.substr(0, size);
    rest_.remove_prefix(taken.size());
    return taken;
  }

  std::string_view rest_;
};

}  // namespace treekey::testing
