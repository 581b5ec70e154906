#include "lab/attacks/population.hpp"

#include <algorithm>
#include <bit>
#include <climits>
#include <cstdlib>
#include <cstring>

#include "common/tpm/kernel.hpp"

namespace treekey::lab {
namespace {

/// The agreed steps before the majority attack first votes. Voting makes the machines alike, which
/// is of use only once they have learnt something.
constexpr std::uint64_t warm_up = 100;
/// The outputs by which the genetic attack judges a machine.
constexpr int history = 20;

bool is_negative(unsigned hidden) { return __builtin_parity(hidden) != 0; }

int recent_misses(std::uint64_t misses) { return std::popcount(misses % (1U << history)); }

}  // namespace

Population::Population(const Settings& settings, Attack attack, std::size_t machines,
                       Random& random, int zero_field)
    : settings_(settings),
      attack_(attack),
      machines_(machines),
      least_positive_(zero_field > 0 ? 0 : 1) {
  members_.resize(attack == Attack::genetic ? 1 : machines);
  weights_.resize(machines * settings.size() + kernel::padding);
  for (std::size_t i = 0; i < members_.size(); ++i) {
    std::ranges::copy(draw_weights(settings, random), weights_of(i));
  }
}

// Like the two sides, the machines keep their weights as the batch found them until it ends.
void Population::observe(const PublicBatch& batch) {
  const std::size_t steps = batch.inputs.steps();
  for (Member& member : members_) member.directions.resize(settings_.k() * steps);
  const std::uint64_t agreed_before = agreed_;
  for (std::size_t i = 0; i < steps; ++i) {
    if (!batch.agreed(i)) continue;
    const Step step{i, steps, batch.output(i) < 0};
    ++agreed_;
    evaluate(&batch.inputs.values()[i * settings_.size()], step);
    act(step);
  }
  if (agreed_ > agreed_before) update(batch.inputs);
}

// The machine that has been right for the longest is the likeliest to have caught up.
BestGuess Population::best_guess() {
  const auto best = std::ranges::max_element(
      members_, {}, [](const Member& member) { return std::countr_zero(member.misses); });
  const std::int8_t* weights = weights_of(static_cast<std::size_t>(best - members_.begin()));
  const auto outputs =
      static_cast<std::size_t>(std::min<std::uint64_t>(agreed_, BestGuess::most_outputs));
  return {Weights(weights, weights + settings_.size()), outputs,
          outputs - static_cast<std::size_t>(std::popcount(best->misses))};
}

WeightView Population::find(const Check& is_right) {
  for (std::size_t i = 0; i < members_.size(); ++i) {
    const WeightView weights(&weights_[i * settings_.size()], settings_.size());
    if (is_right(weights)) return weights;
  }
  return {};
}

// The kernel is built for one machine and many inputs. A dot product is symmetric, so it does one
// input and many machines with the two swapped, several times faster than machine by machine.
void Population::evaluate(const std::int8_t* inputs, Step step) {
  const std::size_t k = settings_.k();
  const Settings swapped(static_cast<int>(k), settings_.l(), settings_.l(),
                         static_cast<int>(settings_.n()));
  for (std::size_t first = 0; first < members_.size(); first += Settings::max_batch) {
    const std::size_t count = std::min(Settings::max_batch, members_.size() - first);
    fields_.resize(k * count);
    kernel::fields(swapped, inputs, weights_of(first), count, fields_.data());
    for (std::size_t i = 0; i < count; ++i) {
      Hidden own = 0;
      Hidden weakest = 0;  // the unit whose field is nearest to zero is the likeliest to be wrong
      int least = INT_MAX;
      for (std::size_t unit = 0; unit < k; ++unit) {
        const int field = fields_[unit * count + i];
        own |= static_cast<Hidden>(field < least_positive_) << unit;
        weakest = std::abs(field) < least ? 1U << unit : weakest;
        least = std::min(least, std::abs(field));
      }
      const auto missed = static_cast<unsigned>(is_negative(own) != step.negative);
      Member& member = members_[first + i];
      member.own = own;
      member.corrected = own ^ weakest * missed;
      member.misses = member.misses << 1 | missed;
    }
  }
}

void Population::act(Step step) {
  if (attack_ == Attack::simple) {
    for (Member& member : members_) learn(member, step, member.own);
  } else if (attack_ == Attack::majority && agreed_ > warm_up && agreed_ % 2 == 0) {
    const Hidden winner = commonest();
    for (Member& member : members_) learn(member, step, winner);
  } else if (attack_ == Attack::genetic && members_.size() << (settings_.k() - 1) <= machines_) {
    branch(step);
  } else {
    if (attack_ == Attack::genetic) select();
    for (Member& member : members_) learn(member, step, member.corrected);
  }
}

void Population::learn(Member& member, Step step, Hidden hidden) const {
  const int direction = direction_of(settings_.rule(), step.negative ? -1 : 1);
  const Hidden moving = step.negative ? hidden : ~hidden;  // the paper's Θ(y, O)
  for (std::size_t unit = 0; unit < settings_.k(); ++unit) {
    member.directions[unit * step.of + step.index] =
        static_cast<std::int8_t>(static_cast<int>(moving >> unit & 1) * direction);
  }
}

// Half of the units rest at any step. A listener has no secret to keep from a clock, so it skips
// them.
void Population::update(const InputBatch& inputs) {
  const std::size_t n = settings_.n();
  const Settings one_unit(1, settings_.l(), settings_.m(), static_cast<int>(n));
  for (std::size_t i = 0; i < members_.size(); ++i) {
    std::int8_t* direction = members_[i].directions.data();
    for (std::size_t at = 0; at < settings_.size(); at += n) {
      for (std::size_t step = 0; step < inputs.steps(); ++step, ++direction) {
        if (*direction == 0) continue;
        kernel::update(one_unit, weights_of(i) + at, &inputs.values()[step * settings_.size() + at],
                       1, direction);
        *direction = 0;
      }
    }
  }
}

Population::Hidden Population::commonest() {
  votes_.assign(std::size_t{1} << settings_.k(), 0);
  for (const Member& member : members_) ++votes_[member.corrected];
  return static_cast<Hidden>(std::ranges::max_element(votes_) - votes_.begin());
}

// Each parent takes its corrected vector itself, and a copy takes each of the others.
void Population::branch(Step step) {
  const std::size_t parents = members_.size();
  for (std::size_t i = 0; i < parents; ++i) {
    for (Hidden hidden = 0; hidden < 1U << settings_.k(); ++hidden) {
      if (is_negative(hidden) != step.negative || hidden == members_[i].corrected) continue;
      std::copy_n(weights_of(i), settings_.size(), weights_of(members_.size()));
      members_.push_back(members_[i]);
      learn(members_.back(), step, hidden);
    }
    learn(members_[i], step, members_[i].corrected);
  }
}

// The best machines stay even if they missed half, so that the population never dies out.
void Population::select() {
  int fewest = history;
  for (const Member& member : members_) fewest = std::min(fewest, recent_misses(member.misses));
  const int allowed = std::max(fewest, history / 2 - 1);
  for (std::size_t i = members_.size(); i-- > 0;) {
    if (recent_misses(members_[i].misses) <= allowed) continue;
    std::memmove(weights_of(i), weights_of(members_.size() - 1), settings_.size());
    std::swap(members_[i], members_.back());
    members_.pop_back();
  }
}

}  // namespace treekey::lab
