#include "lab/attacks/listener.hpp"

#include "common/util/fail.hpp"
#include "common/util/text.hpp"
#include "lab/attacks/bayes.hpp"
#include "lab/attacks/population.hpp"

namespace treekey::lab {
namespace {

constexpr std::uint64_t listener_streams = std::uint64_t{1} << 63;
constexpr std::array attack_names{"simple", "geometric", "majority", "genetic", "bayes"};

}  // namespace

std::string_view to_string(Attack attack) {
  return attack_names.at(static_cast<std::size_t>(attack));
}

Attack parse_attack(std::string_view name) {
  for (std::size_t i = 0; i < attack_names.size(); ++i) {
    if (to_lower(trim(name)) == attack_names.at(i)) return static_cast<Attack>(i);
  }
  reject("attack {} is unknown; choose simple, geometric, majority, genetic or bayes", quote(name));
}

std::uint64_t memory_needed(const Settings& settings, Attack attack, std::size_t machines) {
  return std::uint64_t{machines} * settings.size() +
         (attack == Attack::bayes ? Bayes::memory(settings) : 0);
}

void check_memory(const Settings& settings, Attack attack, std::size_t machines,
                  std::size_t components) {
  const std::uint64_t needed = components * memory_needed(settings, attack, machines);
  if (needed <= most_memory) return;
  std::string remedy = components > 1 ? "--components, --l or --n" : "--l or --n";
  if (components * memory_needed(settings, attack, 1) <= most_memory) {
    const std::uint64_t spare = most_memory / components - memory_needed(settings, attack, 0);
    remedy = fmt::format("--machines to {}", spare / settings.size());
  }
  reject("the {} attack at {} needs {} MiB of memory, and the limit is {} MiB; lower {}",
         to_string(attack), to_string(settings), ((needed - 1) >> 20) + 1, most_memory >> 20,
         remedy);
}

SeededRandom listener_random(std::uint64_t seed, std::uint64_t run) {
  return SeededRandom(seed, listener_streams | run);
}

std::unique_ptr<Listener> make_listener(const Settings& settings, Attack attack, Effort effort,
                                        Random& random, int zero_field) {
  if (attack == Attack::bayes) return std::make_unique<Bayes>(settings, effort, zero_field);
  return std::make_unique<Population>(settings, attack, effort.machines, random, zero_field);
}

}  // namespace treekey::lab
