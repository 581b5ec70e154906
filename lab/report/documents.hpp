#pragma once

#include <string>

#include "lab/experiments/paper.hpp"
#include "lab/experiments/trial.hpp"

/// What `paper` and `sweep` save.
namespace treekey::lab {

struct Document {
  std::string_view name;
  std::string content;
};

/// index.html, which stands alone, and its figures and data as files of their own.
std::vector<Document> paper_documents(std::span<const Reproduction> paper);

/// A sweep's CSV has a row for each trial, with a column for each attack.
std::string sweep_header(std::span<const Attack> attacks);
std::string sweep_row(const Trial& trial);

}  // namespace treekey::lab
