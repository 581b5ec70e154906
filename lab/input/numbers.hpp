#pragma once

#include <optional>
#include <string>

#include "common/util/bytes.hpp"

/// Numbers in text files, as people and their programs write them.
namespace treekey::lab {

/// A file as UTF-8, without what word processors and web pages make of a minus sign and a space.
std::string plain_text(ByteView file);

/// The value of a word like -3, +3 or 3.0e+00.
std::optional<double> to_number(std::string_view word);

}  // namespace treekey::lab
