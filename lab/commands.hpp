#pragma once

#include <cstdint>
#include <optional>
#include <string>
#include <vector>

#include "lab/attacks/listener.hpp"
#include "lab/input/parse.hpp"

/// The commands. Each writes its result to standard output, and throws treekey::Error on failure.
namespace treekey::lab {

/// The command line. Only `sweep` takes more than one value for a setting, and an empty list stands
/// for the default.
struct Options {
  std::vector<std::size_t> k, l, m, n, batch;
  std::vector<std::string> rule, attack;
  std::optional<std::uint64_t> seed;
  std::optional<std::size_t> runs, machines;
  std::size_t passes = Effort().passes;
  std::size_t components = 1;
  std::size_t threads = 0;
  std::size_t streams = 0;
  std::size_t bits = 0;
  std::size_t weight_bits = 3;
  std::optional<double> error_rate;
  std::optional<int> zero_field;
  Labels labels;
  std::string file = "-";
  std::vector<std::string> files;
  std::string format, address, record, out;
  std::string timeout = "10s";
  bool json = false;
};

namespace commands {

void equalize(const Options& options);
void simulate(const Options& options);
void nist(const Options& options);
void attack(const Options& options);
void entropy(const Options& options);
void reconcile(const Options& options);
void listen(const Options& options);
void connect(const Options& options);
void eavesdrop(const Options& options);
void sweep(const Options& options);
void paper(const Options& options);

}  // namespace commands
}  // namespace treekey::lab
