#pragma once

#include "common/config/pair_state.hpp"
#include "proto/control.pb.h"

/// What commands read, write and delete in state_dir.
///
/// The daemon's user writes that folder, so root does not trust it: these functions act with the
/// privileges of the folder's owner.
namespace treekey::cli {

/// A pair's credentials, as the daemon has them once it has read this configuration. A PSK that
/// this user cannot learn shows as none. Throws if this user cannot read the state, or if it is
/// damaged.
PairState read_credentials(const Config& config, PeerConfig peer);
/// Empty where read_credentials() throws.
std::optional<PairState> try_read_credentials(const Config& config, const PeerConfig& peer);

/// A daemon that cannot write its state uses a declared value without recording that.
void move_on_as_reported(PairState& state, const v1::PeerReport& report);

/// Whether the peer has announced this key, or has moved to it, as far as this user can tell.
bool has_learnt(const Config& config, const std::string& peer, const PublicKey& key);

using StateText = WipedVector<std::uint8_t>;
/// The peer's file as it is, even if it is damaged. Empty if there is none.
std::optional<StateText> read_state_text(const Path& state_dir, const std::string& peer);
/// For these two the folder must exist. The first throws for what would make the second fail.
void check_state_is_writable(const Path& state_dir, const std::string& peer, ByteView text);
void write_state_text(const Path& state_dir, const std::string& peer, ByteView text);
/// The check for a dry run, which makes no trial file. It passes if the folder is yet to be made.
void foresee_state_write(const Path& state_dir, const std::string& peer, ByteView text);

/// It leaves a folder that is closed to this user to the daemon.
void delete_state(const Path& state_dir, const std::string& peer);

}  // namespace treekey::cli
