#include "common/crypto/psk.hpp"

#include <cassert>

#include "common/crypto/fields.hpp"
#include "common/util/encoding.hpp"

namespace treekey {

Psk::Psk(Secret secret)
    : secret_(std::make_shared<const Secret>(std::move(secret))),
      id_(sha256(Fields("treekey/1 psk id", secret_->bytes()).bytes())) {
  assert(secret_->size() == size);
}

Psk Psk::with_id(const Digest& id) {
  Psk psk;
  psk.id_ = id;
  return psk;
}

Psk Psk::without_secret() const {
  Psk copy = *this;
  copy.secret_.reset();
  return copy;
}

ByteView Psk::bytes() const {
  if (!exists()) return {};
  assert(secret_ != nullptr);
  return secret_->bytes();
}

std::string short_id(const Psk& psk) {
  constexpr std::size_t shown_bytes = 8;
  return psk.exists() ? to_hex(ByteView(psk.id()).first(shown_bytes)) : "";
}

}  // namespace treekey
