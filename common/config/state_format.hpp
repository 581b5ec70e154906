#pragma once

#include "common/config/pair_state.hpp"

/// The text of a peer's file in state_dir, which docs/guides/credentials.md describes.
///
/// It is not TOML, since that parser would leave unwiped copies of a PSK in memory.
namespace treekey {

/// Empty if the configuration says all that there is to remember.
WipedVector<char> format_state(const PairState& state);

/// The result has no declared values and no configured PSK until PairState::reconfigure(). Throws
/// for a file that is damaged or from a newer version. `name` is for errors.
PairState parse_state(ByteView content, std::string_view name);

}  // namespace treekey
