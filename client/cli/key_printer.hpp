#pragma once

#include "client/cli/output.hpp"

namespace treekey::cli {

/// Writes one-time keys to standard output, in chunks so small that a writable pipe takes a whole
/// chunk at once. The command thus waits for its reader between keys, where it can still drop or
/// release them. Waiting and writing throw Error after a deferred signal or a failed write.
class KeyPrinter {
 public:
  /// `with_ids` puts each key's ID and a space before the key.
  KeyPrinter(Format format, bool with_ids) : format_(format), with_ids_(with_ids) {}

  static void wait_until_writable();
  /// Adds the key to the next chunk, or returns false if that chunk is full.
  bool add(const Key& key);
  /// Writes the chunk, and starts another.
  void write();
  /// How many keys have had at least one byte written.
  [[nodiscard]] std::size_t keys_begun() const { return keys_begun_; }

 private:
  Format format_;
  bool with_ids_;
  Text chunk_;
  std::vector<std::size_t> key_offsets_;  ///< in the chunk
  std::size_t keys_begun_ = 0;
};

}  // namespace treekey::cli
