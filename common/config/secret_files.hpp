#pragma once

#include "common/crypto/identity.hpp"
#include "common/crypto/psk.hpp"
#include "common/util/files.hpp"

namespace treekey {

constexpr std::size_t max_secret_file_size = 16384;

/// A secret file's text, as people save it, with every line trimmed. The file is refused if a group
/// or others have access to it, unless it is a systemd credential or lies in `secrets_dir`, which
/// may be empty.
WipedVector<char> read_secret_file(const Path& path, const Path& secrets_dir);

/// The systemd credential with the same file name as `path`, if there is one; else `path`.
Path prefer_credential(const Path& path);

/// Whether the file is a systemd credential or lies in `secrets_dir`.
bool is_managed(const Path& path, const Path& secrets_dir);

Identity load_identity(const Path& path, const Path& secrets_dir);
/// Empty if there is no such file.
std::optional<Identity> load_next_identity(const Path& path, const Path& secrets_dir);
Secret load_psk(const Path& path, const Path& secrets_dir);

/// From a PSK file's bytes. `name` is for errors.
Secret parse_psk(ByteView content, std::string_view name);
/// The content of a PSK file.
Secret format_psk(ByteView psk);

}  // namespace treekey
