#pragma once

#include <string>

#include "lab/bare/eavesdrop.hpp"
#include "lab/bare/exchange.hpp"
#include "lab/experiments/entropy.hpp"
#include "lab/experiments/paper.hpp"
#include "lab/experiments/reconciliation.hpp"
#include "lab/experiments/recording.hpp"
#include "lab/experiments/trial.hpp"

/// Each command's result, as text for a person and as one line of JSON.
namespace treekey::lab {

struct Equalization {
  int l = 0;
  Weights weights, equalized, kept;
  Secret secret;
};

/// As 0 and 1.
std::string to_digits(const std::vector<bool>& bits);

std::string to_text(const Equalization& result);
std::string to_json(const Equalization& result);

std::string to_text(const Simulation& result);
std::string to_json(const Simulation& result);

std::string to_text(const nist::Assessment& result);
std::string to_json(const nist::Assessment& result);

std::string to_text(const Trial& result);
std::string to_json(const Trial& result);

std::string to_text(const EntropyReport& result);
std::string to_json(const EntropyReport& result);

/// Of two given strings, the text is the result alone.
std::string to_text(const Reconciliation& result);
std::string to_json(const Reconciliation& result);

std::string to_text(const Exchanged& result);
std::string to_json(const Exchanged& result);

std::string to_text(const Recovery& result);
std::string to_json(const Recovery& result);

/// The text is the weights alone, with a line for each hidden unit.
std::string to_text(const TableGuess& result);
std::string to_json(const TableGuess& result);

std::string to_text(const Reproduction& result);
std::string to_json(const Reproduction& result);

}  // namespace treekey::lab
