#pragma once

#include <boost/json/value.hpp>
#include <string>

namespace treekey::cli {

/// The commands' JSON has null where there is no text.
inline boost::json::value text_or_null(const std::string& text) {
  return text.empty() ? boost::json::value() : boost::json::value(text);
}

}  // namespace treekey::cli
