#pragma once

#include "common/protocol/agreement.hpp"
#include "daemon/engine/link/congestion_window.hpp"
#include "daemon/engine/link/terms.hpp"

/// How the leader fits agreements to the path.
namespace treekey {

/// A larger batch saves round trips but wastes steps. So it pays on a long path, and when too few
/// `agreements` run at once to fill the time between messages. Where `bytes_count`, the form
/// decides: steps are nearly all the bytes of vectors, and messages most of the bytes of a seed.
inline std::size_t choose_batch(const Settings& machine, InputForm form, const PathEstimate& path,
                                bool bytes_count, std::size_t agreements) {
  constexpr std::size_t most_inputs = 1 << 18;  // keeps one message's work well under a millisecond
  // Deeper weights take more steps to synchronize, so the wasted steps count for less.
  const std::size_t in_bulk = std::clamp(3 * machine.l(), 16, 32);
  const std::size_t smallest = agreements < 32 ? 32 : in_bulk;
  std::size_t batch = path.is_immediate() ? smallest : path.is_local() ? 64 : 128;
  if (bytes_count) batch = form == InputForm::vectors ? 32 : 128;
  return std::min(batch, most_inputs / machine.size());
}

/// The plan for one of `agreements` that will run at once. Unless the settings fix the form, only
/// the current key on a fast local path gets input vectors, and every other agreement a seed.
inline Plan choose_plan(v1::Purpose purpose, std::size_t agreements, const Settings& machine,
                        const LinkTerms& terms, const PathEstimate& path,
                        const CongestionWindow& window) {
  const bool bytes_count = path.is_slow() || window.is_congested();
  const bool vectors_are_free = purpose == v1::PURPOSE_CURRENT && path.is_local() && !bytes_count;
  const InputForm form =
      terms.input_form.value_or(vectors_are_free ? InputForm::vectors : InputForm::seed);
  const std::size_t batch =
      terms.batch.value_or(choose_batch(machine, form, path, bytes_count, agreements));
  return {purpose, std::min(batch, largest_batch(machine)), form};
}

/// Whether `finished` of the `running` agreements should wait for more to finish before their keys
/// are stored and confirmed. Keys that are confirmed together share every later commit, on both
/// hosts. Only a message from the peer ends the wait, so on a longer path it would cost an RTT.
inline bool should_wait_for_group(std::size_t finished, std::size_t running, Duration waited,
                                  const PathEstimate& path) {
  constexpr std::size_t group_size = 96;
  constexpr Duration longest_wait = std::chrono::milliseconds(10);
  return finished < std::min(running, group_size) && waited < longest_wait && path.is_immediate();
}

}  // namespace treekey
