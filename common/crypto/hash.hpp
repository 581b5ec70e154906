#pragma once

#include <array>

#include "common/util/bytes.hpp"

/// The hash functions that treekey uses, on OpenSSL contexts that each thread fetches once.
namespace treekey {

using Digest = std::array<std::uint8_t, 32>;
using Tag = std::array<std::uint8_t, 16>;

void sha256(ByteView data, std::span<std::uint8_t, 32> digest);
Digest sha256(ByteView data);

/// HKDF-SHA-256 (RFC 5869).
void hkdf_extract(ByteView salt, ByteView input, std::span<std::uint8_t, 32> key);
void hkdf_expand(ByteView key, ByteView info, ByteSpan output);

/// SipHash-2-4 with a 16-byte key and a 128-bit result, over `header` followed by `body`.
Tag siphash(ByteView key, ByteView header, ByteView body);

/// Makes this thread's contexts forget the last key they were given.
void forget_hash_keys();

}  // namespace treekey
