#pragma once

#include <string>
#include <vector>

#include "common/util/bytes.hpp"

/// The public part of a run of mutual learning as a plain table, in CSV or a .npy file.
/// docs/reference/recordings.md has the format.
namespace treekey::lab {

/// A row for each step: its inputs unit by unit, the leader's output and the follower's output.
struct StepTable {
  std::size_t inputs_per_step = 0;
  std::vector<std::int8_t> cells;  ///< row by row

  [[nodiscard]] std::size_t columns() const { return inputs_per_step + 2; }
  [[nodiscard]] std::size_t steps() const { return cells.size() / columns(); }
  [[nodiscard]] std::span<const std::int8_t> inputs(std::size_t step) const {
    return std::span(cells).subspan(step * columns(), inputs_per_step);
  }
  [[nodiscard]] int leader_output(std::size_t step) const {
    return cells[step * columns() + inputs_per_step];
  }
  [[nodiscard]] int follower_output(std::size_t step) const {
    return cells[step * columns() + inputs_per_step + 1];
  }
};

/// The result has at least one step and one input, and every output is -1 or 1.
StepTable parse_step_table(ByteView file);

/// With a header that names the inputs of `units` hidden units.
std::string to_csv(const StepTable& table, std::size_t units);

}  // namespace treekey::lab
