#pragma once

#include <cstddef>
#include <cstdint>
#include <string>
#include <string_view>

namespace treekey {

/// The leader draws the inputs. A hidden unit whose field is zero outputs +1 on the leader and -1
/// on the follower.
enum class Role : std::uint8_t { leader = 1, follower = 2 };

constexpr Role opposite(Role role) { return role == Role::leader ? Role::follower : Role::leader; }

enum class Rule : std::uint8_t { hebbian = 1, anti_hebbian = 2, random_walk = 3 };

std::string_view to_string(Rule rule);
/// Accepts any letter case, and `_` or a space for `-`.
Rule parse_rule(std::string_view name);

/// How an agreement's inputs cross the wire: written out, or as a seed that both sides expand.
enum class InputForm : std::uint8_t { vectors, seed };

std::string_view to_string(InputForm form);

/// The shape of a tree parity machine, in the paper's symbols: K hidden units with N inputs each,
/// weights in [-L, L], and inputs in ±1 … ±M. It cannot be constructed outside the limits.
class Settings {
 public:
  static constexpr int max_k = 16;
  static constexpr int max_l = 63;
  static constexpr int max_n = 4096;
  static constexpr std::size_t max_batch = 1024;

  Settings() = default;
  Settings(std::int64_t k, std::int64_t l, std::int64_t m, std::int64_t n,
           Rule rule = Rule::hebbian);

  [[nodiscard]] std::size_t k() const { return k_; }
  [[nodiscard]] int l() const { return l_; }
  [[nodiscard]] int m() const { return m_; }
  [[nodiscard]] std::size_t n() const { return n_; }
  [[nodiscard]] Rule rule() const { return rule_; }
  /// T = K·N, the number of weights.
  [[nodiscard]] std::size_t size() const { return k_ * n_; }
  /// When to give up on synchronizing. The time it takes grows with L².
  [[nodiscard]] std::uint64_t step_limit() const { return 100'000 + 500 * std::uint64_t(l_ * l_); }

  bool operator==(const Settings&) const = default;

 private:
  std::size_t k_ = 3;
  int l_ = 8;
  int m_ = 3;
  std::size_t n_ = 60;
  Rule rule_ = Rule::hebbian;
};

/// For example "K=3, L=8, M=3, N=60, hebbian".
std::string to_string(const Settings& settings);

}  // namespace treekey
