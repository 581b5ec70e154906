#include "daemon/engine/window.hpp"

#include <algorithm>

#include "daemon/engine/pace.hpp"

namespace treekey {
namespace {

constexpr auto largest = static_cast<double>(max_agreements_in_flight);
/// The wait to aim for. It covers ordinary jitter, and costs a rotation three times as much.
constexpr Duration short_wait = std::chrono::milliseconds(75);

}  // namespace

Window::Window(Duration round_trip, std::size_t size)
    : size_(static_cast<double>(size)), least_(round_trip), base_(round_trip) {
  lone_.fill(round_trip);
}

void Window::measure(Duration took) {
  least_ = std::min(least_, took);
  std::shift_left(lone_.begin(), lone_.end(), 1);
  lone_.back() = took;
  auto sorted = lone_;
  std::ranges::sort(sorted);
  base_ = sorted[sorted.size() / 2];
}

// The answers of one round trip scale the window by aim / took, between a half and double. Until
// the path first fills it doubles, which that rule would do only slowly on a long path.
void Window::adjust(Duration took, std::size_t unanswered) {
  least_ = std::min(least_, took);
  if (unanswered == 1) measure(took);
  const Duration aim = base_ + base_ / 8 + short_wait;
  filled_ = filled_ || took > aim;
  const double room = std::chrono::duration<double>(aim) / std::max(took, Duration(1)) - 1;
  const double step = filled_ ? std::clamp(room, -0.5, 1.0) : 1.0;
  // A window that is mostly unused has shown nothing about a larger one.
  if (step < 0 || 2 * unanswered >= size()) size_ = std::clamp(size_ + step, 1.0, largest);
}

bool Window::narrow() const { return filled_ && size_ < largest; }

}  // namespace treekey
