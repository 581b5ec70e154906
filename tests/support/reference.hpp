#pragma once

#include <span>
#include <vector>

#include "common/tpm/settings.hpp"

/// The paper, written as plainly as possible and sharing no code with the product.
namespace treekey::reference {

using Numbers = std::vector<int>;

class Machine {
 public:
  Machine(const Settings& settings, Role role, Numbers weights);

  /// One output, +1 or -1, for each step's inputs.
  Numbers evaluate(std::span<const std::int8_t> inputs);
  void learn(std::span<const std::int8_t> inputs, const Numbers& partner_outputs);

  [[nodiscard]] const Numbers& weights() const { return weights_; }

 private:
  Settings settings_;
  Role role_;
  Numbers weights_;
  Numbers hidden_;
  Numbers outputs_;
};

/// Algorithm 1, with its table of counts.
Numbers equalize(Numbers w, int l);

/// The wire form of inputs, and of outputs.
std::string pack_inputs(const Numbers& inputs, int m);
std::string pack_outputs(const Numbers& outputs);

template <typename Range>
Numbers numbers(const Range& values) {
  return {values.begin(), values.end()};
}

inline std::vector<std::int8_t> narrow(const Numbers& values) {
  std::vector<std::int8_t> result;
  for (const int value : values) result.push_back(static_cast<std::int8_t>(value));
  return result;
}

}  // namespace treekey::reference
