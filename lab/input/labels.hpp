#pragma once

#include "lab/input/parse.hpp"

namespace treekey::lab {

/// Whether Python prints this word before a bracket with numbers, as in "np.int64(3)".
bool is_type_name(std::string_view word);

/// A text of weights without what spreadsheets and data frames put around them: a `sep=` line,
/// titles, a header and an index. Each line keeps its number. What could be either a label or
/// weights is rejected, or if it is likelier to be weights, kept and named in `notes`.
std::string without_labels(std::string_view text, int l, Labels labels,
                           std::vector<std::string>& notes);

}  // namespace treekey::lab
