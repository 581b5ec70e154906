#include "lab/attacks/guesses.hpp"

#include <algorithm>
#include <cmath>
#include <tuple>

namespace treekey::lab {

Guesses::Guesses(std::span<const Beliefs> units, std::size_t n) {
  constexpr double least_chance = 1e-6;
  for (const Beliefs& unit : units) {
    for (std::size_t i = 0; i < n; ++i) {
      int best = -unit.l;
      for (int value = best; value <= unit.l; ++value) {
        if (unit.chance(i, value) > unit.chance(i, best)) best = value;
      }
      for (int value = -unit.l; value <= unit.l; ++value) {
        if (value == best || unit.chance(i, value) < least_chance) continue;
        changes_.push_back({std::log(unit.chance(i, best) / unit.chance(i, value)),
                            likeliest_.size(), static_cast<std::int8_t>(value)});
      }
      likeliest_.push_back(static_cast<std::int8_t>(best));
      doubt_ += 1 - unit.chance(i, best);
    }
  }
  std::ranges::sort(changes_, {},
                    [](const Change& c) { return std::tie(c.cost, c.weight, c.value); });
  queue_.emplace();
}

Weights Guesses::next() {
  if (queue_.empty()) return {};
  const Candidate candidate = queue_.top();
  queue_.pop();
  queue_successors(candidate);
  Weights guess = likeliest_;
  for (const std::size_t i : candidate.changes) guess[changes_[i].weight] = changes_[i].value;
  return guess;
}

// Adding the next change, or putting it in place of the last, reaches every set of changes once,
// and never a cheaper one. A set with two changes to one weight repeats an earlier guess.
void Guesses::queue_successors(const Candidate& candidate) {
  const std::size_t next = candidate.changes.empty() ? 0 : candidate.changes.back() + 1;
  if (next == changes_.size()) return;
  Candidate longer = candidate;
  longer.cost += changes_[next].cost;
  longer.changes.push_back(next);
  queue_.push(longer);
  if (next == 0) return;
  longer.cost -= changes_[next - 1].cost;
  longer.changes.erase(longer.changes.end() - 2);
  queue_.push(longer);
}

}  // namespace treekey::lab
