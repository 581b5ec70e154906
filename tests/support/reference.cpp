#include "tests/support/reference.hpp"

#include <algorithm>

namespace treekey::reference {

Machine::Machine(const Settings& settings, Role role, Numbers weights)
    : settings_(settings), role_(role), weights_(std::move(weights)) {}

// The inner loops use pointers so that the library's bounds checks do not slow the baseline.
Numbers Machine::evaluate(std::span<const std::int8_t> inputs) {
  const std::size_t n = settings_.n();
  hidden_.clear();
  outputs_.clear();
  for (std::size_t start = 0; start < inputs.size(); start += settings_.size()) {
    int output = 1;
    for (std::size_t k = 0; k < settings_.k(); ++k) {
      const int* w = &weights_[k * n];
      const std::int8_t* x = &inputs[start + k * n];
      int field = 0;
      for (std::size_t i = 0; i < n; ++i) field += w[i] * x[i];
      hidden_.push_back(field > 0 || (field == 0 && role_ == Role::leader) ? 1 : -1);
      output *= hidden_.back();
    }
    outputs_.push_back(output);
  }
  return outputs_;
}

void Machine::learn(std::span<const std::int8_t> inputs, const Numbers& partner_outputs) {
  const std::size_t n = settings_.n();
  const int l = settings_.l();
  for (std::size_t step = 0; step < outputs_.size(); ++step) {
    const int output = outputs_[step];
    if (output != partner_outputs[step]) continue;
    int factor = 1;
    if (settings_.rule() == Rule::hebbian) factor = output;
    if (settings_.rule() == Rule::anti_hebbian) factor = -output;
    for (std::size_t k = 0; k < settings_.k(); ++k) {
      if (hidden_[step * settings_.k() + k] != output) continue;
      int* w = &weights_[k * n];
      const std::int8_t* x = &inputs[step * settings_.size() + k * n];
      for (std::size_t i = 0; i < n; ++i) w[i] = std::min(std::max(w[i] + factor * x[i], -l), l);
    }
  }
}

Numbers equalize(Numbers w, int l) {
  Numbers f(2 * l + 1);
  for (int& weight : w) {
    if (f[weight + l] == *std::ranges::max_element(f)) {
      weight = static_cast<int>(std::ranges::min_element(f) - f.begin()) - l;
    }
    ++f[weight + l];
  }
  return w;
}

std::string pack_inputs(const Numbers& inputs, int m) {
  const std::size_t digits = m == 1 ? 8 : m == 2 ? 4 : m == 3 ? 3 : m <= 8 ? 2 : 1;
  std::string packed((inputs.size() + digits - 1) / digits, '\0');
  for (std::size_t i = inputs.size(); i-- > 0;) {
    const int code = inputs[i] < 0 ? inputs[i] + m : inputs[i] + m - 1;
    char& byte = packed[i % packed.size()];
    byte = static_cast<char>(static_cast<std::uint8_t>(byte) * 2 * m + code);
  }
  return packed;
}

std::string pack_outputs(const Numbers& outputs) {
  std::string packed((outputs.size() + 7) / 8, '\0');
  for (std::size_t i = 0; i < outputs.size(); ++i) {
    if (outputs[i] < 0) packed[i / 8] = static_cast<char>(packed[i / 8] | 1 << (i % 8));
  }
  return packed;
}

}  // namespace treekey::reference
