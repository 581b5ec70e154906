#include "client/wireguard/preshared_keys.hpp"

#include "common/config/wireguard_key.hpp"
#include "common/crypto/fields.hpp"
#include "common/crypto/random.hpp"

namespace treekey::wireguard {
namespace {

constexpr std::size_t checksum_size = 4;

Digest checksum_of(const Secret& key) {
  const ByteView random_part = key.bytes().first(wireguard_key_size - checksum_size);
  return sha256(Fields("treekey/1 wireguard closed", random_part).bytes());
}

}  // namespace

Secret make_closing_key() {
  Secret key(wireguard_key_size);
  SystemRandom().fill_secret(key.writable());
  std::copy_n(checksum_of(key).begin(), checksum_size, key.writable().last(checksum_size).begin());
  return key;
}

bool is_closing_key(const Secret& key) {
  const Digest checksum = checksum_of(key);
  return equal_in_constant_time(key.bytes().last(checksum_size),
                                ByteView(checksum).first(checksum_size));
}

bool is_no_key(const Secret& key) { return key == Secret(wireguard_key_size); }

Digest hash_of(const Secret& key) {
  return sha256(Fields("treekey/1 wireguard key", key.bytes()).bytes());
}

void OverwriteCounter::count(Time now) { latest_ = {latest_[1], latest_[2], now}; }

bool OverwriteCounter::is_frequent(Time now) const {
  return latest_.front() && now - *latest_.front() < std::chrono::minutes(1);
}

}  // namespace treekey::wireguard
