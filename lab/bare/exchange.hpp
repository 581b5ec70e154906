#pragma once

#include <optional>

#include "common/tpm/settings.hpp"
#include "common/util/clock.hpp"
#include "treekey/secret.hpp"

/// The paper's bare protocol: the daemon's Hello and agreement with no TLS around them. The side
/// that connects leads, and the store ID in its Hello stands in for the TLS secret.
namespace treekey::lab {

/// A transcript is this line, then the frames of both sides in the order sent.
constexpr std::string_view transcript_magic = "treekey-lab transcript 1\n";

struct ExchangeOptions {
  std::string address;
  Settings settings;
  std::size_t batch = 1;
  std::optional<std::uint64_t> seed;  ///< otherwise the system's generator
  Duration timeout{};
  bool record = false;
};

struct Exchanged {
  Secret secret;
  std::uint64_t steps = 0;
  std::uint64_t round_trips = 0;
  std::string transcript;  ///< if asked for
};

Exchanged exchange(Role role, const ExchangeOptions& options);

}  // namespace treekey::lab
