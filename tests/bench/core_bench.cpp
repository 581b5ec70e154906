// The in-memory rows of scripts/bench, and their baselines.

#include <benchmark/benchmark.h>
#include <openssl/evp.h>

#include "common/crypto/openssl.hpp"
#include "tests/support/exchange.hpp"
#include "tests/support/reference.hpp"

namespace treekey {
namespace {

using openssl::check;
using Pkey = openssl::Handle<EVP_PKEY, EVP_PKEY_free>;
using PkeyContext = openssl::Handle<EVP_PKEY_CTX, EVP_PKEY_CTX_free>;

constexpr std::size_t kernel_batch = 32;

Pkey generate(const PkeyContext& generator) {
  EVP_PKEY* key = nullptr;
  check(EVP_PKEY_keygen(generator.get(), &key), "generate");
  return Pkey(key);
}

void derive(const Pkey& own, const Pkey& peer) {
  const PkeyContext context(EVP_PKEY_CTX_new(own.get(), nullptr));
  Digest shared;
  std::size_t size = shared.size();
  check(EVP_PKEY_derive_init(context.get()), "derive");
  check(EVP_PKEY_derive_set_peer_ex(context.get(), peer.get(), 0), "derive");
  check(EVP_PKEY_derive(context.get(), shared.data(), &size), "derive");
  benchmark::DoNotOptimize(shared);
}

void x25519_exchange(benchmark::State& state) {
  const PkeyContext generator(EVP_PKEY_CTX_new_from_name(nullptr, "X25519", nullptr));
  check(EVP_PKEY_keygen_init(generator.get()), "generate");
  for ([[maybe_unused]] auto _ : state) {
    const Pkey a = generate(generator);
    const Pkey b = generate(generator);
    derive(a, b);
    derive(b, a);
  }
}

void agreement(benchmark::State& state, InputForm form) {
  SystemRandom random;
  const LinkKeys keys(Digest{}, {});
  const AgreementContext context{Settings(), keys, random, true};
  testing::Exchange exchange;
  exchange.form = form;
  std::uint64_t number = 0;
  for ([[maybe_unused]] auto _ : state) {
    const auto result = exchange.run(context, context, state.range(0), ++number);
    if (result.leader.value().id() != result.follower.value().id()) state.SkipWithError("differ");
    state.counters["bytes"] += static_cast<double>(result.bytes);
    state.counters["steps"] += static_cast<double>(result.steps);
    state.counters["round_trips"] += static_cast<double>(result.round_trips);
  }
  for (auto& [name, counter] : state.counters) counter.flags = benchmark::Counter::kAvgIterations;
}

/// Two machines learn from each other on a ring of batches drawn beforehand.
template <typename Learner>
void learn_in_pairs(benchmark::State& state, const auto& start, const auto& inputs_of) {
  const Settings settings(3, 8, 3, state.range(0));
  SeededRandom random(1);
  std::vector<InputBatch> batches(8, InputBatch(settings, kernel_batch));
  std::string packed;
  for (InputBatch& batch : batches) batch.draw(random, packed);
  Learner a(settings, Role::leader, start(draw_weights(settings, random)));
  Learner b(settings, Role::follower, start(draw_weights(settings, random)));
  std::size_t next = 0;
  for ([[maybe_unused]] auto _ : state) {
    const auto& inputs = inputs_of(batches[next++ % batches.size()]);
    const auto from_a = a.evaluate(inputs);
    const auto from_b = b.evaluate(inputs);
    a.learn(inputs, from_b);
    b.learn(inputs, from_a);
    benchmark::DoNotOptimize(a.weights().data());
  }
}

void kernel(benchmark::State& state) {
  learn_in_pairs<Machine>(state, std::identity(), std::identity());
}

void plain_reference(benchmark::State& state) {
  learn_in_pairs<reference::Machine>(
      state, [](const Weights& weights) { return reference::numbers(weights); },
      [](const InputBatch& batch) { return batch.values(); });
}

BENCHMARK(x25519_exchange);
BENCHMARK_CAPTURE(agreement, vectors, InputForm::vectors)->RangeMultiplier(2)->Range(8, 256);
BENCHMARK_CAPTURE(agreement, seed, InputForm::seed)->RangeMultiplier(2)->Range(8, 256);
BENCHMARK(kernel)->Arg(60)->Arg(1024);
BENCHMARK(plain_reference)->Arg(60)->Arg(1024);

}  // namespace
}  // namespace treekey

int main(int argc, char** argv) {
  treekey::protect_process();  // secrets are then allocated as in the daemon
  benchmark::Initialize(&argc, argv);
  benchmark::RunSpecifiedBenchmarks();
}
