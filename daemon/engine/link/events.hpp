#pragma once

#include <variant>

#include "daemon/engine/link/handshake.hpp"
#include "daemon/engine/link/notes.hpp"
#include "daemon/store/records.hpp"

namespace treekey {

/// What a key is for, as this host sees it.
enum class KeyPurpose {
  current,
  own_pool,    ///< a one-time key that this host may hand out
  peers_pool,  ///< a one-time key that the peer may hand out
};

/// Names the client's request for which a link assigns keys. The link only passes it back.
enum class OrderId : std::uint64_t {};

using ChangeResult = v1::ChangeAnswer::Result;

/// Everything that a link can report. Peer::on() has one overload for each event.
namespace link_event {

/// The peer's Hello was acceptable. The leader must now select the link or close it.
struct HelloReceived {
  Greeting theirs;
};

/// The leader has sent Select, or the follower has received it.
struct Selected {};

/// The key is in the key ring, and the peer has confirmed that it has stored the same key.
struct KeyAgreed {
  KeyPurpose purpose;
  KeyId key;
  std::uint64_t steps;
  std::uint64_t round_trips;
  InputForm form;
};

/// An agreement ended with no key, for a cause that trying again at once would not cure.
struct AgreementFailed {
  KeyPurpose purpose;
  std::string cause;
};

/// The peer has answered an Assign, or the link has closed before it could.
struct AssignEnded {
  OrderId order;
  std::size_t offered;              ///< the number of keys in the Assign
  std::vector<KeyRecord> accepted;  ///< the peer holds each for a claim, at least until `expires`
  std::optional<Error> refusal;     ///< why the peer accepts no more keys
};

/// The peer wants a rotation, and asks this host to dial the new link.
struct RedialRequested {};

/// All the notes of the peer's clients. This comes only from an active link.
struct NotesReceived {
  Notes notes;
};

/// The peer has announced its next identity, with a right signature and MAC. This event and the
/// next need Changes::answer(), and like the two after them they come only from an active link.
struct Announced {
  std::optional<PublicKey> next_key;  ///< empty if the peer has no next identity any more
};

/// The peer asks this host to store the next PSK that derives from this link.
struct RenewalRequested {};

struct AnnounceAnswered {
  std::optional<PublicKey> next_key;  ///< as this host has announced it
  ChangeResult result;
};

struct RenewalAnswered {
  ChangeResult result;
};

/// On the joiner, in place of HelloReceived: the inviter has proved the temporary PSK.
struct InviterGreeted {};

/// On the inviter: the joiner has proved this real key. This needs Changes::answer().
struct JoinRequested {
  PublicKey joiner_key;
};

struct JoinAnswered {
  ChangeResult result;
};

/// The peer has given its links to another daemon with this host's identity. Closed follows.
struct DisplacedByClone {};

/// The last event of every link.
struct Closed {
  bool was_active;
  std::optional<LinkError> error;  ///< empty for an orderly end, and for a link that was retiring
};

}  // namespace link_event

using LinkEvent =
    std::variant<link_event::HelloReceived, link_event::Selected, link_event::KeyAgreed,
                 link_event::AgreementFailed, link_event::AssignEnded, link_event::RedialRequested,
                 link_event::NotesReceived, link_event::Announced, link_event::RenewalRequested,
                 link_event::AnnounceAnswered, link_event::RenewalAnswered,
                 link_event::InviterGreeted, link_event::JoinRequested, link_event::JoinAnswered,
                 link_event::DisplacedByClone, link_event::Closed>;

}  // namespace treekey
