#pragma once

#include <exception>

#include "client/lib/call.hpp"
#include "common/crypto/key_id.hpp"

namespace treekey {

/// A claim of one-time keys, from the request until the daemon knows what became of each key. Like
/// Call, it never waits. Its owner does this, in order:
///
/// 1. Runs fetch(), and hands the result of take_keys() to the reader.
/// 2. Calls mark_delivered() for the keys that the reader may have seen.
/// 3. Runs each next_settlement(), even if an earlier step or an earlier settlement failed.
///
/// A key whose settlement fails stays reserved for a token that nobody has, until it expires.
class Claim {
 public:
  /// Throws for a bad argument.
  Claim(const std::string& peer, const std::vector<std::string>& ids, const std::string& label);

  /// The claim must outlive the call.
  Call fetch(Calls& calls);
  /// Every key, in the order of the IDs.
  std::vector<Key> take_keys();
  /// The reader may have seen the first `count` keys, so nobody may claim those again.
  void mark_delivered(std::size_t count) { delivered_ = count; }
  /// The calls that release the undelivered keys and erase the delivered keys, and then nothing.
  /// `failure` is the exception that ended step 1 early, or null.
  std::optional<Call> next_settlement(Calls& calls, const std::exception_ptr& failure);
  void mark_settlement_failed() { settled_ = false; }
  /// After step 3: whether the daemon has answered every settlement.
  [[nodiscard]] bool is_settled() const { return settled_; }

 private:
  using Body = v1::ClaimRequest* (v1::Request::*)();

  std::optional<Call> release(Calls& calls, const std::exception_ptr& failure);
  [[nodiscard]] std::vector<v1::Request> frames(Body body, std::span<const KeyId> ids) const;

  v1::Request header_;
  v1::ClaimRequest terms_;  ///< the label and the token
  std::vector<KeyId> ids_;
  std::vector<Key> keys_;
  std::size_t delivered_ = 0;
  bool fetched_ = false;
  bool released_ = false;
  bool acknowledged_ = false;
  bool settled_ = true;
};

/// Runs step 3, and blocks. It throws no Error, since the caller must learn how the claim itself
/// ended.
void settle_claim(Calls& calls, Claim& claim, const std::exception_ptr& failure);

/// Takes a claim through every step, and blocks. `deliver` must call Claim::mark_delivered().
/// `check` is as for run_call(), and cannot abandon the settlement.
void run_claim(Calls& calls, Claim& claim, const std::function<void(std::vector<Key>)>& deliver,
               const std::function<void()>& check = {});

}  // namespace treekey
