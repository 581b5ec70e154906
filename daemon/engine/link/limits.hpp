#pragma once

#include <cstddef>

/// How much work a link takes on at once.
namespace treekey {

/// The protocol's limit on the agreements that run on one link. The same limit applies to the
/// agreements that the follower has demanded and the leader has not started yet.
constexpr std::size_t max_agreements_in_flight = 512;
/// The protocol's limit on the inputs in one batch of every running agreement, taken together. It
/// bounds their memory.
constexpr std::size_t max_inputs_in_flight = 1 << 24;
/// The protocol's limit on the key IDs in one Assign.
constexpr std::size_t max_ids_in_assign = 1024;

/// The work that a link may do in one turn of the event loop: about 100 messages at the default
/// machine. It is counted in inputs, since a few bytes of seed can stand for many inputs. A host
/// that answered everything at once would leave its peer idle and its clients waiting.
constexpr std::size_t inputs_in_turn = 3 << 18;
/// What any message costs on top of its inputs, in the same unit.
constexpr std::size_t message_cost = 2048;
/// What a message that changes credentials costs, with its signature and its write to the disk.
constexpr std::size_t change_cost = inputs_in_turn;
/// In one turn, the leader starts agreements until their first batches have this many inputs.
constexpr std::size_t inputs_started_in_turn = 3 << 19;

}  // namespace treekey
